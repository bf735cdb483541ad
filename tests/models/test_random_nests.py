"""Random nests of kinks and smooth functions. APSMODEL_CASES sets how many are drawn."""

import os

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import apsmodel as aps
from apsmodel.models.linearisation import prox_linear
from apsmodel.models.objective import Objective

CASES = int(os.environ.get("APSMODEL_CASES", "40"))
ROWS = 5

# Each takes two vectors of ROWS entries and some data, and gives a third that grows no faster.
INNER = [
    "abs({a})",
    "np.maximum({a}, 0)",
    "np.maximum({a}, {b})",
    "np.minimum({a}, {b})",
    "np.clip({a}, -0.5, 1)",
    "np.where({a} > 0, np.sin({a}), {a} * np.cos({b}))",
    "np.hypot({a}, {b})",
    "np.linalg.norm(np.stack([{a}, {b}]), axis=0)",
    "np.stack([{a}, {b}, {v}]).max(axis=0)",
    "np.sort({a})",
    "({a} - np.median({b}))",
    "({a} + {b})",
    "({v} * {a} - {b})",
    "({M} @ {a} + {v})",
    "({a} * np.tanh({b}))",
    "np.sin({a})",
    "np.logaddexp({a}, {v})",
]
OUTER = [
    "{a}.sum()",
    "{v} @ {a}",
    "(({a} - {v}) ** 2).sum()",
    "abs({a} - {v}).sum()",
    "np.maximum({a} - {v}, 0).sum()",
    "({a} + {v}).max()",
    "abs({a} - {v}).max()",
    "np.linalg.norm({a} - {v})",
    "np.median({a})",
    "np.sort({a})[:3].sum()",
    "np.log1p(abs({a}).sum())",
    "aps.CVaR({a}, alpha=0.5)",
    "np.tanh(aps.CVaR({a}, alpha=0.5))",
    "aps.Huber({a} - {v})",
]


def nest(seed):
    """A function, its source and a start. Whole numbers in the data make kinks meet."""
    rng = np.random.default_rng(seed)
    n, whole, data = rng.integers(1, 5), rng.random() < 0.4, {"np": np, "aps": aps}

    def drawn(*shape):
        data[name := f"d{len(data)}"] = rng.integers(-2, 3, shape) * 1.0 if whole else rng.normal(size=shape)
        return name

    def filled(forms, depth):
        form = forms[rng.integers(len(forms))]
        a, b = (
            vector(depth - 1 - rng.integers(2) * k) if key in form else ""
            for k, key in enumerate(["{a}", "{b}"])
        )
        return form.format(a=a, b=b, v=drawn(ROWS), M=drawn(ROWS, ROWS))

    def vector(depth):
        return (
            filled(INNER, depth)
            if depth > 0
            else f"({drawn(ROWS, n)} @ x + {rng.integers(2)} * {drawn(ROWS)})"
        )

    source = f"lambda x: {filled(OUTER, rng.integers(2, 5))} + 0.05 * (x**4).sum()"
    return eval(source, data), source, rng.normal(size=n) * rng.integers(2)


def check(seed):
    f, source, x0 = nest(seed)
    x = aps.Variable(len(x0))
    problem = aps.Problem(f(x), x0=x0)
    result = problem.solve()
    objective = Objective(problem._analysis.structure())
    moves = np.random.default_rng(seed).normal(size=(60, len(x0)))
    for centre in (x0, result.x):
        point = objective.at(centre)
        model = prox_linear(objective).at(point).subproblem(centre, 1.0, None, None)
        assert abs(point.fun - problem.value(centre)) <= 1e-12 * (1 + abs(point.fun)), source
        assert abs(model.decrease(0 * centre)) <= 1e-12, source
        for move in 1e-6 * moves[:10]:  # an error of first order would be a hundred times what is allowed
            assert objective.at(centre + move).fun <= point.fun - model.decrease(move) + 1e-8, source
    assert result.success, (source, result.message)
    lowest = min(objective.at(result.x + move).fun for move in 1e-7 * moves)
    assert lowest >= result.fun - 1e-11 * (1 + abs(result.fun)), source


@settings(max_examples=CASES, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**32))
def test_the_model_lies_above_and_no_neighbour_beats_a_success(seed):
    check(seed)
