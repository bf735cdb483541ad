"""Masks, signs, sorts and indices that depend on the unknowns, against NumPy's own results."""

import numpy as np
import pytest

from apsmodel.language.branches import gathered
from apsmodel.language.expression import Variable, evaluate, walk
from apsmodel.language.nodes import as_expr
from apsmodel.language.program import Layout, Program
from apsmodel.language.selection import Pick, Sort, Where
from apsmodel.linalg import linear

DATA = {"np": np, "b": np.linspace(-1, 1, 6)}
SPELLINGS = """
np.where(x > 0, x, -2 * x); np.where(x <= b, x**2, b); np.where(x[0] < 0, X, 1.0)
np.where(X >= x[:3], x[0], X); np.where((x > -0.5) & (x < 0.5), x, 0); np.where((x < -0.5) | ~(x < 0.5), x, 0)
np.where((x > 0) ^ (b > 0), x, 1); np.where(x == 0, 1, np.sin(x) / x); np.where((b > 0) & (x > 0), x, b)
(x > 0) * x; (x > 0).astype(int) * x; x * (0.9 - (x < 0)); np.sign(x) * x**2; np.heaviside(x, 0.5) * x
np.heaviside(x, 1) * b; np.copysign(b, x); (x > 0) * x**2 + 3 * x + 2 * (x <= 0) * x
(x > 0) * x - (x > 0) / 2; (x > 0) * x + (x < 0) * b; (x > 0)[2] * x
np.select([x < -0.3, x < 0.3], [-x, x**2], 1.0)
np.piecewise(x, [x < 0.5, x < 0], [np.sin, 2.0, lambda z: z**2]); x[x > 0].sum()
(x[abs(x) < 1] ** 2).sum() + 2 * np.sum(abs(x[abs(x) >= 1]) - 0.5); x[x < 0] @ x[x < 0]
np.any(X > 0, axis=0) * x[:3]; (X < 1).all() * x; np.count_nonzero(x > 0) * x; np.sort(x); np.sort(X, 0)
np.sort(X, None); np.partition(x, 2)[:3].sum(); np.median(x); np.median(X, 1); np.median(X, keepdims=True)
np.quantile(x, [0.1, 0.8]); np.percentile(X, 30, axis=1, method='higher'); x[np.argmax(x)]; x[x.argmin()]
x[np.argsort(x)[::-1][:2]]; x[np.argsort(-x)[:2]]; x[np.argsort(abs(x))[:4]] ** 2
X[np.arange(2), X.argmin(1)]; X[:, np.argsort(x[:3])]; X[np.argmax(X, 0)]; x[np.argmax(b * x)]
np.take_along_axis(X, np.argsort(X, 1), 1); X.ravel()[X.argmax()]; x[np.argpartition(x, 2)[:2]].sum()
"""


def built(source):
    variables = {"x": Variable(6), "X": Variable((2, 3))}
    return variables, gathered([as_expr(eval(source, DATA | variables))])[0]


@pytest.mark.parametrize("source", [s.strip() for s in SPELLINGS.replace("\n", ";").split(";") if s.strip()])
def test_a_selection_has_numpys_value_and_the_active_derivative(source):
    variables, expression = built(source)
    layout = Layout(variables.values())
    program = Program([expression], layout)

    def plain(z):
        return np.asarray(eval(source, DATA | dict(zip(variables, layout.split(z).values(), strict=True))))

    for z in np.random.default_rng(0).normal(size=(4, layout.size)):
        tape = program.run(z)
        assert tape[program.outputs[0]].shape == plain(z).shape
        np.testing.assert_allclose(tape[program.outputs[0]], plain(z), atol=1e-14)
        J = np.array([np.ravel(plain(z + h) - plain(z - h)) / 2e-6 for h in 1e-6 * np.eye(len(z))]).T
        np.testing.assert_allclose(linear.dense(program.jacobians(tape, (0,))[0]), J, atol=1e-7)
        weights = np.cos(np.arange(len(J)))
        gradient = program.gradient(tape, {0: weights.reshape(expression.shape)})
        np.testing.assert_allclose(gradient, weights @ J, atol=1e-7)


@pytest.mark.parametrize("source", ["np.sign(x)", "np.heaviside(x, 0.3)", "1.0 * (x > 0) + 2 * (x <= 0)"])
def test_a_tie_takes_numpys_side(source):
    variables, expression = built(source)
    z = np.array([-1.0, 0, 1, 0, 2, -3])
    np.testing.assert_array_equal(
        evaluate([expression], {variables["x"]: z})[0], eval(source, DATA | {"x": z})
    )


@pytest.mark.parametrize(
    "source",
    [
        "x * (0.9 - (x < 0))",
        "0.9 * x * (x >= 0) - (x < 0) * 0.1 * x",
        "(x[abs(x) <= 1] ** 2).sum() / 2 + b @ x + (abs(x[abs(x) > 1]) - 0.5).sum()",
    ],
)
def test_the_two_sides_of_a_mask_become_one_choice_whose_branches_meet(source):
    variables, expression = built(source)
    (choice,) = [node for node in walk([expression]) if type(node) is Where]
    edge = np.full(6, 1.0 if "abs" in source else 0.0)
    switch, a, b = evaluate([choice.switch, *choice.args[1:]], {variables["x"]: edge})
    assert not switch.any() and (a == b).all()


@pytest.mark.parametrize(
    "source", ["x[np.argmax(x)]", "x[np.argsort(abs(x))[:4]] ** 2", "X[[0, 1], X.argmin(1)]"]
)
def test_entries_picked_by_their_own_order_are_a_sort(source):
    kinds = {type(node) for node in walk([built(source)[1]])}
    assert Sort in kinds and Pick not in kinds
