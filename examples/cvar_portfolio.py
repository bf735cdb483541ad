"""Share money among eleven firms so that the mean loss in the worst fifth of the years is least.

Data: the firms' market values from 1935 to 1954 (Grunfeld; public domain), from statsmodels. Their yearly
changes stand in for returns.
"""

import matplotlib.pyplot as plt
import numpy as np
from gallery import show
from statsmodels.datasets import grunfeld

import apsmodel as aps

values = grunfeld.load_pandas().data.pivot(index="year", columns="firm", values="value")
returns = 100 * values.pct_change().dropna()

shares, wanted = aps.Variable(returns.shape[1]), aps.Parameter(8.0)
gains = returns @ shares
problem = aps.Problem(aps.CVaR(-gains, alpha=0.8), [aps.Simplex(shares), gains.mean() >= wanted])

if __name__ == "__main__":
    goals = np.linspace(5, returns.mean().max() - 0.01, 30)
    frontier = problem.sweep(wanted, goals)
    for goal, result in zip(goals[::7], frontier[::7], strict=True):
        print(f"mean gain of {goal:.1f}%: {result.status}, mean loss in the worst years {result.fun:.1f}%")
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    left.plot(frontier.fun, goals, label="best mix")
    left.plot(
        [aps.CVaR(alpha=0.8).value(-returns[firm]) for firm in returns],
        returns.mean(),
        "k.",
        label="one firm",
    )
    left.set(xlabel="mean loss in the worst years (%)", ylabel="mean gain (%)")
    left.legend()
    mixes = frontier.x.T
    held = mixes.max(axis=1) > 1e-6
    right.stackplot(goals, mixes[held], labels=returns.columns[held])
    right.set(xlabel="mean gain (%)", ylabel="share", xmargin=0, ylim=(0, 1))
    right.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    show(figure)
