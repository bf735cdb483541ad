"""What a sampled iteration costs: against the number of rows, and against a hand-written NumPy loop."""

import argparse
import time

import numpy as np

import apsmodel as aps


def instance(rows, unknowns):
    rng = np.random.default_rng(0)
    A, signal = rng.standard_normal((rows, unknowns)), rng.standard_normal(unknowns) / np.sqrt(unknowns)
    b = np.where(rng.random(rows) < 0.05, 25 * rng.random(rows), (A @ signal) ** 2)
    return A, b, signal + 0.3 * rng.standard_normal(unknowns) / np.sqrt(unknowns), signal


def solve(A, b, x0, **options):
    return aps.solve(lambda x: np.abs((A @ x) ** 2 - b).mean(), x0, tol=0, seed=0, **options)


def paper_run(A, b, x0, batch, iterations, **options):
    rule = aps.APS(eps_rej=1e-10)
    paper = {"method": "proximal-point", "subsolver": "subgradient", "inner_steps": 100, "rule": rule}
    return solve(A, b, x0, batch_size=batch, max_iter=iterations, **paper, **options)


def by_hand(A, b, x, batch, iterations):
    rng, gamma = np.random.default_rng(0), 1.0
    for _ in range(iterations):
        y, total = x, x.copy()
        for t in range(100):
            rows = rng.integers(len(b), size=batch)
            part = A[rows]
            z = part @ y
            slope = (2 / batch) * (part.T @ (np.sign(z * z - b[rows]) * z))
            y = y - 2 * gamma / (t + 2) * (slope + (y - x) / gamma)
            total += (t + 2) * y
        y = total / (101 * 102 / 2)
        rows = rng.integers(len(b), size=batch)
        decrease = np.mean(np.abs((A[rows] @ x) ** 2 - b[rows]) - np.abs((A[rows] @ y) ** 2 - b[rows]))
        d = np.linalg.norm(x - y) / gamma
        x, gamma = (y, 2 * gamma) if decrease >= gamma * d**2 / 4 and d >= 1e-10 else (x, gamma / 2)
    return x


def best(repeats, *measures):
    """The least of each measure. They take turns, so that a busy machine slows them alike."""
    return np.min([[measure() for measure in measures] for _ in range(repeats)], axis=0)


def seconds(work):
    began = time.process_time()
    work()
    return time.process_time() - began


def an_iteration(run):
    stamps = []
    run(callback=lambda state: stamps.append(time.process_time()))
    return np.median(np.diff(stamps))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few seconds, at a smaller size")
    quick = parser.parse_args().quick
    sizes, repeats, iterations = ((2_000, 20_000), 1, 5) if quick else ((100_000, 1_000_000), 9, 50)

    print(f"{'ms an iteration, 30 unknowns, batch 256':42}{sizes[0]:>11,}{sizes[1]:>11,}{'ratio':>8}")
    data = [instance(rows, 30)[:3] for rows in sizes]
    candidates = {
        "minibatch model": lambda d, **more: solve(*d, batch_size=256, max_iter=min(iterations, 20), **more),
        "100 subgradient steps": lambda d, **more: paper_run(*d, 256, iterations, **more),
    }
    for name, run in candidates.items():
        measures = [lambda d=d, run=run: an_iteration(lambda **more: run(d, **more)) for d in data]
        small, large = best(repeats, *measures)
        print(f"{name:42}{1e3 * small:11.2f}{1e3 * large:11.2f}{large / small:8.2f}")

    print(
        f"\n{'seconds for the paper’s run, 400 × 50':42}{'by hand':>11}{'apsmodel':>11}{'ratio':>8}  errors"
    )
    A, b, x0, signal = instance(400, 50)
    for batch in (64, 128, 256):
        runs = [
            lambda batch=batch: by_hand(A, b, x0, batch, iterations),
            lambda batch=batch: paper_run(A, b, x0, batch, iterations).x,
        ]
        hand, ours = best(repeats, *(lambda run=run: seconds(run) for run in runs))
        errors = ", ".join(f"{np.linalg.norm(run() - signal):.0e}" for run in runs)
        print(f"{f'batch {batch}':42}{hand:11.3f}{ours:11.3f}{ours / hand:8.2f}  {errors}")


if __name__ == "__main__":
    main()
