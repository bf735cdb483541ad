"""Every rule, held to the real call and to differences of it, to second order."""

import ast
import cmath
import contextlib
import functools
import inspect
import pickle
import re
from collections.abc import Hashable
from pathlib import Path

import numpy as np
import pytest
from scipy import (
    fft,
    fftpack,
    integrate,
    interpolate,
    linalg,
    ndimage,
    signal,
    sparse,
    spatial,
    special,
    stats,
)

from apsmodel.errors import ModelError
from apsmodel.language.complexes import Complex, parts_of, to_parts
from apsmodel.language.expression import BUILDERS, TRACING, Variable, build
from apsmodel.language.nodes import as_expr, holds_expressions
from apsmodel.language.program import Layout, Program
from apsmodel.linalg import linear
from apsmodel.tracing.rules import TAKE_LISTS, laws, load_rules

load_rules()
rng = np.random.default_rng(0)
DATA = {"A": rng.normal(size=(5, 4)), "S": rng.normal(size=(4, 4)), "b": rng.normal(size=4)}
DATA |= {"T": rng.normal(size=(2, 3, 4)), "k": rng.normal(size=6), "t": np.linspace(0, 1, 12)}
DATA |= {"u": np.array([0, 0.3, 0.55, 1]), "W": sparse.csc_array(np.triu(DATA["S"]) + 4 * np.eye(4))}
DATA["G"] = np.where([[0, 1, 0, 0], [0, 0, 0, 1], [1, 0, 0, 1]], np.nan, DATA["T"][0])
MODULES = (
    cmath,
    fft,
    fftpack,
    integrate,
    interpolate,
    linalg,
    ndimage,
    signal,
    sparse,
    spatial,
    special,
    stats,
)
DATA |= {module.__name__.split(".")[-1]: module for module in (*MODULES, spatial.distance)} | {"np": np}
SHAPES = {"s": (), "x": (4,), "y": (12,), "X": (3, 4), "Q": (4, 4)}


def expanded(source):
    if not (choice := re.search(r"\{(.*?)\}", source)):
        return [source]
    return [each for word in choice[1].split("|") for each in expanded(source.replace(choice[0], word, 1))]


def listed():
    lines = (Path(__file__).parent / "calls.txt").read_text("utf-8").splitlines()
    return [call.strip() for line in lines if line and line[0] != "#" for call in line.split(";")]


def entrywise():
    """A call of each ufunc that has a rule and is not listed, on arguments between 0 and 1."""
    named = set(
        re.findall(r"(?:np|special)\.(\w+)", " ".join(each for call in listed() for each in expanded(call)))
    )
    for module, prefix in ((np, "np"), (special, "special")):
        for name, ufunc in vars(module).items():
            if not isinstance(ufunc, np.ufunc) or ufunc not in BUILDERS or ufunc.__name__ in named:
                continue
            if "?" not in ufunc.types[0][-1] and not ufunc.signature and "bitwise" not in name:
                first = "x + 1" if "cosh" in name else "x / 2"
                yield f"{prefix}.{name}({', '.join([first, 's / 2', 'y[:4]'][: ufunc.nin])})"


def distributions():
    """Each method of each law. The points lie on both sides of its support."""
    for name, law in (laws.CONTINUOUS | laws.DISCRETE).items():
        discrete = name in laws.DISCRETE
        shapes = [
            {"u": "x[%d] / 2", "r": "x[%d] - 0.9"}.get(kind, "x[%d]") % k for k, kind in enumerate(law.shapes)
        ]
        shapes = {"binom": ["4", shapes[-1]] if shapes else [], "betabinom": ["4", *shapes[1:]]}.get(
            name, shapes
        )
        shapes = ["-x[0]", "x[1]"] if name == "truncnorm" else shapes
        for method in ("pdf", "logpdf", "cdf", "sf", "logcdf", "logsf"):
            if law.formula(method):
                fixed = "pdf" not in method and name in ["t", "gamma", "chi2", "invgamma", "beta", "f"]
                given = ["2.5"] * len(shapes) if fixed else shapes
                given = ["2.5", given[1]] if name == "nbinom" and "pdf" not in method else given
                call = ["np.arange(-1, 7)", *given] if discrete else ["8 * t * y - 3.1", *given, "s", "x[3]"]
                spelt = method.replace("pdf", "pmf") if discrete else method
                yield f"stats.{name}.{spelt}({', '.join(call)})"


def routed(function, *args, **options):
    """The call, by its rule if it has one and meets an expression."""
    key, own = function, ()
    if inspect.ismethod(function):
        key, own = function.__func__, (function.__self__,)
    elif isinstance(getattr(function, "__self__", None), np.ufunc):
        key = function.__self__, function.__name__
    elif type(function).__call__ in BUILDERS:
        key, own = type(function).__call__, (function,)
    if isinstance(key, Hashable) and key in BUILDERS and holds_expressions([args, list(options.values())]):
        if key not in TAKE_LISTS:
            args = [as_expr(a) if type(a) is list and holds_expressions(a) else a for a in args]
        return build(key, *own, *args, **options)
    return function(*args, **options)


class Routing(ast.NodeTransformer):
    def visit_Call(self, node):
        self.generic_visit(node)
        return ast.Call(ast.Name("routed", ast.Load()), [node.func, *node.args], node.keywords)


def function_of(source):
    source = re.sub(r"\bP\b", "(Q @ Q.conj().T + np.eye(4))", source)
    names = [name for name in SHAPES if re.search(rf"(?<![.'])\b{name}\b(?!=)", source)]
    return f"lambda {', '.join(names)}: {source}", names


def check(source, complex_unknowns):
    text, names = function_of(source)
    function = eval(text, DATA)
    traced = eval(
        compile(ast.fix_missing_locations(Routing().visit(ast.parse(text, mode="eval"))), "", "eval"),
        DATA | {"routed": routed},
    )
    variables = [Variable(SHAPES[name] + (2,) * complex_unknowns) for name in names]
    TRACING.active = True
    try:
        result = as_expr(traced(*(map(Complex.of_parts, variables) if complex_unknowns else variables)))
    finally:
        TRACING.active = False
    assert repr(result)
    variables, result = pickle.loads(pickle.dumps((variables, result)))
    layout = Layout(variables)
    program = Program([parts_of(result) if result.is_complex else result], layout)

    def real(z):
        values = [(v @ [1, 1j])[()] if complex_unknowns else v for v in layout.split(z).values()]
        value = np.asarray(function(*values))
        return to_parts(value + 0j) if result.is_complex else np.real_if_close(value) * 1.0

    z, v, w = np.random.default_rng(1).uniform(0.5, 1.5, (3, layout.size))
    v, w, tape, value = v - 1, w - 1, program.run(z), real(z)
    used = np.isfinite(value)
    size = 1 + np.abs(value[used]).max()
    close = functools.partial(np.testing.assert_allclose, err_msg=source)
    assert np.shape(tape[program.outputs[0]]) == value.shape, source
    close(tape[program.outputs[0]], value, rtol=1e-9, atol=1e-12 * size)
    assert program.exact
    if not result.degree:
        return
    u = np.random.default_rng(2).normal(size=value.shape) * used
    slope = np.where(used, real(z + 1e-6 * v) - real(z - 1e-6 * v), 0.0) / 2e-6
    J = program.jacobians(tape, (0,))[0]
    close((J @ v)[used.ravel()], slope[used], rtol=1e-6, atol=1e-7 * size)
    gradient = program.gradient(tape, {0: u[()]})
    close(gradient @ v, np.sum(u * slope), rtol=1e-6, atol=1e-6 * size)
    if used.all():
        close(linear.rmatvec(J, u.ravel()), gradient, rtol=1e-8, atol=1e-9 * size)
    corners = [
        a * c * np.where(used, real(z + 1e-4 * (a * v + c * w)), 0.0) for a in (1, -1) for c in (1, -1)
    ]
    bend = np.sum(u * sum(corners)) / 4e-8
    for H in (program.hessian(tape, {0: u[()]}), program.hessian_product(tape, {0: u[()]})):
        close(w @ (H @ v), bend, rtol=1e-3, atol=1e-5 * size)


CALLS = [*listed(), *entrywise(), *distributions()]
# With complex arguments, these drop an imaginary part, or mix real and complex Schur forms.
LOSSY = r"dtype=|insert\(b|gradient\(b|savgol|splev|UnivariateSpline|sylvester|rect|simpson.*dx"
OPERATORS = "__call__ absolute repr getitem less less_equal greater greater_equal equal not_equal"
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("family", CALLS)
def test_a_call_has_its_real_value_and_derivatives(family):
    for source in expanded(family):
        check(source, False)


def test_a_call_of_complex_unknowns_is_right_or_refused():
    understood = 0
    for source in (source for family in listed() for source in expanded(family)[::5]):
        text, names = function_of(source)
        try:
            eval(text, DATA)(*(rng.random(SHAPES[name]) + 1j * rng.random(SHAPES[name]) for name in names))
        except (TypeError, ValueError, RuntimeError):  # the library takes no complex numbers here
            continue
        with contextlib.suppress(ModelError):
            if not re.search(LOSSY, source):
                check(source, True)
                understood += 1
    assert understood > 300


def test_every_rule_is_tried():
    words = set(re.findall(r"\w+", " ".join(source for family in CALLS for source in expanded(family))))
    keys = [
        key
        for key in BUILDERS
        if not isinstance(key, str) and "apsmodel" not in str(getattr(key, "__module__", ""))
    ]
    names = {key[1] if isinstance(key, tuple) else key.__name__ for key in keys}
    assert names - words <= set(OPERATORS.split())
