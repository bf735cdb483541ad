"""What users of similar tools trip on: hard starts, odd units, wrong input, and ends short of success."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import statsmodels.api as sm
from problems import one_of_each_form, regression, rosenbrock

import apsmodel as aps
from apsmodel import Norm1, Residual, Smooth, SumSquares

pytestmark = pytest.mark.filterwarnings("error")
NAMES = list(one_of_each_form())


def solved(name, unit=1.0, **options):
    objective, constraints, x0 = one_of_each_form(unit)[name]
    return aps.solve(objective, x0, constraints, **options)


@pytest.mark.parametrize("anchor", range(4))
@pytest.mark.parametrize("spelling", ["norm", "sqrt"])
def test_start_on_an_anchor(anchor, spelling):
    anchors, position = np.array([[0.0, 0], [4, 0], [0, 3], [5, 5]]), np.array([1.5, 1.0])
    d = np.linalg.norm(anchors - position, axis=1)
    c = {
        "norm": lambda x: np.linalg.norm(x - anchors, axis=1) - d,
        "sqrt": lambda x: np.sqrt(((x - anchors) ** 2).sum(axis=1)) - d,
    }[spelling]
    result = aps.solve(Norm1(Residual(c)), anchors[anchor])
    assert result.success
    np.testing.assert_allclose(result.x, position, atol=1e-9)


def test_cosine_with_outliers():
    t = np.linspace(0, 4, 50)
    y = np.cos(2.0 * t + 0.5)
    y[[7, 31]] += [3, -2]
    result = aps.solve(lambda p: np.abs(np.cos(p[0] * t + p[1]) - y).sum(), [1.8, 0.2])
    np.testing.assert_allclose(result.x, [2.0, 0.5], atol=1e-9)


def test_scalar_variable_on_an_interval():
    x = aps.Variable()
    result = aps.solve(x**4 - 3 * x**2 - x, constraints=[x >= 0, x <= 2])
    assert result.success and np.shape(result.x) == ()
    assert result.x == pytest.approx(1.30084, abs=1e-5)


@pytest.mark.parametrize("gamma0", [1e-12, 1e-6, 1.0, 1e6, 1e12])
@pytest.mark.parametrize("name", NAMES)
def test_any_gamma0_gives_the_same_answer(name, gamma0):
    result = solved(name, rule=aps.APS(gamma0))
    assert result.success and result.history["gamma"][0] == gamma0
    np.testing.assert_allclose(np.abs(result.x), np.abs(solved(name).x), atol=1e-6)


@pytest.mark.parametrize("gamma0", [1e-20, 1e-12, 1e12])
@pytest.mark.parametrize("name", [name for name in NAMES if name != "smooth"])
def test_any_gamma0_without_acceleration(name, gamma0):
    result = solved(name, rule=aps.APS(gamma0), accelerate=False)
    assert result.success
    np.testing.assert_allclose(np.abs(result.x), np.abs(solved(name).x), atol=1e-5)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
@pytest.mark.parametrize("name", NAMES)
def test_units_of_the_objective_do_not_matter(name, unit):
    result = solved(name, unit)
    assert result.success
    np.testing.assert_allclose(result.x, solved(name).x, atol=1e-6)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
@pytest.mark.parametrize("atom", [SumSquares, Norm1, aps.NormInf, aps.Norm2])
def test_units_of_the_data_and_of_x_do_not_matter(atom, unit):
    A, b = regression()
    x = aps.Variable(5)
    plain = aps.solve(atom(A @ x - b)).x
    np.testing.assert_allclose(aps.solve(atom(unit * A @ x - unit * b)).x, plain, atol=1e-5)
    np.testing.assert_allclose(aps.solve(atom(A @ x - unit * b)).x / unit, plain, atol=1e-5)


def test_a_large_constant_does_not_hide_the_decrease():
    result = aps.solve(lambda x: rosenbrock(x) + 1e12, [-1.2, 1.0])
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


def longley():
    data = sm.datasets.longley.load()
    return np.c_[np.ones(16), data.exog], np.asarray(data.endog)


def test_ill_conditioned_fit():
    A, b = longley()
    x = aps.Variable(7)
    result = aps.solve(SumSquares(A @ x - b))
    assert result.success
    scale = np.linalg.norm(A, axis=0)
    np.testing.assert_allclose(result.x, np.linalg.lstsq(A / scale, b)[0] / scale, rtol=1e-7)


@pytest.mark.parametrize("lam", [1e-2, 10.0, 1e4])
def test_ill_conditioned_fit_with_a_penalty(lam):
    A, b = longley()
    x, z, scale = aps.Variable(7), cp.Variable(7), np.linalg.norm(A, axis=0) / 1e3
    result = aps.solve(SumSquares(A @ x - b) + lam * Norm1(x))
    reference = cp.Problem(cp.Minimize(cp.sum_squares(A / scale @ z - b) + lam * cp.norm1(z / scale))).solve(
        "CLARABEL"
    )
    assert result.success and result.fun == pytest.approx(reference, rel=1e-6)


def test_negative_start_is_projected():
    A, b = regression()
    x, z, seen = aps.Variable(5), cp.Variable(5, nonneg=True), []
    result = aps.solve(
        SumSquares(A @ x - b) + Norm1(x), -np.ones(5), [x >= 0], callback=lambda s: seen.append(s.x)
    )
    cp.Problem(cp.Minimize(cp.sum_squares(A @ z - b) + cp.norm1(z))).solve("CLARABEL")
    np.testing.assert_allclose(result.x, z.value, atol=1e-6)
    assert np.min(seen) >= 0


def test_a_form_that_does_not_apply():
    def misfit(x):
        return x**2 - 1

    with pytest.raises(aps.StructureError, match=r'Norm1\(misfit\(x\)\).*"prox-linear" and "proximal-point"'):
        aps.solve(Norm1(Residual(misfit)), np.ones(2), method="prox-gradient")


@pytest.mark.parametrize("spoil", [np.negative, np.transpose, lambda J: 3 * J])
def test_wrong_jacobian(spoil):
    def jac(x):
        return spoil(np.array([[-20 * x[0], 10], [-1, 0]]))

    with pytest.raises(aps.ModelError, match="Jacobian"):
        aps.solve(SumSquares(Residual(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], jac)), [-1.2, 1])


def test_gradient_that_goes_wrong_away_from_the_start():
    def grad(x):
        return 2 * (x - 5) * (1 if x[0] < 2 else -1) + np.array([0, 1.0 * (x[0] >= 2)])

    with pytest.warns(aps.ConvergenceWarning, match="grad"):
        result = aps.solve(
            Smooth(lambda x: ((x - 5) ** 2).sum(), grad), [0.1, 0.1], rule=aps.APS(0.1), accelerate=False
        )
    assert result.status == "stalled"


def test_jamming_at_a_hidden_kink_is_not_success():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = aps.solve(
            Smooth(lambda x: 10 * abs(x[0] - x[1]) + (x[0] - 9) ** 2), [1.0, 0.3], accelerate=False
        )
    assert not result.success or result.fun < 1e-8


@pytest.mark.parametrize("name", NAMES)
def test_impossible_tolerance_stalls_promptly(name):
    with pytest.warns(aps.ConvergenceWarning, match="tol"):
        result = solved(name, tol=1e-30)
    assert result.status == "stalled" and result.nit < 200
    np.testing.assert_allclose(result.x, solved(name).x, atol=1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_one_plain_step_is_not_success_and_a_restart_stops_at_once(name):
    objective, constraints, x0 = one_of_each_form()[name]
    problem = aps.Problem(objective, constraints, x0)
    with pytest.warns(aps.ConvergenceWarning, match="max_iter"):
        assert not problem.solve(max_iter=1, accelerate=False).success
    again = problem.solve(problem.solve().x)
    assert again.success and again.nit <= 2


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize("atom", [Norm1, SumSquares])
def test_a_trial_outside_the_domain_is_rejected(atom, accelerate):
    result = aps.solve(
        atom(Residual(lambda x: np.sqrt(x) - 0.1)), 4.0, rule=aps.APS(1e6), accelerate=accelerate
    )
    assert result.success and result.x == pytest.approx(0.01, rel=1e-7)
    assert result.counts["failures"] > 0 and not result.history["accepted"][0]


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("spelling", ["algebra", "function", "block"])
def test_bad_data_is_named(bad, spelling):
    A, b = regression()
    b[17] = bad
    x = aps.Variable(5)
    objective = {
        "algebra": Norm1(A @ x - b),
        "function": lambda x: np.abs(A @ x - b).sum(),
        "block": Norm1(Residual(lambda x: (A @ x) ** 2 - b)),
    }[spelling]
    with pytest.raises(aps.ModelError, match=rf"\bb\b.*{bad} at entry \[17\]"):
        aps.solve(objective, np.ones(5))


def test_bad_data_in_a_constraint_is_named():
    A, b = regression()
    A[3, 2] = np.nan
    x = aps.Variable(5)
    with pytest.raises(aps.ModelError, match=r"\bA\b.*nan at entry \[3, 2\]"):
        aps.solve(SumSquares(x), constraints=[A @ x <= b])


def test_a_start_outside_the_domain_is_named():
    with pytest.raises(aps.ModelError, match=r"log\(x\).*nan at entry \[1\]"):
        aps.solve(lambda x: (x - np.log(x)).sum(), [1.0, -1.0])


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize(
    "f", [lambda x: -(x**2), lambda x: x, lambda x: x**3 - 5, lambda x: abs(x) - 2 * x, lambda x: -np.exp(x)]
)
def test_unbounded(f, accelerate):
    with pytest.warns(aps.ConvergenceWarning, match="unbounded"):
        result = aps.solve(f, -1.0, accelerate=accelerate)
    assert result.status == "unbounded" and np.isfinite(result.x)


def test_a_start_on_top_of_a_hill_is_left():
    x = aps.Variable()
    with pytest.warns(aps.ConvergenceWarning):
        assert aps.solve(-(x**2)).status == "unbounded"
    assert abs(aps.solve((x**2 - 1) ** 2).x) == pytest.approx(1)


@pytest.mark.parametrize(
    "constraints",
    [
        lambda x: [x >= 1, x <= 0],
        lambda x: [aps.Box(1, 0)],
        lambda x: [x.sum() == 1, x <= 0],
        lambda x: [aps.Ball(1), x[0] >= 2],
        lambda x: [aps.Norm2(x) <= -1],
        lambda x: [x[0] ** 2 + x[1] ** 2 == -1],
        lambda x: [x[0] ** 2 + x[1] ** 2 <= 1, x[0] * x[1] >= 3],
    ],
)
def test_infeasible(constraints):
    x = aps.Variable(2)
    with pytest.warns(aps.ConvergenceWarning, match="infeasible"):
        result = aps.solve(SumSquares(x - 1), [0.5, 0.2], constraints(x))
    assert result.status == "infeasible" and result.violation > 0.1


@pytest.mark.parametrize(
    ("options", "allowed"),
    [
        ({"maxiter": 5}, "max_iter"),
        ({"gamma0": 5}, r"APS\(gamma0="),
        ({"method": "proxlinear"}, "prox-linear"),
        ({"subsolver": "ipopt"}, "interior-point"),
        ({"rule": aps.APS}, r"APS\(\)"),
        ({"tol": -1}, "not negative"),
        ({"max_iter": 2.5}, "whole number"),
        ({"batch_size": 0}, "auto"),
        ({"seed": "a"}, "Generator"),
    ],
)
def test_bad_options_say_what_is_allowed(options, allowed):
    with pytest.raises(aps.ModelError, match=allowed):
        aps.solve(rosenbrock, [0, 0], **options)


def test_bad_problems_say_what_is_allowed():
    x, y = aps.Variable(3, name="x"), aps.Variable(name="y")
    with pytest.raises(ValueError, match=r"sigma must be .*above 0 and below 1"):
        aps.APS(sigma=2)
    for attempt, words in [
        (lambda: aps.solve(x - 1), r"scalar.*\(3,\)"),
        (lambda: aps.solve(lambda v: v - 1, np.ones(3)), r"scalar.*\(3,\)"),
        (lambda: aps.solve(rosenbrock), "x0"),
        (lambda: aps.solve(Norm1(x), np.ones(4)), r"\(4,\).*\(3,\)"),
        (lambda: aps.solve(Norm1(x), [1, np.nan, 2]), r"nan at entry \[1\]"),
        (lambda: aps.solve(Norm1(x), [1j, 0, 0]), "complex"),
        (lambda: aps.solve(Norm1(x - y), np.ones(4)), "dict"),
        (lambda: aps.solve(Norm1(x), constraints=[x]), "comparison"),
        (lambda: aps.solve(Norm1(x), constraints=[lambda v: v]), r"Residual\(c\) == 0"),
        (lambda: aps.solve(Norm1((x - y) ** 2), subsolver="closed-form"), "interior-point"),
    ]:
        with pytest.raises(aps.ModelError, match=words):
            attempt()


def test_keyboard_interrupt_keeps_the_best_point():
    calls = []

    def f(x):
        calls.append(int(x[0]))  # which cannot be traced
        if len(calls) == 60:
            raise KeyboardInterrupt
        return rosenbrock(x)

    result = aps.solve(f, [-1.2, 1])
    assert result.status == "stopped" and result.fun == rosenbrock(result.x) < rosenbrock([-1.2, 1])


def test_a_long_python_loop():
    points = np.random.default_rng(0).standard_normal(20_001)
    result = aps.solve(lambda x: sum(abs(x[0] - p) for p in points), [5.0])
    assert result.success and result.x[0] == pytest.approx(np.median(points), abs=1e-8)


def test_a_function_whose_data_changed_is_traced_again():
    target = [1.0]
    problem = aps.Problem(lambda x: (x - target[0]) ** 2, x0=0.0)
    assert problem.solve().x == pytest.approx(1)
    target[0] = 3.0
    assert problem.solve().x == pytest.approx(3)


def test_a_wild_start_does_not_set_the_standard_of_accuracy():
    result = aps.solve(SumSquares(Residual(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]])), [1e9, -1e12])
    np.testing.assert_allclose(result.x, 1, atol=1e-8)


def test_an_infimum_at_infinity_ends():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert aps.solve(lambda x: np.exp(-x).sum(), np.zeros(5)).fun < 1e-100


@pytest.mark.parametrize("size", [1e-14, 1e-40])
@pytest.mark.parametrize("accelerate", [True, False])
def test_a_start_that_is_all_but_zero_sets_no_scale(size, accelerate):
    A, b = regression()
    x = aps.Variable(5)
    for objective, constraints in [
        (Norm1(A @ x - b), []),
        (aps.Norm2(A @ x - b) + Norm1(x), [aps.Ball(1)]),
        (SumSquares(A @ x - b), [x.sum() <= 1]),
        (np.cosh(x - 1).sum(), [x.sum() <= 1]),
        (np.cosh(x - 1).sum(), [(x**2).sum() + x[0] ** 3 <= 1]),
    ]:
        problem = aps.Problem(objective, constraints)
        result = problem.solve(np.full(5, size), accelerate=accelerate)
        assert result.success and result.fun == pytest.approx(problem.solve().fun, rel=1e-7)
