"""Place sensors from the distances between neighbours, some of them inflated by echoes.

A network can fold over on itself, which is a local minimum, so the solve tries several starts.
The data is simulated.
"""

import matplotlib.pyplot as plt
import numpy as np
from gallery import show

import apsmodel as aps

rng = np.random.default_rng(0)
anchors, truth = np.array([[0, 0], [0, 1], [1, 0], [1, 1], [0.5, 0.5]]), rng.uniform(0.05, 0.95, (20, 2))
nodes = np.vstack([truth, anchors])
between = np.linalg.norm(nodes[:, None] - nodes[None], axis=2)
i, j = np.nonzero(np.triu(between < 0.65, 1)[: len(truth)])
echoes = rng.random(len(i)) < 0.08
measured = between[i, j] + 0.003 * rng.standard_normal(len(i)) + echoes * rng.uniform(0.2, 0.6, len(i))


def misfit(sensors):
    places = np.vstack([sensors, anchors])
    return np.linalg.norm(places[i] - places[j], axis=1) - measured


problem = aps.Problem(aps.Norm1(aps.Residual(misfit)), [aps.Box(0, 1)], x0=rng.random(truth.shape))

if __name__ == "__main__":
    fits = {"ℓ1": problem.solve(starts=6)}
    print("objective from each start:", *(f"{run.fun:.3f}" for run in [fits["ℓ1"], *fits["ℓ1"].others]))
    fits["least squares"] = aps.solve(aps.SumSquares(aps.Residual(misfit)), fits["ℓ1"].x)
    figure, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    for ax, (name, fit) in zip(axes, fits.items(), strict=True):
        error = np.linalg.norm(fit.x - truth, axis=1).mean()
        print(f"{name}: {fit.status}, mean distance from the truth {error:.4f}")
        ax.plot(*np.stack([truth, fit.x], axis=1).T, color="C3", linewidth=1)
        ax.plot(*anchors.T, "k^", label="anchor")
        ax.plot(*truth.T, "o", color="0.4", fillstyle="none", label="true place")
        ax.plot(*fit.x.T, ".", color="C0", label="estimate")
        ax.set(title=name, aspect="equal")
    axes[1].legend(loc="center left", bbox_to_anchor=(1, 0.5))
    show(figure)
