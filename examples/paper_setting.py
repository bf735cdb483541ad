"""What the paper's three experiments share: its phase retrieval instances, its settings, and the flags."""

import argparse
import functools
from typing import NamedTuple

import numpy as np

import apsmodel as aps

ROWS, UNKNOWNS, OUTLIERS = 400, 50, 20
METHOD = {"method": "proximal-point", "subsolver": "subgradient", "accelerate": False, "tol": 0}


class Instance(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    signal: np.ndarray
    start: np.ndarray
    safe: float  # 1 / (2ρ), which only the baseline is told


@functools.cache
def instance(seed):
    # The solver's generator has the same seed, and must not repeat the draws that made the data.
    rng = np.random.default_rng([seed, 1])
    A, signal = rng.standard_normal((ROWS, UNKNOWNS)), rng.standard_normal(UNKNOWNS)
    signal /= np.linalg.norm(signal)
    b = (A @ signal) ** 2
    b[rng.choice(ROWS, OUTLIERS, replace=False)] = 25 * rng.random(OUTLIERS)
    # Rows with a small b are nearly orthogonal to the signal, and no outlier is among them.
    small = A[b <= np.median(b)]
    direction = np.linalg.eigh(small.T @ small)[1][:, 0]
    length = np.sqrt(np.median(b) / 0.455)  # the median of a squared standard normal is 0.455
    rho = 2 / ROWS * np.linalg.norm(A, 2) ** 2
    return Instance(A, b, signal, length * direction, 1 / (2 * rho))


def problem(seed):
    A, b, _, start, _ = instance(seed)
    return aps.Problem(lambda x: np.abs((A @ x) ** 2 - b).mean(), x0=start)


def error(x, seed):
    signal = instance(seed).signal
    return min(np.linalg.norm(x - signal), np.linalg.norm(x + signal))


def adaptive(gamma0=1.0, **options):
    return {"rule": aps.APS(gamma0, eps_rej=1e-10), **options}


def fixed_safe(**options):
    return lambda seed: {"rule": aps.Fixed(instance(seed).safe), **options}


def compare(variants, size):
    return aps.compare(problem, variants, size.seeds, error, max_iter=size.iterations, **METHOD)


def median_error(study, variant):
    return np.median([record["metric"] for record in study.records if record["variant"] == variant])


def flags(description, default, paper):
    """The size to run at. `default` and `paper` each give the instances and the inner steps."""
    parser = argparse.ArgumentParser(description=description)
    sizes = parser.add_mutually_exclusive_group()
    sizes.add_argument("--paper", action="store_true", help="the paper's size")
    sizes.add_argument("--quick", action="store_true", help="a few seconds")
    parser.add_argument("--seeds", type=int, help="the number of instances")
    parser.add_argument("--steps", type=int, help="the inner steps of a candidate")
    parser.add_argument("--out", metavar="FILE", help="save the picture here, in place of showing it")
    size = parser.parse_args()
    seeds, steps = (2, 50) if size.quick else paper if size.paper else default
    size.seeds, size.steps, size.iterations = (
        size.seeds or seeds,
        size.steps or steps,
        5 if size.quick else 50,
    )
    return size


def finish(figure, size):
    if size.out:
        figure.savefig(size.out, dpi=90)
    elif not size.quick:
        import matplotlib.pyplot as plt

        plt.show()
