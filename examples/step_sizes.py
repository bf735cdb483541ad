"""The step-size study of Davis and Drusvyatskiy (2019), with the truncated model and APS added.

Each method takes one row a step, and all get the same number of rows. The least objective is zero.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext

import matplotlib.pyplot as plt
import numpy as np

import apsmodel as aps

UNKNOWNS, ROWS, TARGET = 50, 200, 1e-4


def on_sphere(rng, size):
    v = rng.standard_normal(size)
    return v / np.linalg.norm(v)


def phase_retrieval(seed):
    rng = np.random.default_rng([seed, 1])
    A = rng.standard_normal((ROWS, UNKNOWNS))
    b = (A @ on_sphere(rng, UNKNOWNS)) ** 2
    return aps.Problem(lambda x: np.abs((A @ x) ** 2 - b).mean(), x0=on_sphere(rng, UNKNOWNS))


def blind_deconvolution(seed):
    rng, n = np.random.default_rng([seed, 2]), UNKNOWNS // 2
    U, V = rng.standard_normal((2, ROWS, n))
    b = (U @ on_sphere(rng, n)) * (V @ on_sphere(rng, n))
    start = {"x": on_sphere(rng, n), "y": on_sphere(rng, n)}
    return aps.Problem(lambda x, y: np.abs((U @ x) * (V @ y) - b).mean(), x0=start)


def variants(gammas):
    models = ("subgradient", "truncated", "prox-linear", "proximal-point")
    fixed = {f"{m} {g:.2g}": {"method": m, "rule": aps.Fixed(g)} for m in models for g in gammas}
    return fixed | {f"APS {g:.2g}": {"method": "prox-linear", "rule": aps.APS(g)} for g in gammas}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few seconds")
    parser.add_argument("--seeds", type=int, default=5, help="the number of instances")
    parser.add_argument("--jobs", type=int, default=1, help="the number of processes")
    parser.add_argument("--out", metavar="FILE", help="save the picture here, in place of showing it")
    flags = parser.parse_args()
    seeds, steps, passes = (1, 2, 2) if flags.quick else (flags.seeds, 11, 100)
    chosen = variants(np.logspace(-4, 1, steps))
    shared = {"batch_size": 1, "max_samples": passes * ROWS, "tol": 0}

    figure, axes = plt.subplots(2, 2, figsize=(11, 7.5), layout="constrained")
    with ProcessPoolExecutor(flags.jobs) if flags.jobs > 1 else nullcontext() as pool:
        for make, (top, bottom) in zip((phase_retrieval, blind_deconvolution), axes.T, strict=True):
            study = aps.compare(make, chosen, seeds, executor=pool, **shared)
            print(title := make.__name__.replace("_", " "), study, sep="\n")
            study.plot_sensitivity(y="fun", ax=top).set_title(title)
            study.plot_sensitivity(y="fun", target=TARGET, ax=bottom)
    lines, names = top.get_legend_handles_labels()
    names = [name.replace("diverged", "diverged, or not reached") for name in names]
    figure.legend(lines, names, loc="outside lower center", ncols=3)
    for ax in axes.flat:
        ax.get_legend().remove()
    if flags.out:
        figure.savefig(flags.out, dpi=90)
    elif not flags.quick:
        plt.show()
