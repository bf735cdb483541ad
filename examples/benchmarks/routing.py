"""Time the defaults against every `subsolver=` and `method=` that applies. Prints a Markdown table."""

import argparse
import time
import warnings

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import apsmodel as aps

CHOICES = [
    {"subsolver": name}
    for name in ("closed-form", "working-set", "active-set", "interior-point", "first-order", "cvxpy")
]
CHOICES += [{"method": name} for name in ("prox-gradient", "prox-linear")]
SLACK = 1e-6  # the relative excess in the objective that still counts as the same answer


def data(m, n, noise=1.0, density=None):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((m, n)) if density is None else sp.random_array((m, n), density=density, rng=rng)
    truth = rng.standard_normal(n) * (np.arange(n) % max(4 * n // m, 1) == 0)
    b = A @ truth + noise * rng.standard_normal(m)
    b[: m // 20] += 10
    return A if density is None else A.tocsr(), b, aps.Variable(n)


def fit(loss, *shape, penalty=lambda x: 0, rules=lambda x: [], **options):
    A, b, x = data(*shape, **options)
    return lambda: (loss(A @ x - b) + penalty(x), None, rules(x))


def classifier(loss, m, n, penalty):
    A, b, x = data(m, n, n**0.5 / 2)
    return lambda: (loss(np.sign(b) * (A @ x)) + penalty(x),)


def phase(m, n):
    rng = np.random.default_rng(0)
    A, signal = rng.standard_normal((m, n)), rng.standard_normal(n)
    b, start = (A @ signal) ** 2 * (np.arange(m) % 20 > 0), signal + 0.3 * rng.standard_normal(n)
    return lambda: (lambda x: np.abs((A @ x) ** 2 - b).mean(), start)


def denoising(shape, variation):
    rng, x = np.random.default_rng(0), aps.Variable(shape)
    seen = np.sign(np.sin(9 * np.indices(shape).sum(axis=0) / shape[0])) + 0.3 * rng.standard_normal(shape)
    return lambda: (aps.SumSquares(x - seen) + variation(x),)


def inpainting(side):
    rng, x = np.random.default_rng(0), aps.Variable((side, side))
    image, known = np.kron(rng.random((4, 4)), np.ones((side // 4,) * 2)), rng.random((side, side)) < 0.7
    return lambda: (isotropic(x), None, [x[known] == image[known]])


def isotropic(x):
    return np.linalg.norm(np.stack([np.diff(x, axis=0)[:, :-1], np.diff(x, axis=1)[:-1]]), axis=0).sum()


def portfolio(n):
    rng, w = np.random.default_rng(0), aps.Variable(n)
    gain, factors, own = rng.random(n), rng.standard_normal((20, n)), rng.random(n)
    risk = aps.SumSquares(factors @ w) + aps.SumSquares(own * w)
    return lambda: (risk - gain @ w, None, [w.sum() == 1, aps.Norm1(w) <= 2])


def pursuit(m, n):
    A, _, x = data(m, n)
    return lambda: (aps.Norm1(x), None, [A @ x == A[:, : m // 8].sum(axis=1)])


def groups(x):
    return 100 * np.linalg.norm(x.reshape(-1, 5), axis=1).sum()


def hinge(margins):
    return np.maximum(1 - margins, 0).sum()


PROBLEMS = {
    "ℓ1 fit 200 × 10": lambda: fit(aps.Norm1, 200, 10),
    "ℓ1 fit 2000 × 200": lambda: fit(aps.Norm1, 2000, 200),
    "ℓ1 fit 2000 × 200, exact but for outliers": lambda: fit(aps.Norm1, 2000, 200, 0.0),
    "ℓ1 fit, sparse 4000 × 1000": lambda: fit(aps.Norm1, 4000, 1000, density=0.005),
    "minimax fit 20,000 × 30": lambda: fit(aps.NormInf, 20_000, 30),
    "minimax fit 2000 × 200": lambda: fit(aps.NormInf, 2000, 200),
    "Huber fit 5000 × 200": lambda: fit(aps.Huber, 5000, 200),
    "least squares 3000 × 600": lambda: fit(aps.SumSquares, 3000, 600),
    "least squares, sparse 20,000 × 5000": lambda: fit(aps.SumSquares, 20_000, 5000, density=0.001),
    "nonnegative least squares 1000 × 500": lambda: fit(aps.SumSquares, 1000, 500, rules=lambda x: [x >= 0]),
    "least squares on a simplex 500 × 300": lambda: fit(
        aps.SumSquares, 500, 300, rules=lambda x: [x >= 0, x.sum() == 1]
    ),
    "ℓ1 fit in a ball 600 × 100": lambda: fit(aps.Norm1, 600, 100, rules=lambda x: [aps.Norm2(x) <= 3]),
    "lasso 500 × 2000": lambda: fit(aps.SumSquares, 500, 2000, penalty=lambda x: 200 * aps.Norm1(x)),
    "square-root lasso 200 × 500": lambda: fit(aps.Norm2, 200, 500, penalty=lambda x: 2 * aps.Norm1(x)),
    "group lasso 400 × 1000": lambda: fit(aps.SumSquares, 400, 1000, penalty=lambda x: 5 * groups(x)),
    "basis pursuit 200 × 800": lambda: pursuit(200, 800),
    "hinge 5000 × 300": lambda: classifier(hinge, 5000, 300, lambda x: 5 * aps.SumSquares(x)),
    "hinge 400 × 1500": lambda: classifier(hinge, 400, 1500, lambda x: 5 * aps.SumSquares(x)),
    "ℓ1 logistic 1000 × 500": lambda: classifier(aps.Logistic, 1000, 500, lambda x: 10 * aps.Norm1(x)),
    "ℓ1 phase retrieval 400 × 50": lambda: phase(400, 50),
    "ℓ1 phase retrieval 2400 × 300": lambda: phase(2400, 300),
    "TV denoising, 20,000 samples": lambda: denoising((20_000,), lambda x: 5 * aps.TV(x)),
    "TV denoising 96 × 96": lambda: denoising((96, 96), aps.TV),
    "isotropic TV denoising 64 × 64": lambda: denoising((64, 64), isotropic),
    "isotropic TV in-painting 48 × 48": lambda: inpainting(48),
    "portfolio of 2,000, with leverage": lambda: portfolio(2000),
}


def timed(declare, seconds, **options):
    """The least CPU time of the runs that fit in so many seconds, and the result."""
    times = []
    while sum(times) < seconds:
        began = time.process_time()
        result = aps.solve(*declare(), **options)
        times.append(time.process_time() - began)
    return min(times), result


def line(name, declare, seconds):
    ours, result = timed(declare, seconds)
    least, rivals = result.fun + SLACK * max(1, abs(result.fun)), [(ours, "")]
    for choice in CHOICES:
        try:
            theirs, other = timed(declare, seconds, time_limit=3 * ours, **choice)
        except aps.ModelError:
            continue
        if other.success and other.fun <= least:
            rivals.append((theirs, '`{}="{}"`'.format(*next(iter(choice.items())))))
    theirs, best = min(rivals[1:] or rivals)
    used = result.subsolver if result.success else result.status
    return [
        name,
        used,
        f"{ours:.3g}",
        best or "none",
        f"{theirs:.3g}" if best else "",
        f"{ours / theirs:.1f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-k", default="", metavar="TEXT", help="only the rows whose name contains this")
    parser.add_argument("--seconds", type=float, default=0.5, help="repeat each run for this long")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print(
        "| work | auto ends with | auto, s | best named choice | its time, s | ratio |\n" + "|---" * 6 + "|"
    )
    with threadpool_limits(1):
        for name, make in PROBLEMS.items():
            if options.k.lower() in name.lower():
                print("|", " | ".join(line(name, make(), options.seconds)), "|", flush=True)


if __name__ == "__main__":
    main()
