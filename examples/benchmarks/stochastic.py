"""Rows of the benchmark for runs on samples: single rows, the cost of `compare`, and a million rows."""

import numpy as np
from row import Peer, Row, converged

import apsmodel as aps

STEPS, GAMMA = 20_000, 0.002


def phase_retrieval():
    rng = np.random.default_rng(1)
    A, (signal, x0) = rng.standard_normal((200, 50)), rng.standard_normal((2, 50)) / 7
    b = (A @ signal) ** 2
    return A, b, x0, lambda x: np.abs((A @ x) ** 2 - b).mean()


def subgradient(z, n, b):
    return 2 * GAMMA * z * np.sign(z * z - b)


def linearised(z, n, b):
    """On one absolute value, the truncated and the prox-linear model take the same step."""
    return 2 * z * min(max((z * z - b) / (4 * z * z * n), -GAMMA), GAMMA)


def proximal_point(z, n, b):
    root, t = b**0.5, 2 * GAMMA
    moves = t * z / (t * n + 1), t * z / (t * n - 1), (z + root) / n, (z - root) / n
    return min(moves, key=lambda m: abs((z - m * n) ** 2 - b) + m * m * n / t)


MOVES = {
    "subgradient": subgradient,
    "truncated": linearised,
    "prox-linear": linearised,
    "proximal-point": proximal_point,
}


def options(method):
    return {"method": method, "rule": aps.Fixed(GAMMA), "batch_size": 1, "max_samples": STEPS, "tol": 0}


def single_rows(method):
    """Against a loop with the model's closed form, which knows the rows' norms and records nothing."""
    A, b, x0, f = phase_retrieval()

    def by_hand():
        x, norms, move = x0, (A * A).sum(axis=1), MOVES[method]
        for i in np.random.default_rng(0).integers(len(b), size=STEPS):
            a = A[i]
            x = x - move(a @ x, norms[i], b[i]) * a
        return x

    return Row(
        lambda: aps.solve(f, x0, seed=0, **options(method)).x,
        lambda x: f"value {f(x):.1e}",
        [Peer("a NumPy loop", lambda: by_hand)],
    )


def comparing():
    """A study of the four models that follows the objective and a metric, against its solves alone."""
    _, _, x0, f = phase_retrieval()
    variants = {method: options(method) for method in MOVES}

    def study():
        return aps.compare(aps.Problem(f, x0=x0), variants, metric=lambda x, seed: x @ x).x("proximal-point")

    def solves():
        return [aps.solve(f, x0, seed=0, **variant).x for variant in variants.values()][-1]

    return Row(study, lambda x: f"value {f(x):.1e}", [Peer("its solves alone", lambda: solves)])


def million_rows():
    """ℓ1 regression in 20 unknowns, with Student-t noise."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((1_000_000, 20))
    b = A @ rng.standard_normal(20) + rng.standard_t(3, len(A))

    def f(x):
        return np.abs(A @ x - b).mean()

    def solve(**options):
        return converged(aps.solve(f, np.zeros(20), **options))

    return Row(
        lambda: solve(batch_size="auto", rtol=1e-3, seed=0),
        lambda x: f"value {f(x):.5f}",
        [Peer("our exact solve", lambda: solve)],
    )
