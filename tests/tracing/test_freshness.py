"""Every solve sees a function as it is now, and leaves nothing in the user's objects."""

import types

import numpy as np
import pandas as pd
import pytest

import apsmodel as aps

SETTINGS = {"weight": 100.0}


class Lasso:
    def __init__(self):
        self.weight, self.seen = 100.0, []

    def __call__(self, x):
        self.seen.append(x.sum())
        self.last = x
        return ((x - [3, -2]) ** 2).sum() / 2 + self.weight * np.abs(x).sum()


def holders():
    model, array, frame = Lasso(), np.full(5000, 100.0), pd.DataFrame({"w": [100.0]})
    space = types.SimpleNamespace(inner=[{"w": 100.0}])
    yield "attribute", lambda: model.weight, lambda w: setattr(model, "weight", w)
    yield "large array", lambda: array[77], lambda w: array.__setitem__(77, w)
    yield "frame", lambda: frame["w"].iloc[0], lambda w: frame.__setitem__("w", w)
    yield "nested", lambda: space.inner[0]["w"], lambda w: space.inner[0].update(w=w)
    yield "global", lambda: SETTINGS["weight"], lambda w: SETTINGS.update(weight=w)


@pytest.mark.parametrize(("read", "write"), [pytest.param(*rest, id=name) for name, *rest in holders()])
def test_a_weight_that_the_start_cannot_show(read, write):
    problem = aps.Problem(lambda x: ((x - [3, -2]) ** 2).sum() / 2 + read() * np.abs(x).sum(), x0=np.zeros(2))
    for weight, expected in [(100.0, [0, 0]), (1.0, [2, -1]), (0.0, [3, -2]), (2.5, [0.5, 0])]:
        write(weight)
        result = problem.solve()
        assert result.success and result.x == pytest.approx(expected, abs=1e-9)
    assert "finite differences" not in problem.explain()


def test_the_structure_follows_the_function():
    robust, y = False, np.array([0.0, 1, 9])
    problem = aps.Problem(lambda x: (np.abs if robust else np.square)(x - y).sum(), x0=[0.5])
    assert problem.solve().x == pytest.approx(10 / 3)
    robust = True
    assert problem.solve().x == pytest.approx(1)


def test_an_object_holds_only_numbers_afterwards():
    model = Lasso()
    aps.solve(model, np.ones(2))
    assert type(model.last) is np.ndarray and all(isinstance(value, float) for value in model.seen)


@pytest.mark.filterwarnings("ignore")
def test_a_statsmodels_likelihood_still_works_afterwards():
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    model = SARIMAX(np.random.default_rng(0).normal(size=80).cumsum() / 5 % 3 - 1.5, order=(1, 0, 0))
    result = aps.solve(lambda p: -model.loglike(p), [0.3, 1.0], bounds=[(-0.99, 0.99), (1e-3, None)])
    assert result.success and -result.fun == pytest.approx(model.fit(disp=False).llf, abs=1e-4)


@pytest.mark.parametrize(
    "call",
    [
        lambda x: np.diag(x),
        lambda x: np.tile(x, 100_000),
        lambda x: np.repeat(x, 100_000),
        lambda x: np.pad(x, 10**10),
        lambda x: np.outer(x, x),
        lambda x: np.kron(x, x),
        lambda x: np.vander(x),
        lambda x: np.broadcast_to(x, (100_000, 100_000)),
        lambda x: np.meshgrid(x, x),
    ],
)
def test_a_huge_result_is_refused_before_it_is_stored(call):
    with pytest.raises(aps.ModelError, match="entries"):
        call(aps.Variable(100_000))
