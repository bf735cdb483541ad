"""Expressions print as they were typed, in the user's own names."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

from apsmodel import atoms
from apsmodel.atoms import Norm1
from apsmodel.language.expression import Expr, Parameter, Variable, evaluate, walk
from apsmodel.language.names import argument_name, caller_names, label
from apsmodel.language.nodes import as_expr
from apsmodel.language.printing import latex, show
from apsmodel.tracing.blocks import Residual, Smooth
from apsmodel.tracing.tracer import Tracer


@pytest.mark.parametrize(
    "source",
    [
        "Norm1((A @ x)**2 - b) / 40 + lam * Norm1(x)",
        "mean(abs(A @ x - b))",
        "1 - x[0] - 2 * (x[1] + x[2]) + 3",
        "x - (x - 1)",
        "(-x)**2 - x**2",
        "(x**2)**3",
        "x / (x[0] * x[1])",
        "b * (A @ x)",
        "A.T @ (A @ x)",
        "S.T @ (S @ x)",
        "min(x) + max(X.T @ X)",
        "sum(X, axis=0)",
        "x[1:] - x[:-1] >= 0",
        "x[:, None] - x[None, ::2]",
        "X.reshape(1, 9)",
        "Huber(A @ x, delta=2)",
        "0.1 * Norm1() + Norm1(Residual(c))",
        "Residual(c)(x) == 0",
        "Box(x, lower=0, upper=lam)",
    ],
)
def test_an_expression_prints_as_it_was_typed(source):
    scope = {"A": np.ones((40, 5)), "b": np.ones(40), "x": Variable(5), "X": Variable((3, 3))}
    scope |= {"S": sp.csr_array(scope["A"]), "lam": Parameter(1.0), "c": lambda x: x}
    expression = eval(source, vars(np) | vars(atoms) | {"Residual": Residual} | scope)
    label(walk([expression]), scope)
    assert repr(expression) == source
    typeset = latex(expression)
    assert typeset.count("{") == typeset.count("}") and typeset.count(r"\left") == typeset.count(r"\right")


def test_printed_arithmetic_evaluates_to_the_same_number():
    rng, x = np.random.default_rng(0), Variable(3, name="x")
    point = np.array([0.7, 1.3, 2.1])
    steps = [
        "a + b",
        "a - b",
        "a * b",
        "a / b",
        "-a",
        "2 - a",
        "a - 2",
        "-3 * a",
        "a / -4",
        "a**2",
        "2**a",
        "a**-1",
    ]
    for _ in range(300):
        pool = list(x)
        for _ in range(4):
            pool.append(eval(rng.choice(steps), {"a": pool[-1], "b": pool[rng.integers(len(pool))]}))
        (value,) = evaluate(pool[-1:], {x: point})
        if np.isfinite(value):
            assert eval(show(pool[-1]), {"x": point}) == pytest.approx(value, abs=1e-12), show(pool[-1])


def test_unnamed_data_and_factors():
    x = Variable(50, name="x")
    assert show(np.ones((400, 50)) @ x * (1 / 400)) == "<400×50> @ x / 400"
    assert show(x[:2] - [1, 2.5]) == "x[:2] - [1, 2.5]"


def test_long_and_deep_expressions_are_cut_short():
    x = deep = Variable(name="x")
    for _ in range(3000):
        deep = deep * np.sin(deep) + 1
    for expression in (deep, sum(x**k for k in range(3, 5000)), as_expr([x * k for k in range(100)])):
        assert "…" in show(expression) and len(show(expression)) <= 160 and r"\ldots" in latex(expression)


def test_latex():
    theta, y = Variable(3, name="theta"), Parameter(np.ones(3), name="y_obs")
    assert latex(Norm1(theta - y)) == r"\left\lVert \theta - y_{\mathrm{obs}}\right\rVert_1"


def test_replacements_and_own_spellings():
    class Twice(Expr):
        def spell(self, args, typeset):
            return f"twice {args[0]}"

    inner, node = Variable(name="x") + 1, Twice()
    node.args = (inner,)
    assert show(node) == "twice x + 1"
    assert show(inner + 2, {id(inner): "z"}) == "z + 2"


def test_names_come_from_the_caller_and_from_each_function():
    design, weights, unused = np.ones((9, 7)), Variable(7), Variable(7)
    target = np.ones(9)
    misfit = lambda w, offset=target: design @ w - offset  # noqa: E731
    tracer = Tracer({weights: np.ones(7)})
    residual = tracer.bind(Residual(misfit))
    total = Norm1(residual) + tracer.bind(Smooth(lambda w: w @ w)) + Variable()
    label(walk([total]), caller_names())
    assert show(total) == "Norm1(misfit(weights)) + g(weights) + x"
    assert show(residual.args[0]) == "design @ weights - offset"
    assert (argument_name(misfit), argument_name(np.sin), unused.name) == ("w", "x", None)


def test_pickling_leaves_the_users_own_objects_behind():
    assert pickle.loads(pickle.dumps(as_expr([1, 2]))).source is None
