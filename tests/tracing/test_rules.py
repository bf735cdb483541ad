"""Every rule, held to the real call and to differences of it, to second order."""

import cmath
import contextlib
import functools
import math
import pickle
import re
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
from apsmodel.language.complexes import from_parts
from apsmodel.language.expression import BUILDERS, Variable
from apsmodel.language.program import Layout, Program
from apsmodel.linalg import linear
from apsmodel.tracing.complex_calls import on_parts
from apsmodel.tracing.rules import laws, load_rules
from apsmodel.tracing.tracer import Tracer

load_rules()
rng = np.random.default_rng(0)
DATA = {"A": rng.normal(size=(5, 4)), "S": rng.normal(size=(4, 4)), "b": rng.normal(size=4)}
DATA |= {"T": rng.normal(size=(2, 3, 4)), "k": rng.normal(size=6), "t": np.linspace(0, 1, 12)}
DATA |= {"u": np.array([0, 0.3, 0.55, 1]), "W": sparse.csc_array(np.triu(DATA["S"]) + 4 * np.eye(4))}
DATA["G"] = np.where([[0, 1, 0, 0], [0, 0, 0, 1], [1, 0, 0, 1]], np.nan, DATA["T"][0])
MODULES = (
    cmath,
    math,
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


def function_of(source):
    source = re.sub(r"\bP\b", "(Q @ Q.conj().T + np.eye(4))", source)
    names = [name for name in SHAPES if re.search(rf"(?<![.'])\b{name}\b(?!=)", source)]
    return f"lambda {', '.join(names)}: {source}", names


def check(source, complex_unknowns):
    """Whether the call is traced. If so, its value and derivatives must be right."""
    text, names = function_of(source)
    variables = [Variable(SHAPES[name] + (2,) * complex_unknowns) for name in names]
    z, v, w = np.random.default_rng(1).uniform(0.5, 1.5, (3, Layout(variables).size))
    start, function = Layout(variables).split(z), eval(text, DATA)
    sample = function(*(map(from_parts, start.values()) if complex_unknowns else start.values()))
    function = on_parts(function, [complex_unknowns] * len(names), np.iscomplexobj(sample))
    tracer = Tracer(start)
    result = tracer.apply(function, variables)
    if tracer.calls:
        return False
    assert repr(result)
    variables, result = pickle.loads(pickle.dumps((variables, result)))
    layout = Layout(variables)
    program = Program([result], layout)

    def real(z):
        return np.asarray(function(*layout.split(z).values()), float)

    v, w, tape, value = v - 1, w - 1, program.run(z), real(z)
    used = np.isfinite(value)
    size = 1 + np.abs(value[used]).max()
    close = functools.partial(np.testing.assert_allclose, err_msg=source)
    assert np.shape(tape[program.outputs[0]]) == value.shape, source
    close(tape[program.outputs[0]], value, rtol=1e-9, atol=1e-12 * size)
    assert program.exact
    if not result.degree:
        return True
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
    return True


CALLS = [*listed(), *entrywise(), *distributions()]
OPERATORS = "__call__ absolute repr getitem less less_equal greater greater_equal equal not_equal"
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("family", CALLS)
def test_a_call_has_its_real_value_and_derivatives(family):
    for source in expanded(family):
        assert check(source, False), source


def test_a_call_of_complex_unknowns_is_right_or_is_differenced():
    understood = 0
    for source in (source for family in listed() for source in expanded(family)[::5]):
        text, names = function_of(source)
        try:
            eval(text, DATA)(*(rng.random(SHAPES[name]) + 1j * rng.random(SHAPES[name]) for name in names))
        except (TypeError, ValueError, RuntimeError):  # the library takes no complex numbers here
            continue
        try:
            with contextlib.suppress(ModelError):  # complex numbers have no order
                understood += check(source, True)
        except ValueError as error:  # SciPy 1.16's distances refuse only some complex vectors
            assert "distance." in source and "math domain" in str(error), source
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
