"""The user's functions: traced when that keeps their meaning, else differenced, and refused when wrong."""

import builtins
import functools
import math

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.special
from numpy import array, asarray
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import aslinearoperator
from scipy.special import logsumexp

from apsmodel.atoms import Max, Norm1
from apsmodel.errors import ModelError
from apsmodel.language.expression import Parameter, Variable, evaluate, walk
from apsmodel.language.nodes import Largest
from apsmodel.language.opaque import Opaque
from apsmodel.language.program import Layout, Program
from apsmodel.linalg import linear
from apsmodel.tracing.blocks import Plain, Prox, Residual, Smooth, WeaklyConvex
from apsmodel.tracing.tracer import Tracer

rng = np.random.default_rng(0)
A, b = rng.normal(size=(6, 3)), rng.normal(size=6)
column = b[:, None]
START, ELSEWHERE = np.array([0.5, -0.3, 0.8]), np.array([-0.7, 1.1, 0.4])


def bind(block, start=START):
    x = Variable(np.shape(start))
    return x, Tracer({x: np.array(start, float)[()]}).bind(block)


def untraced(expression):
    return [node for node in walk([expression]) if isinstance(node, Opaque)]


def assert_means(function, x, expression, point=ELSEWHERE):
    """The graph has the function's value and slopes, at a point that tracing never saw."""
    program = Program([expression], Layout([x]))
    tape = program.run(point.copy())
    np.testing.assert_allclose(tape[program.outputs[0]], function(point.copy()), rtol=1e-12, atol=1e-12)
    steps = 1e-6 * np.eye(len(point))
    slopes = [np.ravel(np.subtract(function(point + h), function(point - h))) / 2e-6 for h in steps]
    np.testing.assert_allclose(linear.dense(program.jacobians(tape, (0,))[0]).T, slopes, rtol=1e-5, atol=1e-6)


def pieces(x):
    x1, x2, x3 = x
    return np.array([x1**2 + x2**4, (2 - x1) ** 2 + x3, 2 * np.exp(x2 - x1)])


def converts_first(x):
    x = np.asarray(x)
    return np.abs((A @ x) ** 2 - b).max()


def asks_its_type(x):
    return np.max(A @ x) if isinstance(x, np.ndarray) and not np.isscalar(x) else 0.0


class Model:
    def __init__(self):
        self.data = A

    def predict(self, x):
        return self.data @ np.asarray(x)

    def __call__(self, x):
        return max(self.predict(x))


def closed_over():
    import numpy as xp

    parts = [lambda x: xp.max([x[0], x[1] ** 2]), lambda x: x[2]]
    return lambda x: max(part(x) for part in parts)


MAXIMA = {
    "array": lambda x: np.max(np.array([x[0] ** 2, x[1] + x[2], np.exp(x[0])])),
    "list": lambda x: np.max([x[0] ** 2, x[1], 0.1]),
    "method": lambda x: np.abs(np.array([x[0] * x[1], x[2]])).max(),
    "built-in": lambda x: max(x[0] ** 2, x[1], x[2]),
    "built-in, of a generator": lambda x: max(abs(r) for r in A @ x - b),
    "built-in, of a vector": lambda x: max(A @ x),
    "minimum": lambda x: -min([x[0], -(x[1] ** 2), 3]),
    "helper": lambda x: pieces(x).max(),
    "imported by name": lambda x: array([asarray(x)[0], x[1] ** 2]).max(),
    "reduce": lambda x: np.maximum.reduce([x[0], x[1] ** 2]),
    "norm": lambda x: np.linalg.norm([x[0] * x[1], x[2]], np.inf),
    "SciPy's norm": lambda x: scipy.linalg.norm(A @ x, np.inf),
    "joined lists": lambda x: np.concatenate([[x[0]], [x[1] ** 2, 0]]).max(),
    "r_": lambda x: np.r_[x, -x[0], 1].max(),
    "c_": lambda x: np.c_[x, x**2].max(),
    "asarray": converts_first,
    "isinstance": asks_its_type,
    "object": Model(),
    "bound method": Model().__call__,
    "partial": functools.partial(lambda x, scale, top=np.max: top([scale * x[0], x[1]]), scale=2),
    "closure": closed_over(),
}


@pytest.mark.parametrize("name", MAXIMA)
def test_a_maximum_is_found_in_any_spelling(name):
    x, expression = bind(Plain(MAXIMA[name]))
    assert not untraced(expression) and len(walk([expression])) < 40
    assert any(isinstance(n, Largest) or "maximum" in repr(n) for n in walk([expression]))
    assert_means(MAXIMA[name], x, expression)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: logsumexp(1000 * A @ x),
        lambda x: scipy.special.softmax(np.outer(x, x), axis=1),
        lambda x: scipy.special.log_softmax(x),
        lambda x: scipy.special.huber(0.5, A @ x - b).sum(),
        lambda x: np.linalg.norm([x[0] - 1, x[1]]),
        lambda x: sum(np.sin(x)) + sum([1, 2]) + max(1, 2) + min("ab", "c", key=len).count("c"),
        lambda x: np.dot([x[0], x[1] ** 2], [1, 2]) * math.pi,
        lambda x: [x[0] * x[1], 3.0],
        lambda x: (A @ x, b),
        lambda x: sp.csr_array(A) @ np.exp(x),
        lambda x: np.sum(np.array([x[0], x[1]], dtype=object) ** 2),
        lambda x: np.abs(x) ** 2 + np.sum(column - b),
        lambda x: (pd.Series(b) - pd.DataFrame(A) @ x).abs().pow(3).values,
        np.sin,
    ],
)
def test_functions_that_are_traced(function):
    x, expression = bind(Residual(function))
    assert not untraced(expression)
    assert_means(function, x, expression)


def test_tracing_changes_neither_numpy_nor_the_function():
    seen = []

    def function(x):
        seen.append((scipy.linalg.norm.__name__, builtins.max, function.__globals__["np"]))
        return np.max([x[0], x[1]])

    bind(Plain(function))
    assert set(seen) == {("norm", max, np)}


def fills(x):
    r = np.zeros(2)
    r[0], r[1] = x[0] * x[1], np.sin(x[2])
    return r


def accumulates(x):
    r = np.zeros(3)
    r += x**2
    return r


def edits_its_argument(x):
    x[0] = 2 * x[0]
    return x**2


def catches(x):
    try:
        return math.sin(x[0]) + x[1]
    except Exception:
        return np.sin(x[0]) + x[1] + np.maximum(x[1] - 1, 0)


def aliases(x):
    y = x
    y *= 2
    return x * y


def decays(x):
    return solve_ivp(lambda t, y: x[0] * y, (0, 1), x[1:], rtol=1e-11, atol=1e-12).y[:, -1]


@pytest.mark.parametrize(
    "function",
    [
        lambda x: math.exp(x[0]) + x[1],
        lambda x: float(x[0]) * x[1],
        lambda x: np.asarray(x, dtype=float) ** 2,
        lambda x: np.array([x[0], x[1] ** 2], float),
        lambda x: x[0] ** 2 if x[0] > 0 else x[1] ** 3,
        fills,
        accumulates,
        edits_its_argument,
        catches,
        aliases,
    ],
)
@pytest.mark.parametrize("start", [START, np.zeros(3)])
def test_everyday_python_is_traced(function, start):
    x, expression = bind(Residual(function), start)
    assert not untraced(expression)
    assert_means(function, x, expression)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: x * int(x[0] / 9 + 1.5), "plain number"),
        (lambda x: x**2 if type(x) is np.ndarray else x**3, "differs"),
        (decays, "line"),
    ],
)
@pytest.mark.parametrize("start", [START, np.zeros(3)])
def test_functions_that_are_differenced(function, reason, start):
    x, expression = bind(Residual(function), start)
    assert reason in untraced(expression)[0].reason
    assert_means(function, x, expression)


def test_a_function_cannot_change_the_callers_arrays():
    x, start = Variable(3), START.copy()
    evaluate([Tracer({x: start}).bind(Residual(edits_its_argument))], {x: start})
    assert (start == START).all()


def test_a_distrusted_function_is_differenced():
    x = Variable(3)
    assert untraced(Tracer({x: START}, [pieces]).bind(Residual(pieces)))


def test_a_trace_notices_data_that_changed_later():
    x, scale = Variable(3), [1.0]
    tracer = Tracer({x: START})
    tracer.bind(Residual(lambda x: scale[0] * x))
    assert tracer.traces[0].holds({x: ELSEWHERE})
    scale[0] = 1.001
    assert not tracer.traces[0].holds({x: ELSEWHERE})


def test_a_function_follows_a_parameter_however_it_reads_it():
    p = Parameter(1.0)
    for function in (lambda x: p * x, lambda x: p.value * x, lambda x: float(p.value) * x):
        p.value = 1.0
        x, expression = bind(Residual(function))
        p.value = 3.0
        np.testing.assert_allclose(evaluate([expression], {x: ELSEWHERE})[0], 3 * ELSEWHERE)


def test_blocks_and_atoms_inside_functions_and_lists():
    x, expression = bind(Max([Smooth(lambda x: x[0]), Plain(lambda x: Norm1(A @ x))]))
    assert evaluate([expression], {x: START})[0] == pytest.approx(np.abs(A @ START).sum())


def test_a_function_of_several_expressions():
    u, v = Variable(3), Variable()
    for function in (lambda u, v: u * np.exp(v), lambda u, v: u * math.exp(v)):
        expression = Tracer({u: START, v: np.float64(0)}).bind(Residual(function)(2 * u, v))
        program = Program([expression], Layout([u, v]))
        J = program.jacobians(program.run(np.r_[START, 0]), (0,))[0]
        np.testing.assert_allclose(linear.dense(J), np.c_[2 * np.eye(3), 2 * START], atol=1e-6)
    with pytest.raises(ModelError, match=r"Residual\(c\)\(u, v\)"):
        Tracer({u: START, v: np.float64(0)}).bind(Residual(pieces))


def test_a_function_that_raises_keeps_its_own_error():
    def broken(x):
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        bind(Residual(broken))
    with pytest.raises(IndexError):
        bind(Residual(lambda x: x[3]))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: None, "returned None"),
        (lambda x: "fine", "text"),
        (lambda x: np.array([]), "empty"),
        (lambda x: A @ x - b[:5], r"\(6,\) and \(5,\)"),
        (lambda x: x - np.ma.array([1, 2, 3], mask=[0, 1, 0]), "masked"),
        (lambda x: x - np.array(["a", "b", "c"]), "text"),
        (lambda x: x + rng.normal(size=3), "different results at the same point"),
        (lambda x: (x - START) * rng.normal(size=3), "different results at the same point"),
        (lambda x: x + Variable(3), "not its argument"),
        (lambda x: A @ x - column, r"\(6,\) and \(6, 1\)"),
        (lambda x: int(x[0] + 1) * A @ x - column, r"\(6,\) and \(6, 1\)"),
        (lambda x, y=column: np.sum((2 * y - math.exp(x[0]) * b) ** 2), r"\(6, 1\) and \(6,\)"),
    ],
)
def test_a_mistake_in_a_function_is_named(function, message):
    with pytest.raises(ModelError, match=message):
        bind(Residual(function))


def test_a_column_is_noticed_beside_the_users_gradient_too():
    with pytest.raises(ModelError, match=r"\(6,\) and \(6, 1\)"):
        bind(Smooth(lambda x: np.sum((A @ x - column) ** 2), grad=lambda x: 2 * A.T @ (A @ x - b)))


def test_a_column_against_fixed_data_is_no_mistake():
    assert untraced(bind(Residual(lambda x: np.exp(-((column - b) ** 2)) @ A @ x * int(x[0])))[1])


def test_a_function_that_changes_shape_is_refused_when_it_does():
    x, expression = bind(Residual(lambda x: x[x > 0]))
    with pytest.raises(ModelError, match=r"\(2,\) at the start and \(3,\) later"):
        evaluate([expression], {x: np.ones(3)})


@pytest.mark.parametrize(
    "function", [lambda x: math.log(x[0]), lambda x: float(x[0]) ** 0.5, lambda x: math.exp(-x[0])]
)
def test_leaving_the_domain_of_pythons_own_arithmetic_gives_nan(function):
    x, expression = bind(Residual(lambda x: int(x[1] * 0) + function(x)))
    assert np.isnan(evaluate([expression], {x: np.full(3, -1e3)})[0])


def residual(x):
    return (A @ x) ** 2 - b


def jacobian(x):
    return 2 * (A @ x)[:, None] * A


@pytest.mark.parametrize(
    "kind", [np.asarray, np.ndarray.tolist, sp.csr_matrix, sp.coo_array, aslinearoperator]
)
@pytest.mark.parametrize("start", [START, np.zeros(3), 1e6 * START, 1e-9 * START])
def test_the_users_jacobian_in_any_storage(kind, start):
    x, expression = bind(Residual(residual, jac=lambda x: kind(jacobian(x))), start)
    assert untraced(expression)[0].derivative is not None
    assert_means(residual, x, expression)


@pytest.mark.parametrize("start", [START, np.zeros(3)])
def test_a_wrong_derivative_is_pointed_at(start):
    one_row = np.r_[np.ones(5), -1][:, None]
    for block, message in [
        (Residual(residual, jac=lambda x: -jacobian(x)), "Jacobian .* sign looks wrong"),
        (Residual(residual, jac=lambda x: one_row * jacobian(x)), "result 5"),
        (Residual(residual, jac=lambda x: jacobian(x).T), r"\(3, 6\).* looks transposed"),
        (Residual(lambda x: A[:3] @ x, jac=lambda x: A[:3].T), "not transposed"),
        (Residual(residual, jac=lambda x: None), "Jacobian of residual is None"),
        (Smooth(lambda x: x @ x, grad=lambda x: x), "gradient .* does not match"),
        (WeaklyConvex(lambda x: abs(x).sum(), lambda x: -np.sign(x)), "subgradient .* sign looks wrong"),
    ]:
        with pytest.raises(ModelError, match=message):
            bind(block, start)


def test_a_right_derivative_passes_at_a_kink_and_at_the_edge_of_the_domain():
    def guarded(x):
        if (x > 0).any():
            raise RuntimeError("outside the constraints")
        return x**2

    bind(Residual(guarded, jac=lambda x: np.diag(2 * x)), np.zeros(3))
    bind(Residual(lambda x: np.linalg.norm(x - START), jac=lambda x: (x - START) / np.linalg.norm(x - START)))
    bind(WeaklyConvex(lambda x: abs(A @ x).sum(), lambda x: np.sign(A @ x) @ A), np.zeros(3))


def test_blocks_check_what_they_are_given():
    for make, message in [
        (lambda: Residual(residual(START)), r"Residual\(f\), not Residual\(f\(x0\)\)"),
        (lambda: Residual(residual, jac=jacobian(START)), "must be a function"),
        (lambda: Residual(Variable(3), jac=jacobian), "only with a function"),
        (lambda: bind(Smooth(residual)), "needs a scalar"),
        (lambda: bind(Smooth(residual, grad=jacobian)), "needs a scalar"),
        (lambda: bind(Prox(lambda x: int(x[0]) * x[0])), "could not be traced"),
    ]:
        with pytest.raises(ModelError, match=message):
            make()


@pytest.mark.parametrize("n", [1, 20_000])
def test_a_loop_over_20000_terms(n):
    def loop(x):
        total = 0.0
        for i in range(20_000):
            total += (x[i % n] - i) ** 2
        return total

    x, expression = bind(Smooth(loop), np.zeros(n))
    assert not untraced(expression) and len(walk([expression])) < 20
    program = Program([expression], Layout([x]))
    gradient = program.gradient(program.run(np.zeros(n)), {0: np.float64(1)})
    np.testing.assert_allclose(gradient, -2 * np.arange(20_000).reshape(-1, n).sum(axis=0))


def test_a_trace_that_grows_past_the_limit_is_given_up(monkeypatch):
    monkeypatch.setattr("apsmodel.tracing.recording.MAX_ADDITIONS", 10)
    _, expression = bind(Residual(lambda x: sum(k * x for k in range(20))))
    assert "separate additions" in untraced(expression)[0].reason


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: np.floor(x) + np.floor(x).sum() * int(x[0]), "80.0 GB"),
        (lambda x: int(x[0]) * x.sum(), "200,000 calls"),
    ],
)
def test_differences_in_too_many_unknowns_are_refused(function, message):
    x, expression = bind(Residual(function), np.ones(100_000))
    program = Program([expression], Layout([x]))
    with pytest.raises(ModelError, match=message):
        program.jacobians(program.run(np.ones(100_000)), (0,))
