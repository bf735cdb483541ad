"""The study in released_study.jsonl, which apsmodel 0.1.0 wrote. It could not trace most of these losses."""

import math
import sys

import numpy as np

import apsmodel as aps

A = np.cos(np.arange(24.0) ** 2).reshape(8, 3)


def in_place(x, b):
    r = np.zeros(8)
    r[:4], r[4:] = A[:4] @ x, A[4:] @ x
    return np.abs(r - b).sum()


LOSSES = [
    lambda x, b: np.abs((A @ x) ** 2 - b).mean(),
    lambda x, b: float(np.abs(A @ x - b).sum()),
    lambda x, b: np.where(A @ x > b, A @ x - b, 0.5 * (b - A @ x)).sum(),
    lambda x, b: 0.5 * x @ x + np.maximum(1 - b * (A @ x), 0).sum(),
    lambda x, b: math.exp(x[0]) + np.sum((A @ x - b) ** 2),
    in_place,
]


def study(path, seeds, scale=1.0):
    def problem(seed):
        b = scale * np.sin(np.arange(8.0) + seed)
        return aps.Problem(lambda x: LOSSES[seed % 6](x, b), x0=[0.5, -1.0, 2.0])

    variants = {"APS": {}, "fixed": {"rule": aps.Fixed(0.01)}}
    return aps.compare(problem, variants, seeds, lambda x, seed: x @ x, store=path, max_iter=2, tol=0)


if __name__ == "__main__":
    study(sys.argv[1], 6)
