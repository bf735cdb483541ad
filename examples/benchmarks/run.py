"""Time apsmodel, at its default settings, against what one would otherwise run. Prints a Markdown table."""

import argparse
import os
import platform
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import constrained
import diffraction
import large
import phase
import published
import regression
import stochastic
import sweeps
from threadpoolctl import threadpool_limits

ROWS = {
    "ℓ1 phase retrieval 400 × 50": phase.small,
    "ℓ1 phase retrieval 1600 × 200": phase.medium,
    "ℓ1 phase retrieval 1600 × 200, columns scaled 1 to 100": partial(phase.against_lbfgs, 1600, 200, 100, 3),
    "ℓ1 phase retrieval 8000 × 1000": partial(phase.against_lbfgs, 8000, 1000, 1, 1 / 1.5),
    "ℓ1 coded diffraction, complex 128 × 128": diffraction.coded,
    "lasso 1000 × 5000": regression.lasso,
    "MCP regression 1000 × 5000": regression.mcp,
    "ℓ1 logistic regression, sparse 5000 × 20,000": regression.logistic,
    "lasso path of 50 penalties, 1000 × 5000": sweeps.lasso_path,
    "1,000 three-parameter fits": sweeps.many_fits,
    "NIST regressions": published.nist,
    "minimax set": published.minimax,
    "Broyden tridiagonal in ℓ1, 100,000 unknowns": large.broyden,
    "TV deblurring 256 × 256, to 0.1% of the optimum": large.deblurring_roughly,
    "TV deblurring 256 × 256, until converged": large.deblurring,
    **{f"20,000 single rows, {name}": partial(stochastic.single_rows, name) for name in stochastic.MOVES},
    "20,000 single rows, `compare` of all four": stochastic.comparing,
    'ℓ1 regression on a million rows, `"auto"` to `rtol=1e-3`': stochastic.million_rows,
    **constrained.ROWS,
}
HEADER = ["work", "peer", "ours, s", "peer, s", "speed-up", "target", "on two threads"]
HEADER += ["our accuracy", "peer's accuracy"]


def best(work, threads, options, once=False):
    """The least time of several runs, and the answer. Runs repeat until they fill `options.seconds`."""
    clock, times = time.process_time if options.process_time else time.perf_counter, []
    with threadpool_limits(threads):
        while not times or not (once or sum(times) >= options.seconds):
            began = clock()
            answer = work()
            times.append(clock() - began)
    return min(times), answer


def ratio(value):
    return f"{value:.0f}×" if value >= 10 else f"{value:.2g}×"


def lines(name, row, options):
    ours = {threads: best(row.ours, threads, options) for threads in options.threads}
    first, *others = options.threads
    for peer in row.peers:
        if peer.slow and options.quick:
            continue
        try:
            work = peer.prepare()
        except ImportError as error:
            print(f"Skipped {peer.name}: {error}. Install apsmodel[benchmarks].", file=sys.stderr)
            continue
        seconds, answer = best(work, first, options, peer.slow)
        speedup = seconds / ours[first][0]
        target = (
            ""
            if peer.target is None
            else f"{ratio(peer.target)}, {'met' if speedup >= peer.target else 'missed'}"
        )
        second = ""
        for threads in others:
            second = f"{ours[threads][0]:.3g} s"
            if not peer.slow:
                second += f", {ratio(best(work, threads, options)[0] / ours[threads][0])}"
        times = [f"{ours[first][0]:.3g}", f"{seconds:.3g}", ratio(speedup), target, second]
        yield [name, peer.name, *times, row.accuracy(ours[first][1]), row.accuracy(answer)]


def processor():
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    return names[0].split(":")[1].strip() if names else platform.processor()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-k", default="", metavar="TEXT", help="only the rows whose name contains this")
    parser.add_argument(
        "--problems", type=Path, metavar="DIR", help="the folder of nist.json and minimax.json"
    )
    parser.add_argument(
        "--seconds", type=float, default=3, help="repeat each run for this long, and keep the best"
    )
    parser.add_argument("--quick", action="store_true", help="leave out the peers that take minutes")
    parser.add_argument(
        "--process-time", action="store_true", help="for a busy machine: one thread, CPU time"
    )
    options = parser.parse_args()
    options.threads = [1] if options.process_time else [1, 2]
    chosen = {name: make for name, make in ROWS.items() if options.k.lower() in name.lower()}
    if not chosen:
        parser.error(f"no row has {options.k!r} in its name. The rows are: {'; '.join(ROWS)}")
    warnings.simplefilter("ignore")  # the peers overflow on the way, and warn of their iteration limits
    print(f"{processor()}, {os.cpu_count()} cores, Python {platform.python_version()}.\n")
    print("|", " | ".join(HEADER), "|\n" + "|---" * len(HEADER) + "|")
    for name, make in chosen.items():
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


if __name__ == "__main__":
    main()
