"""Recover a table of sea temperatures, as a product of two thin matrices, after a tenth of it is spoilt.

Data: monthly Pacific temperatures, 1981 to 2010 (NOAA; public domain), from statsmodels.
The faults are simulated.
"""

import matplotlib.pyplot as plt
import numpy as np
from gallery import show
from statsmodels.datasets import elnino

import apsmodel as aps

truth = elnino.load_pandas().data.set_index("YEAR").loc[1981:].to_numpy().T  # months by years
rng = np.random.default_rng(0)
table = truth + (rng.random(truth.shape) < 0.1) * rng.uniform(-15, 15, truth.shape)

rank = 2
U, V = aps.Variable((12, rank)), aps.Variable((rank, 30))
size = aps.SumSquares(U) + aps.SumSquares(V)
x0 = {U: rng.uniform(3, 4, U.shape), V: rng.uniform(3, 4, V.shape)}
problem = aps.Problem(aps.Norm1(U @ V - table) + size, x0=x0)

if __name__ == "__main__":
    result = problem.solve()
    print(result.status)
    left, values, right = np.linalg.svd(table)
    pictures = {
        "true temperatures": truth,
        "spoilt": table,
        "ℓ1 fit of rank 2": result[U] @ result[V],
        "truncated SVD of rank 2": left[:, :rank] * values[:rank] @ right[:rank],
    }
    figure, axes = plt.subplots(2, 2, figsize=(9, 4), sharex=True, sharey=True, layout="constrained")
    for ax, (name, picture) in zip(axes.flat, pictures.items(), strict=True):
        print(f"{name}: root-mean-square error {np.sqrt(np.mean((picture - truth) ** 2)):.2f} °C")
        image = ax.imshow(
            picture, "RdBu_r", vmin=17, vmax=30, extent=(1980.5, 2010.5, 12.5, 0.5), aspect="auto"
        )
        ax.set_title(name)
        ax.set_yticks([1, 4, 7, 10], ["Jan", "Apr", "Jul", "Oct"])
    figure.colorbar(image, ax=axes, label="°C")
    show(figure)
