"""Time apsmodel, at its default settings, against what one would otherwise run. Prints Markdown tables."""

import argparse
import os
import platform
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import constrained
import convex
import diffraction
import large
import phase
import published
import regression
import smooth
import stochastic
import sweeps
from threadpoolctl import threadpool_limits

KINDS = {
    "Nonsmooth and nonconvex": {
        "ℓ1 phase retrieval 400 × 50": phase.small,
        "ℓ1 phase retrieval 1600 × 200": phase.medium,
        "the same, columns scaled 1 to 100": partial(phase.against_lbfgs, 1600, 200, 100),
        "ℓ1 phase retrieval 8000 × 1000": partial(phase.against_lbfgs, 8000, 1000, 1),
        "ℓ1 coded diffraction, complex 128 × 128": diffraction.coded,
        "ℓ1 fit of an ODE's rates, as a plain function": smooth.ode,
        "minimax set": published.minimax,
    },
    "Nonlinear constraints": {
        "cart-pole swing-up, 200 steps": partial(constrained.control, 200),
        "cart-pole swing-up, 1,000 steps": partial(constrained.control, 1000),
        "cart-pole swing-up in ℓ1, 1,000 steps": partial(constrained.control, 1000, True),
        "packing 14 circles": constrained.packing,
        "path around five discs, 50 steps": constrained.path,
    },
    "Regression and classification": {
        "lasso 1000 × 5000": regression.lasso,
        "MCP regression 1000 × 5000": regression.mcp,
        "group lasso 1000 × 5000": regression.groups,
        "ℓ1 logistic regression, sparse 5000 × 20,000": regression.logistic,
        "Poisson regression 40,000 × 60": smooth.counts,
        "multinomial regression 40,000 × 60, 8 classes": smooth.classes,
        "hinge loss 20,000 × 80": smooth.margins,
        "lasso path of 50 penalties, 1000 × 5000": sweeps.lasso_path,
    },
    "Smooth fits": {
        "a three-parameter fit": smooth.peak,
        "1,000 three-parameter fits": sweeps.many_fits,
        "NIST regressions": published.nist,
        "Kalman likelihood, a loop of 500 steps": smooth.local_level,
        "survey of 1,024 points from distances": smooth.survey,
        "nonnegative factorisation 250 × 250, rank 8": smooth.factors,
        "chained Rosenbrock, 1,000 unknowns": smooth.valley,
    },
    "Convex": {
        "portfolio of 1,500 with a leverage limit": convex.portfolio,
        "TV in-painting 64 × 64": convex.inpainting,
        "TV deblurring 256 × 256, to 0.1% of the optimum": large.deblurring_roughly,
        "TV deblurring 256 × 256, until converged": large.deblurring,
    },
    "Growth with size": {
        "Broyden tridiagonal in ℓ1, 100,000 unknowns": large.broyden,
        "cart-pole swing-up, 5,000 steps": partial(constrained.growth, constrained.swing, 5000),
        "hanging cable, 5,000 links": partial(constrained.growth, constrained.cable, 5000),
        "chain of maxima, 20,000 unknowns": partial(constrained.growth, constrained.maxima, 20_000),
    },
    "Samples": {
        **{f"20,000 single rows, {name}": partial(stochastic.single_rows, name) for name in stochastic.MOVES},
        "20,000 single rows, `compare` of all four": stochastic.comparing,
        'ℓ1 regression on a million rows, `"auto"` to `rtol=1e-3`': stochastic.million_rows,
    },
}
HEADER = ["work", "peer", "ours, s", "peer, s", "speed-up", "our accuracy", "peer's accuracy"]


def best(work, options, once=False):
    """The least time of several runs, and the answer. Runs repeat until they fill `options.seconds`."""
    clock, times = time.process_time if options.process_time else time.perf_counter, []
    with threadpool_limits(options.threads):
        while not times or not (once or sum(times) >= options.seconds):
            began = clock()
            answer = work()
            times.append(clock() - began)
    return min(times), answer


def ratio(value):
    return f"{value:.0f}×" if value >= 10 else f"{value:.2g}×"


def lines(name, row, options):
    ours, found = best(row.ours, options)
    for peer in row.peers:
        if peer.slow and options.quick:
            continue
        try:
            work = peer.prepare()
        except ImportError as error:
            print(f"Skipped {peer.name}: {error}. Install apsmodel[benchmarks].", file=sys.stderr)
            continue
        theirs, answer = best(work, options, peer.slow)
        times = [f"{ours:.3g}", f"{theirs:.3g}", ratio(theirs / ours)]
        yield [name, peer.name, *times, row.accuracy(found), row.accuracy(answer)]


def table(rows, options):
    print("|", " | ".join(HEADER), "|\n" + "|---" * len(HEADER) + "|")
    for name, make in rows.items():
        reads = make in (published.nist, published.minimax)
        if reads and options.problems is None:
            print(f"Skipped {name}: give --problems DIR.", file=sys.stderr)
            continue
        try:
            row = make(options.problems) if reads else make()
        except ImportError as error:
            print(f"Skipped {name}: {error}. Install apsmodel[benchmarks].", file=sys.stderr)
            continue
        for cells in lines(name, row, options):
            print("|", " | ".join(cells), "|", flush=True)


def processor():
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    return names[0].split(":")[1].strip() if names else platform.processor()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-k", default="", metavar="TEXT", help="only the rows whose name or kind has this")
    parser.add_argument(
        "--problems", type=Path, metavar="DIR", help="the folder of nist.json and minimax.json"
    )
    parser.add_argument(
        "--seconds", type=float, default=3, help="repeat each run for this long, and keep the best"
    )
    parser.add_argument("--quick", action="store_true", help="leave out the peers that take minutes")
    parser.add_argument("--threads", type=int, default=1, help="for BLAS (default: %(default)s)")
    parser.add_argument("--process-time", action="store_true", help="CPU time, for a busy machine")
    options = parser.parse_args()
    chosen = {
        kind: {name: make for name, make in rows.items() if options.k.lower() in f"{kind}: {name}".lower()}
        for kind, rows in KINDS.items()
    }
    if not any(chosen.values()):
        parser.error(f"no row has {options.k!r} in its name or its kind. The kinds are: {'; '.join(KINDS)}")
    warnings.simplefilter("ignore")  # the peers overflow on the way, and warn of their iteration limits
    print(f"{processor()}, {os.cpu_count()} cores, Python {platform.python_version()}.")
    for kind, rows in chosen.items():
        if rows:
            print(f"\n## {kind}\n")
            table(rows, options)


if __name__ == "__main__":
    main()
