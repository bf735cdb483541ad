"""The subgradient and truncated models, momentum, budgets and single rows, against plain NumPy loops."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import minimize

import apsmodel as aps
from apsmodel.oracles import one_row

pytestmark = pytest.mark.filterwarnings("ignore::apsmodel.ConvergenceWarning")

rng = np.random.default_rng(0)
A, B = rng.standard_normal((2, 40, 4))
signal = rng.standard_normal(4)
b, labels, t = (A @ signal) ** 2, np.sign(A @ signal + rng.standard_normal(40)), np.linspace(0, 2, 40)
x0 = signal + 0.3
phase = aps.Problem(lambda x: np.abs((A @ x) ** 2 - b).mean(), x0=x0)
MODELS = ["subgradient", "truncated", "prox-linear", "proximal-point"]


def path(problem, **options):
    states = []
    problem.solve(tol=0, seed=0, callback=states.append, **options)
    return np.array([state.x for state in states])


def row_step(method, a, b, x, gamma):
    """The closed forms of Davis and Drusvyatskiy (2019), section 5.1, and Polyak's step."""
    z, n = a @ x, a @ a
    c, g = z * z - b, 2 * z * a
    if method == "proximal-point":
        moves = [2 * gamma * z / (2 * gamma * n + s) for s in (1, -1)] + [
            (z + s * b**0.5) / n for s in (1, -1)
        ]
        return x - a * min(moves, key=lambda m: abs((z - m * n) ** 2 - b) + m * m * n / (2 * gamma))
    return x - (gamma if method == "subgradient" else min(gamma, abs(c) / (g @ g))) * np.sign(c) * g


@pytest.mark.parametrize("method", MODELS)
@pytest.mark.parametrize(("gamma", "momentum"), [(0.01, 0.0), (0.004, 0.5), (3.0, 0.0)])
def test_single_rows_follow_the_published_closed_forms(method, gamma, momentum):
    xs = [x0, x0]
    for k, i in enumerate(np.random.default_rng(0).integers(40, size=25)):
        xs.append(row_step(method, A[i], b[i], xs[-1] + momentum * (xs[-1] - xs[-2]), gamma * 0.9**k))
    rule = aps.Geometric(gamma, 0.9)
    ours = path(phase, method=method, rule=rule, momentum=momentum, batch_size=1, max_iter=25)
    np.testing.assert_allclose(ours, xs[2:], rtol=1e-8)


LOSSES = {
    "blind deconvolution": lambda x: np.abs((A[:, :2] @ x[:2]) * (B[:, :2] @ x[2:]) - labels).mean(),
    "quartic": lambda x: (((A @ x + 1) ** 2 - b) ** 2).sum() / 400,
    "sparse, with a lasso": lambda x: (
        np.abs(sp.csr_array(A * (A > 0)) @ x - b).mean() + 0.1 * np.abs(x).sum()
    ),
    "logistic ridge": lambda x: np.logaddexp(0, -labels * (A @ x[:4])).mean() + 0.1 * (x**2).sum() + 3,
    "hinge in a box": aps.Hinge(labels * (A @ aps.Variable(4))) / 40,
    "curve": lambda p: aps.Huber(p[0] * np.exp(-p[1] * t) + p[2] * p[3] - np.cos(t)),
    "cauchy": lambda x: (t + 1) @ np.log1p((A @ x - b) ** 2) / 40,
}


@pytest.mark.parametrize("name", LOSSES)
def test_single_rows_take_the_steps_that_the_graph_does(name, monkeypatch):
    problem = aps.Problem(LOSSES[name], x0=np.clip(x0, -1, 1), bounds=(-1, 1) if "box" in name else None)
    runs = [
        {"method": method, "rule": rule, "batch_size": 1, "max_iter": 6}
        for method in [*MODELS[:2], *problem.forms]
        for rule in (aps.Fixed(0.02), aps.APS(0.02))
    ]
    built, row_step = [], one_row.RowStep
    monkeypatch.setattr(one_row, "RowStep", lambda *args: built.append(row_step(*args)) or built[-1])
    quick = [path(problem, **options) for options in runs]
    assert len(built) >= len(runs) - 2  # only a proximal point may lack a closed form
    monkeypatch.setattr("apsmodel.solving.runner.sampled_oracle", one_row.SampledOracle)
    for options, found in zip(runs, quick, strict=True):
        np.testing.assert_allclose(found, path(problem, **options), atol=1e-6, err_msg=str(options))


def test_the_regulariser_is_kept_by_its_prox():
    problem = aps.Problem(lambda x: np.abs(A @ x - b).mean() + 0.5 * np.abs(x).sum(), x0=x0)
    loss, g = np.abs(A @ x0 - b).mean(), np.sign(A @ x0 - b) @ A / 40
    v = x0 - 2 * g
    found = path(problem, method="subgradient", rule=aps.Fixed(2.0), max_iter=1)[0]
    np.testing.assert_allclose(found, np.sign(v) * np.maximum(np.abs(v) - 1, 0))

    def model(z):
        return max(loss + g @ (z - x0), 0) + 0.01 * np.abs(z).sum() + (z - x0) @ (z - x0) / 200

    problem = aps.Problem(lambda x: np.abs(A @ x - b).mean() + 0.01 * np.abs(x).sum() - 7, x0=x0)
    found = path(problem, method="truncated", rule=aps.Fixed(100.0), max_iter=1)[0]
    assert loss + g @ (found - x0) == pytest.approx(0, abs=1e-9)
    assert model(found) <= minimize(model, found + 0.01, method="Nelder-Mead").fun + 1e-9


def test_polyaks_step_converges_on_a_sharp_problem_and_a_black_box():
    result = phase.solve(method="truncated", rule=aps.Fixed(1e6))
    assert result.success and result.form == "truncated"
    np.testing.assert_allclose(result.x, signal, atol=1e-10)
    box = aps.WeaklyConvex(lambda x: np.abs(A @ x - b).sum(), lambda x: np.sign(A @ x - b) @ A)
    found = path(aps.Problem(box, x0=x0), method="subgradient", rule=aps.Fixed(0.1), max_iter=1)[0]
    np.testing.assert_allclose(found, x0 - 0.1 * np.sign(A @ x0 - b) @ A)


def test_a_one_sided_model_that_jams_on_a_kink_is_no_success():
    problem = aps.Problem(lambda x: np.abs(A @ x - b).mean(), x0=x0)
    result = problem.solve(method="subgradient")
    assert not result.success or result.fun == pytest.approx(problem.solve().fun)


def test_momentum_is_nesterovs_and_speeds_up_aps():
    scales = np.array([1.0, 0.3, 0.1, 0.03])
    problem, xs = aps.Problem(lambda x: np.sum((scales * x) ** 2) / 2, x0=x0), [x0, x0]
    for _ in range(10):
        xs.append((xs[-1] + 0.9 * (xs[-1] - xs[-2])) * (1 - scales**2))
    options = {"method": "prox-gradient", "accelerate": False}
    np.testing.assert_allclose(path(problem, rule=aps.Fixed(1), momentum=0.9, max_iter=10, **options), xs[2:])
    plain, quick = (problem.solve(momentum=beta, max_iter=150, tol=0, **options).fun for beta in (0, 0.9))
    assert quick < 0.9 * plain
    assert aps.solve(lambda x: np.sum((x - 3) ** 2), [0.0], bounds=(0, 1), momentum=0.5).success


@pytest.mark.parametrize(
    ("options", "each"),
    [
        ({"batch_size": 1, "rule": aps.Fixed(0.01)}, 1),
        ({"batch_size": 1}, 2),
        ({"batch_size": 7, "method": "truncated"}, 14),
        ({"batch_size": 7, "rule": aps.Diminishing(0.01), "inner_steps": 3}, 21),
        ({"batch_size": 7, "inner_steps": 3}, 28),
        ({"rule": aps.Fixed(0.01), "inner_steps": 3}, 120),
        ({"batch_size": 2, "inner_steps": 1000}, 2002),
    ],
)
def test_every_variant_gets_the_same_budget(options, each):
    result = phase.solve(max_samples=1100, tol=0, seed=0, **options)
    assert (result.status, result.nit) == ("max_iter", 1100 // each) and "max_samples" in result.message
    assert result.counts["samples"] == each * result.nit == result.history["samples"][-1:].sum()


def test_a_growing_batch_keeps_to_the_budget():
    risk = aps.Expectation(lambda x, z: np.mean((x - z) ** 2), lambda rng, n: rng.standard_normal(n))
    result = aps.solve(risk, 5.0, max_samples=20_000, seed=0)
    assert result.status == "max_iter" and 10_000 < result.counts["samples"] <= 20_000


class Gradient:
    """The linear model of a mean of squares, on the rows or the samples given."""

    def value(self, x, z, batch):
        X, y = (A[batch], b[batch]) if isinstance(batch, np.ndarray) else batch
        return np.mean((X @ x - y) ** 2) + 2 * (X @ x - y) @ X @ (z - x) / len(y)

    def step(self, x, gamma, batch):
        return x - gamma * np.array(
            [self.value(x, x + e, batch) - self.value(x, x, batch) for e in np.eye(4)]
        )


@pytest.mark.parametrize(("stream", "batch_size"), [(False, 1), (False, 8), (False, None), (True, 8)])
def test_a_users_model_takes_the_batch(stream, batch_size):
    def loss(x, batch=(A, b)):
        return np.mean((batch[0] @ x - batch[1]) ** 2)

    risk = aps.Expectation(loss, lambda rng, n: (A[i := rng.integers(40, size=n)], b[i])) if stream else loss
    options = {"rule": aps.APS(0.05), "batch_size": batch_size, "max_iter": 8}
    mine, built_in = (
        path(aps.Problem(risk, x0=x0), method=m, **options) for m in (Gradient(), "subgradient")
    )
    np.testing.assert_allclose(mine, built_in, atol=1e-10)


@pytest.mark.parametrize(
    ("objective", "options", "message"),
    [
        (lambda x: np.sum(x**4 - x), {"method": "truncated"}, "lower bound"),
        (phase, {"method": "subgradient", "inner_steps": 5}, "no inner_steps"),
        (phase, {"momentum": 1.0}, "below 1"),
        (lambda x: x @ x, {"max_samples": 100}, "rows of data"),
    ],
)
def test_mistakes_with_methods(objective, options, message):
    with pytest.raises(aps.ModelError, match=message):
        aps.solve(objective, x0, **options)
