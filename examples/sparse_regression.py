"""Trace the coefficients of a regression as its penalty falls. MCP selects without the lasso's shrinkage.

Data: the diabetes study of Efron, Hastie, Johnstone and Tibshirani (2004), from scikit-learn.
"""

import matplotlib.pyplot as plt
import numpy as np
from gallery import show
from sklearn.datasets import load_diabetes

import apsmodel as aps

data = load_diabetes()
X, y = data.data / data.data.std(axis=0), data.target - data.target.mean()

w, lam = aps.Variable(X.shape[1]), aps.Parameter(5.0)
loss = aps.SumSquares(X @ w - y) / (2 * len(y))
problem = aps.Problem(loss + aps.MCP(w, lam=lam))

if __name__ == "__main__":
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
    penalties = np.geomspace(50, 1.5, 40)
    for ax, name, model in zip(
        axes, ["lasso", "MCP"], [aps.Problem(loss + lam * aps.Norm1(w)), problem], strict=True
    ):
        path = model.sweep(lam, penalties)  # each solve starts from the one before
        kept = [feature for feature, weight in zip(data.feature_names, path.x[19], strict=True) if weight]
        print(
            f"{name} at λ = {penalties[19]:.1f}: keeps {', '.join(kept)}; loss {loss.value(path.x[19]):.1f}"
        )
        ax.plot(penalties, path.x, label=data.feature_names)
        ax.set(title=name, xlabel="λ", xscale="log", xlim=penalties[[0, -1]])
        ax.minorticks_off()
        ax.set_xticks([50, 20, 10, 5, 2], ["50", "20", "10", "5", "2"])
    axes[0].set_ylabel("coefficient")
    axes[1].legend(loc="center left", bbox_to_anchor=(1, 0.5))
    show(figure)
