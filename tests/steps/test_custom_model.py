"""A two-sided model of the user's own."""

import cvxpy as cp
import numpy as np
import pytest

import apsmodel as aps

RNG = np.random.default_rng(0)
A, b = RNG.standard_normal((20, 4)), RNG.standard_normal(20)


class Ista:
    def value(self, x, z):
        r = A @ x - b
        return r @ r + 2 * r @ A @ (z - x) + 3 * np.abs(z).sum()

    def step(self, x, gamma):
        v = x - 2 * gamma * (A @ x - b) @ A
        return np.sign(v) * np.maximum(np.abs(v) - 3 * gamma, 0)


def lasso(constraints=lambda x: []):
    x = aps.Variable(4)
    return aps.Problem(aps.SumSquares(A @ x - b) + 3 * aps.Norm1(x), constraints(x), np.ones(4))


def test_it_takes_the_steps_of_the_same_built_in_model():
    mine, ours = (
        lasso().solve(method=method, rule=aps.APS(), accelerate=False, max_iter=20, tol=0)
        for method in (Ista(), "prox-gradient")
    )
    np.testing.assert_array_equal(mine.history["gamma"], ours.history["gamma"])
    np.testing.assert_allclose(mine.x, ours.x, atol=1e-12)


@pytest.mark.parametrize("tol", [None, 1e-5])
def test_it_converges_in_compare(tol):
    x = cp.Variable(4)
    best = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + 3 * cp.norm1(x))).solve(solver=cp.CLARABEL)
    (record,) = aps.compare(lasso(), {"mine": {"method": Ista()}}, tol=tol).records
    assert record["success"] and record["form"] == "Ista" and record["fun"] == pytest.approx(best, rel=1e-7)


def test_it_serves_a_black_box():
    box = aps.WeaklyConvex(lambda x: Ista().value(x, x), lambda x: 2 * (A @ x - b) @ A + 3 * np.sign(x))
    result = aps.solve(box, np.ones(4), method=Ista())
    assert result.success and result.form == "Ista" and result.fun == pytest.approx(lasso().solve().fun)


def test_several_variables_come_as_a_dict():
    class Exact:
        def value(self, x, z):
            return np.sum((z["u"] - 1) ** 2) + z["v"] ** 2

        def step(self, x, gamma):
            return {"v": x["v"] / (1 + 2 * gamma), "u": (x["u"] + 2 * gamma) / (1 + 2 * gamma)}

    u, v = aps.Variable((2, 2)), aps.Variable()
    result = aps.solve(aps.SumSquares(u - 1) + v**2, {v: 3.0}, method=Exact())
    assert result.success and result.fun < 1e-12


@pytest.mark.parametrize(
    "step", [lambda x, gamma: x, lambda x, gamma: x + gamma, lambda x, gamma: x * np.nan]
)
@pytest.mark.parametrize("tol", [None, 1e-5])
def test_a_bad_step_is_never_a_success(step, tol):
    model = Ista()
    model.step = step
    with pytest.warns(aps.ConvergenceWarning):
        assert lasso().solve(method=model, tol=tol).status == "stalled"


def test_mistakes_are_named():
    offset, short = Ista(), Ista()
    offset.value, short.step = lambda x, z: 0.0, lambda x, gamma: x[:2]
    for problem, options, message in [
        (lasso(), {"method": offset}, "must equal the objective"),
        (lasso(), {"method": short}, "shape"),
        (lasso(), {"method": Ista}, "step"),
        (lasso(), {"method": Ista(), "batch_size": 5}, "batch_size"),
        (lasso(lambda x: [x >= 1]), {"method": Ista()}, "violates x >= 1"),
        (lasso(lambda x: [x[0] * x[1] == 1]), {"method": Ista()}, "nonlinear constraint"),
    ]:
        with pytest.raises(aps.ModelError, match=message):
            problem.solve(**options)
