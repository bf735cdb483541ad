"""The command line: ``apsmodel explain|solve|compare script.py``."""

from __future__ import annotations

import argparse
import contextlib
import json
import multiprocessing
import runpy
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import fields
from importlib import metadata
from pathlib import Path
from typing import Any

from apsmodel.errors import ModelError
from apsmodel.language.expression import Expr
from apsmodel.scheme.plot import pyplot
from apsmodel.scheme.result import ConvergenceWarning, Result
from apsmodel.scheme.rules import APS, Backtracking, Diminishing, Fixed, Geometric
from apsmodel.solving.options import METHODS, Options
from apsmodel.solving.problem import Problem, as_problem
from apsmodel.structure.structure import FORMS
from apsmodel.studies.compare import compare
from apsmodel.studies.runs import ERROR
from apsmodel.studies.store import to_json
from apsmodel.subsolvers.route import SUBGRADIENT, SUBSOLVERS

SUCCESS, UNSOLVED, MISTAKE, INTERRUPTED = 0, 1, 2, 130
_RULES: dict[str, Any] = {
    rule.__name__.lower(): rule for rule in (APS, Fixed, Diminishing, Geometric, Backtracking)
}
_EXITS = (
    "Exit codes: 0 success, 1 ran without success, 2 a mistake in the command or script, 130 interrupted."
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    args = _parser().parse_args(argv)
    try:
        # With --json, whatever else is printed must stay out of the document.
        quiet = contextlib.redirect_stdout(sys.stderr) if args.json else contextlib.nullcontext()
        with quiet, warnings.catch_warnings(), _beside(args.script):
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            figure = _figure(args.plot)
            code, text, document = args.command(args, _script(args.script), figure)
        _print(json.dumps(to_json(document), allow_nan=False) if args.json else text)
        if figure is not None and figure.axes:
            figure.savefig(args.plot)
        return code
    except KeyboardInterrupt:
        return INTERRUPTED
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(args.script)]
        message = f"{args.script}, line {lines[-1]}: {error}" if lines else str(error)
        if isinstance(error, ModelError | ImportError | OSError):
            print(f"error: {message}", file=sys.stderr)
        else:
            traceback.print_exc()
        if args.json:
            print(json.dumps({"status": ERROR, "success": False, "message": message}))
        return MISTAKE


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        allow_abbrev=False,
        prog="apsmodel",
        description="Work on the `problem` that a Python script defines.",
        epilog=_EXITS,
    )
    parser.add_argument("--version", action="version", version=f"apsmodel {metadata.version('apsmodel')}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in (_explain, _solve, _compare):
        sub = commands.add_parser(
            command.__name__[1:],
            help=command.__doc__,
            description=command.__doc__,
            epilog=_EXITS,
            allow_abbrev=False,
        )
        sub.set_defaults(command=command, plot=None, rule=None, gamma0=None, ratio=None, jobs=None)
        add = sub.add_argument
        add("script", type=Path, help="a Python file that defines `problem`")
        add("--json", action="store_true", help="print one JSON document")
        add("--method", choices=METHODS, help="the model")
        add("--subsolver", choices=("auto", *SUBSOLVERS, SUBGRADIENT), help="what solves the subproblems")
        add("--batch-size", type=_batch_size, metavar="N|auto", help="sample the data in batches")
        if command is _explain:
            continue
        add("--rule", choices=_RULES, help="the step rule (default: aps)")
        add("--gamma0", type=float, help="the rule's first step")
        add("--ratio", type=float, help="the geometric rule's factor on the step")
        add("--momentum", type=float, metavar="BETA", help="extrapolate by this share of the last step")
        add("--no-accelerate", dest="accelerate", action="store_const", const=False, help="plain Algorithm 1")
        add("--tol", type=float, help="stop at this norm of d; 0 runs all iterations")
        add("--rtol", type=float, help="stop once less than this share of the objective is left to gain")
        add("--max-iter", type=int, metavar="N", help="the most iterations")
        add("--max-samples", type=int, metavar="N", help="the most rows of data drawn")
        add("--time-limit", type=float, metavar="SECONDS", help="the most time for a run")
        add("--inner-steps", type=int, metavar="N", help="steps of the subgradient subsolver")
        add("--starts", type=int, metavar="N", help="try several starts and keep the best")
        add("--jobs", type=int, metavar="N", help="processes for the starts or the runs")
        add("--plot", type=Path, metavar="FILE", help="save a plot, such as run.png")
        add("--verbose", action="store_const", const=True, help="show progress")
        if command is _solve:
            add("--seed", type=int, help="the source of all randomness")
        else:
            add("--seeds", type=int, metavar="N", help="run the seeds from 0 to N - 1")
            add("--store", type=Path, metavar="FILE", help="keep the runs in this file, and resume from it")
            add("--table", type=Path, metavar="FILE", help="save the table, as .csv or .tex")
            add("--against", choices=("iterations", "time", "samples"), help="the plot's horizontal axis")
    return parser


def _batch_size(text: str) -> int | str:
    return int(text) if text.isdigit() else text


def _print(text: str) -> None:
    """Print on a terminal of any encoding."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding))


@contextlib.contextmanager
def _beside(script: Path) -> Iterator[None]:
    """Let the script import its neighbours and see no arguments, as ``python script.py`` would."""
    before = sys.argv, sys.path
    sys.argv, sys.path = [str(script)], [str(script.resolve().parent), *sys.path]
    try:
        yield
    finally:
        sys.argv, sys.path = before


def _script(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise ModelError(f"There is no file {path}.")
    names = runpy.run_path(str(path))
    if "problem" not in names:
        raise ModelError(
            f"{path} does not define `problem`. Add a line such as problem = apsmodel.Problem(objective, "
            "x0=x0), "
            'outside any `if __name__ == "__main__":`.'
        )
    return names


def _figure(path: Path | None) -> Any:
    """The figure for --plot. It is made first, so that a mistake costs no solve."""
    if path is None:
        return None
    figure = pyplot().Figure(layout="constrained")
    kinds = figure.canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in kinds:
        raise ModelError(f"--plot needs a file name that ends in one of {', '.join(kinds)}, and got {path}.")
    if not path.parent.is_dir():
        raise ModelError(f"--plot cannot write to {path.parent}, which is not a folder.")
    return figure


def _options(args: argparse.Namespace) -> dict[str, Any]:
    options = {option.name: getattr(args, option.name, None) for option in fields(Options)}
    if args.gamma0 is None and args.rule not in (None, "aps"):
        raise ModelError(f"--rule {args.rule} needs a step. Give --gamma0.")
    if (args.rule == "geometric") != (args.ratio is not None):
        raise ModelError("--rule geometric and --ratio go together. Give both, or neither.")
    try:
        given = [number for number in (args.gamma0, args.ratio) if number is not None]
        options["rule"] = _RULES[args.rule or "aps"](*given) if given else None
    except ValueError as error:
        raise ModelError(str(error)) from None
    return {name: value for name, value in options.items() if value is not None}


def _pool(jobs: int | None) -> Any:
    if jobs is not None and jobs < 1:
        raise ModelError(f"--jobs must be at least 1, and is {jobs}.")
    if jobs in (None, 1):
        return contextlib.nullcontext()
    return ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"))


def _one_problem(source: Any, seed: int | None) -> Problem:
    return as_problem(source(seed or 0) if callable(source) and not isinstance(source, Expr) else source)


def _explain(args: argparse.Namespace, script: dict[str, Any], figure: Any) -> tuple[int, str, Any]:
    """Say what structure was found and how it will be solved."""
    problem = _one_problem(script["problem"], None)
    text = str(problem.explain(**_options(args)))
    form = args.method if args.method in FORMS else problem.form
    return SUCCESS, text, {"form": form, "forms": problem.forms, "explanation": text}


def _solve(args: argparse.Namespace, script: dict[str, Any], figure: Any) -> tuple[int, str, Any]:
    """Solve the problem."""
    if args.jobs is not None and args.starts is None:
        raise ModelError("--jobs shares out several starts. Give --starts too.")
    warnings.simplefilter("ignore", ConvergenceWarning)  # the result says the same
    with _pool(args.jobs) as executor:
        result = _one_problem(script["problem"], args.seed).solve(executor=executor, **_options(args))
    if figure is not None:
        result.plot(figure.subplots(2, sharex=True))
    code = SUCCESS if result.success else INTERRUPTED if result.status == "stopped" else UNSOLVED
    return code, repr(result), _document(result)


def _document(result: Result) -> dict[str, Any]:
    public = {name: value for name, value in vars(result).items() if not name.startswith("_")}
    return {"success": result.success} | public | {"others": [_document(other) for other in result.others]}


def _compare(args: argparse.Namespace, script: dict[str, Any], figure: Any) -> tuple[int, str, Any]:
    """Compare the script's `variants`, or every valid form, following its `metric` if it has one."""
    options, variants = _options(args), script.get("variants")
    if variants is None and "method" in options:
        variants = {options["method"]: {}}
    seeds = script.get("seeds") if args.seeds is None else args.seeds
    if args.table and not (args.table.suffix.lower() in (".csv", ".tex") and args.table.parent.is_dir()):
        raise ModelError(f"--table needs a .csv or .tex file in a folder that exists, and got {args.table}.")
    with _pool(args.jobs) as executor:
        study = compare(
            script["problem"], variants, seeds, script.get("metric"), executor, args.store, **options
        )
    records = study.records
    raised = [record["status"] == ERROR for record in records]
    if figure is not None and not all(raised):
        # A comparison that drew no samples is not thrown away for the sake of its plot.
        drew = any(record["samples"] for record in records)
        against = args.against or ("samples" if args.max_samples else "iterations")
        study.plot("iterations" if against == "samples" and not drew else against, ax=figure.subplots())
    if args.table and records:
        (study.to_csv if args.table.suffix.lower() == ".csv" else study.to_latex)(args.table)
    solved = not any(raised) and any(run.as_asked for run in study._runs.values())
    return INTERRUPTED if study.interrupted else SUCCESS if solved else UNSOLVED, repr(study), records
