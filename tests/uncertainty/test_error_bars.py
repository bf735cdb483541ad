"""Error bars, against statsmodels, SciPy and plain transcriptions of the formulas."""

import concurrent.futures as cf
import pickle
import warnings

import numpy as np
import pytest
import scipy.linalg
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import apsmodel as aps

RNG = np.random.default_rng(0)
X = np.c_[np.ones(60), RNG.normal(size=(60, 2))]
TRUTH, ZERO = np.array([0.5, 0.8, -0.4]), np.zeros(3)
y = X @ TRUTH + RNG.normal(size=60) * (0.3 + np.abs(X[:, 1]))
counts, labels = RNG.poisson(np.exp(X @ TRUTH)), 1.0 * (RNG.random(60) < special.expit(X @ TRUTH + 0.5))
t = np.linspace(0, 4, 25)
decay = 2 * np.exp(-0.7 * t) + 0.3 + 0.05 * RNG.normal(size=25)


def squares(b):
    return np.sum((X @ b - y) ** 2)


def deviations(b):
    return np.abs(X @ b - y).sum()


def hidden(f):
    """f, in a form that gives up nothing to tracing."""
    return lambda b: f(np.frombuffer(b.tobytes()))


@pytest.mark.parametrize(
    "objective",
    [
        squares,
        lambda b: np.mean(np.abs(y - X @ b) ** 2) / 2 + 7,
        lambda b: np.linalg.norm(X @ b - y),
        lambda b: 0.5 * (X @ b - y) @ (X @ b - y),
        lambda b: sum((row @ b - entry) ** 2 for row, entry in zip(X, y, strict=True)),
        lambda b: np.sum((X[:20] @ b - y[:20]) ** 2) + np.sum((X[20:] @ b - y[20:]) ** 2),
        aps.Smooth(squares),
        aps.Maximize(lambda b: -squares(b)),
        aps.SumSquares(aps.Residual(hidden(lambda b: X @ b - y))),
    ],
)
def test_any_spelling_of_squares_gives_ols_and_hc0(objective):
    result, ols = aps.solve(objective, ZERO), sm.OLS(y, X).fit()
    found = result.uncertainty()
    assert found.method == "least-squares"
    np.testing.assert_allclose(found.covariance, ols.cov_params(), rtol=1e-6)
    np.testing.assert_allclose(np.transpose(found.interval(0.9)), ols.conf_int(0.1), rtol=1e-5)
    if "Norm2" not in aps.Problem(objective, x0=ZERO).explain():
        np.testing.assert_allclose(result.uncertainty("sandwich").stderr, ols.HC0_se, rtol=1e-5)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.lists(st.integers(-6, 6), min_size=3, max_size=3))
def test_errors_follow_the_units(powers):
    units, ols = 10.0 ** np.array(powers), sm.OLS(y, X).fit()
    result = aps.solve(lambda b: squares(b / units), units)
    np.testing.assert_allclose(result.uncertainty().stderr / units, ols.bse, rtol=1e-6)
    np.testing.assert_allclose(result.uncertainty("sandwich").stderr / units, ols.HC0_se, rtol=1e-5)


def test_a_weighted_curve_in_the_users_names():
    sigma = 0.05 + 0.02 * t

    def model(t, height, rate, floor):
        return height * np.exp(-rate * t) + floor

    start = {"height": 1, "rate": 1, "floor": 0}
    result = aps.solve(lambda **p: np.sum((model(t, **p) - decay) ** 2 / sigma**2) / 2, start)
    found, theirs = result.uncertainty(), optimize.curve_fit(model, t, decay, [1, 1, 0], sigma)[1]
    np.testing.assert_allclose(found.covariance, theirs, rtol=1e-4)
    assert list(found.stderr) == found.names == list(start) and "\nrate " in repr(found)
    assert found.interval()[0]["rate"] < result["rate"] < found.interval()[1]["rate"]


@pytest.mark.parametrize(
    ("objective", "model"),
    [
        (lambda b: np.sum(np.exp(X @ b) - counts * (X @ b)), sm.Poisson(counts, X)),
        (lambda b: np.exp(X @ b).sum() - counts @ (X @ b), sm.Poisson(counts, X)),
        (
            lambda b: sum(np.exp(r @ b) - k * (r @ b) for r, k in zip(X, counts, strict=True)),
            sm.Poisson(counts, X),
        ),
        (lambda b: aps.Logistic((2 * labels - 1) * (X @ b)), sm.Logit(labels, X)),
        (
            lambda b: -labels @ special.log_expit(X @ b) - (1 - labels) @ special.log_expit(-X @ b),
            sm.Logit(labels, X),
        ),
        (
            lambda b: -special.log_ndtr(X[labels > 0] @ b).sum() - special.log_ndtr(-X[labels < 1] @ b).sum(),
            sm.Probit(labels, X),
        ),
    ],
)
def test_likelihood_and_sandwich_agree_with_statsmodels(objective, model):
    result = aps.solve(objective, ZERO)
    np.testing.assert_allclose(result.uncertainty("likelihood").stderr, model.fit(disp=0).bse, rtol=1e-6)
    found = result.uncertainty()
    assert found.method == "sandwich"
    np.testing.assert_allclose(found.covariance, model.fit(disp=0, cov_type="HC0").cov_params(), rtol=1e-5)


def test_a_likelihood_that_is_not_traced():
    result = aps.solve(hidden(lambda b: np.sum(np.exp(X @ b) - counts * (X @ b))), ZERO)
    theirs = sm.Poisson(counts, X).fit(disp=0).bse
    np.testing.assert_allclose(result.uncertainty("likelihood").stderr, theirs, rtol=1e-4)


@pytest.mark.parametrize("inner", [squares, lambda b: 2 * aps.Huber(X @ b - y, delta=100.0)])
def test_a_scale_outside_the_sum(inner):
    result = aps.solve(lambda b, s: 60 * np.log(s) + inner(b) / (2 * s**2), {"b": ZERO, "s": 1})
    s, ols = result["s"], sm.OLS(y, X).fit()
    assert result.uncertainty("likelihood").stderr["s"] == pytest.approx(s / np.sqrt(120))
    robust = result.uncertainty().stderr
    np.testing.assert_allclose(robust["b"], ols.HC0_se, rtol=1e-5)
    assert robust["s"] == pytest.approx(np.std(ols.resid**2) / np.sqrt(60) / (2 * s), rel=1e-5)


def test_huber_with_a_penalty():
    result = aps.solve(lambda b: aps.Huber(X @ b - y, delta=0.7) + b @ b + aps.SumSquares(np.diff(b)), ZERO)
    r, D = X @ result.x - y, np.diff(np.eye(3), axis=0)
    bread = np.linalg.inv(X.T * (np.abs(r) < 0.7) @ X + 2 * np.eye(3) + 2 * D.T @ D)
    meat = 60 * np.cov(X.T * np.clip(r, -0.7, 0.7), bias=True)
    np.testing.assert_allclose(result.uncertainty().covariance, bread @ meat @ bread, rtol=1e-6)


@pytest.mark.parametrize("method", ["least-squares", "sandwich"])
def test_an_active_bound_holds_its_unknown(method):
    found = aps.solve(squares, ZERO, bounds=(0, 9)).uncertainty(method)
    ols = sm.OLS(y, X[:, :2]).fit()
    np.testing.assert_allclose(found.stderr, [*(ols.HC0_se if method == "sandwich" else ols.bse), 0])
    assert "held by a constraint" in repr(found) and found.interval()[0].min() == 0


@pytest.mark.parametrize("constraint", [lambda b: b.sum() == 1, aps.Affine(np.ones((1, 3)), [1.0])])
def test_an_equality_is_a_change_of_unknowns(constraint):
    found, N = aps.solve(squares, ZERO, [constraint]).uncertainty(), scipy.linalg.null_space(np.ones((1, 3)))
    reduced = sm.OLS(y - X[:, 0], X @ N).fit().cov_params()
    np.testing.assert_allclose(found.covariance, N @ reduced @ N.T, rtol=1e-6)


@pytest.mark.parametrize(
    "constraint", [lambda u: u @ u == 0.25, aps.Ball(radius=0.5), aps.Sphere(radius=0.5)]
)
def test_a_curved_constraint_adds_its_curvature(constraint):
    def loss(u):
        return np.sum((X[:, :2] @ u - y) ** 2) / 2

    angle = aps.solve(lambda a: loss(0.5 * np.array([np.cos(a), np.sin(a)])), 1.0)
    found = aps.solve(loss, [0.3, 0.3], [constraint]).uncertainty("likelihood")
    along = 0.5 * np.abs([np.sin(angle.x), np.cos(angle.x)])
    np.testing.assert_allclose(found.stderr, along * angle.uncertainty("likelihood").stderr, rtol=1e-5)


@pytest.mark.parametrize("method", ["least-squares", "likelihood", "sandwich", "bootstrap"])
@pytest.mark.parametrize(
    ("predict", "loose"),
    [
        (lambda b: b[0] + (b[1] + 2 * b[2]) * X[:, 1], ["b[1]", "b[2]"]),
        (lambda b: b[0] + b[1] * b[2] * X[:, 1], ["b[1]", "b[2]"]),
        (lambda b: b[0] + b[1] * X[:, 1], ["b[2]"]),
        (lambda b: b[0] + b[1] * X[:, 1] + np.exp(-50 - b[2]) * X[:, 2] ** 2, ["b[2]"]),
    ],
)
def test_unknowns_that_the_data_do_not_determine(method, predict, loose):
    result = aps.solve(lambda b: np.sum((predict(b) - y) ** 2) / 2, [1.0, 1.0, 0.5], bounds=(None, 1e3))
    found = result.uncertainty(method, resamples=20)
    assert found.undetermined == loose and np.isinf(found.stderr[2]) and "do not determine" in repr(found)
    assert found.interval()[0][2] == -np.inf
    if method == "least-squares" and len(loose) == 2:
        assert found.stderr[0] == pytest.approx(sm.OLS(y, X[:, :2]).fit().bse[0])


def test_an_unknown_that_a_constraint_defines_gets_its_error():
    found = aps.solve(lambda b, s: squares(b), {"b": ZERO, "s": 0}, [lambda b, s: s == b.sum()]).uncertainty()
    assert found.stderr["s"] == pytest.approx(np.sqrt(sm.OLS(y, X).fit().cov_params().sum()))


def test_neither_a_bound_nor_a_penalty_makes_up_for_data():
    def residual(b):
        return X[:, :2] @ b[:2] - y

    resting = aps.solve(lambda b: np.sum(residual(b) ** 2), ZERO, bounds=(0, None))
    assert resting.uncertainty().undetermined == ["b[2]"]
    shrunk = aps.solve(lambda b: np.sum(residual(b) ** 2) + np.abs(b).sum(), ZERO)
    assert shrunk.uncertainty(resamples=20).undetermined == ["b[2]"]


def test_the_bootstrap_refits_resampled_rows_under_the_constraints():
    found = aps.solve(deviations, ZERO, bounds=[(None, None), (None, None), (2, 3)]).uncertainty(resamples=20)
    for seed, refit in zip(np.random.default_rng(0).integers(2**63, size=3), found.samples, strict=False):
        rows = np.random.default_rng(seed).integers(60, size=60)
        A, b = X[rows, :2], y[rows] - 2 * X[rows, 2]
        best = -optimize.linprog(-b, A_eq=A.T, b_eq=[0, 0], bounds=(-1, 1)).fun
        assert np.abs(X[rows] @ refit - y[rows]).sum() == pytest.approx(best)
    assert found.method == "bootstrap" and found.stderr[2] == 0 and "held by" in repr(found)


def test_the_bootstrap_is_seeded_on_any_executor_and_shows_progress(capsys):
    from distributed import Client

    result = aps.solve(aps.Quantile(y - X @ aps.Variable(3), tau=0.7))
    serial = result.uncertainty(seed=3, resamples=20, verbose=True)
    assert "20 of 20 refits" in capsys.readouterr().err
    assert not np.array_equal(serial.samples, result.uncertainty(seed=4, resamples=20).samples)
    dask = Client(processes=False, n_workers=1, threads_per_worker=2, dashboard_address=None)
    for executor in (cf.ThreadPoolExecutor(2), cf.ProcessPoolExecutor(1), dask):
        with executor:
            found = result.uncertainty(seed=3, executor=executor, resamples=20)
        np.testing.assert_allclose(found.samples, serial.samples, atol=1e-9)


def test_bootstrap_intervals_cover_the_truth():
    """A tiny simulation: 16 intervals at 80%, which must be neither rarely right nor far too wide."""
    covered, widths = 0, []
    for seed in range(8):
        data = X[:, :2] @ TRUTH[:2] + np.random.default_rng(seed).laplace(size=60)
        result = aps.solve(aps.Norm1(X[:, :2] @ aps.Variable(2) - data))
        lower, upper = result.uncertainty(seed=seed, resamples=25).interval(0.8)
        covered += np.sum((lower <= TRUTH[:2]) & (TRUTH[:2] <= upper))
        widths.append(upper - lower)
    assert covered >= stats.binom.ppf(0.01, 16, 0.8)
    assert 0.8 < np.mean(widths) / (2 * stats.norm.ppf(0.9) / np.sqrt(60)) < 1.7


def test_a_result_keeps_the_parameter_that_it_was_solved_for():
    data, b = aps.Parameter(y), aps.Variable(3)
    problem = aps.Problem(aps.SumSquares(X @ b - data))
    first = problem.solve(starts=2)
    data.value = 3 * y
    np.testing.assert_allclose(3 * first.uncertainty().stderr, problem.solve().uncertainty().stderr)
    np.testing.assert_array_equal(data.value, 3 * y)


def test_results_stay_small_and_names_stay_text():
    result = aps.solve(aps.SumSquares(X @ aps.Variable(3, "$a_<b>$") - y))
    assert X.tobytes() not in pickle.dumps(result)
    found = pickle.loads(pickle.dumps(result.uncertainty()))
    assert "<td>$a_&lt;b&gt;$[0]</td>" in found._repr_html_()
    with pytest.raises(aps.ModelError, match="pickled"):
        pickle.loads(pickle.dumps(result)).uncertainty()


def changed():
    big = RNG.normal(size=5000)
    result = aps.solve(aps.SumSquares(aps.Variable() - big))
    big *= 2
    return result.uncertainty()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: aps.solve(deviations, ZERO, max_iter=0, tol=0).uncertainty(), "ended as 'max_iter'"),
        (
            lambda: aps.solve(deviations, ZERO).uncertainty("least-squares"),
            'not a sum of squares.*"bootstrap"',
        ),
        (lambda: aps.solve(deviations, ZERO).uncertainty("likelihood"), "not smooth"),
        (lambda: aps.solve(lambda b: np.abs(X @ b - y).max(), ZERO).uncertainty(), "No method"),
        (lambda: aps.solve(lambda b: np.cosh(b - 1).sum(), ZERO).uncertainty(), "not a sum over rows"),
        (lambda: aps.solve(lambda b: np.sum((b - TRUTH) ** 2), ZERO).uncertainty(), "fitted exactly"),
        (lambda: aps.solve(lambda b: np.exp(X @ b).sum() - counts @ X @ b, ZERO).uncertainty(), "beforehand"),
        (lambda: aps.solve(squares, ZERO, [aps.Ball(radius=0.2, norm=1)]).uncertainty("sandwich"), "edge"),
        (lambda: aps.solve(squares, ZERO).uncertainty("sandwhich"), "Did you mean sandwich"),
        (lambda: aps.solve(squares, ZERO).uncertainty(resamples=2), "resamples"),
        (lambda: aps.solve(squares, ZERO).uncertainty().interval(95), "between 0 and 1"),
        (changed, "changed since"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(aps.ModelError, match=message):
        call()


def test_rows_that_a_mask_leaves_out_are_no_residuals():
    rng, used = np.random.default_rng(0), np.arange(100) < 30
    X, y = rng.normal(size=(100, 2)), rng.normal(size=100)
    errors = aps.solve(lambda b: np.sum((used * (X @ b - y)) ** 2), np.zeros(2)).uncertainty()
    assert errors.stderr == pytest.approx(sm.OLS(y[used], X[used]).fit().bse)


def test_a_likelihood_split_by_outcome_is_resampled_whole():
    t, censored = np.random.default_rng(0).exponential(2, 200), np.arange(200) < 94
    result = aps.solve(lambda k: np.sum(k * t[~censored] - np.log(k)) + np.sum(k * t[censored]), 1.0)
    assert result.uncertainty("bootstrap").stderr == pytest.approx(
        result.uncertainty("sandwich").stderr, rel=0.12
    )


def test_a_term_that_may_sum_data_beforehand_is_named():
    t = np.random.default_rng(0).exponential(2, 200)
    with pytest.warns(UserWarning, match=r"-97 \* log\(k\) has no rows"):
        aps.solve(lambda k: np.sum(k * t) - 97 * np.log(k), 1.0).uncertainty()
    with warnings.catch_warnings(action="error"):
        aps.solve(lambda k: np.sum(k * t) - 200 * np.log(k), 1.0).uncertainty()


def test_the_sandwich_of_a_cubic_in_years():
    X, y = np.vander(np.arange(1990, 2025.0), 4), np.random.default_rng(0).normal(size=35)
    errors = aps.solve(lambda b: np.sum((X @ b - y) ** 2), np.zeros(4)).uncertainty("sandwich")
    centred = sm.OLS(y, np.vander(np.arange(35.0), 4)).fit(cov_type="HC0")
    assert errors.stderr[0] == pytest.approx(centred.bse[0], rel=1e-3)


def test_a_least_median_is_determined():
    X, y = np.random.default_rng(0).normal(size=(2, 41))
    errors = aps.solve(lambda b: np.median((b[0] + b[1] * X + b[2] * X**2 - y) ** 2), np.zeros(3))
    assert np.isfinite(errors.uncertainty(resamples=20).stderr).all()
