"""Sampled solves: the paper's method, the growing batch, and streams."""

import collections
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.linear_model import LogisticRegression

import apsmodel as aps
from apsmodel import APS, Expectation, Norm1, SumSquares
from apsmodel.tracing.tracer import Tracer

pytestmark = pytest.mark.filterwarnings("ignore::apsmodel.ConvergenceWarning")

rng = np.random.default_rng(0)
A = rng.standard_normal((400, 10))
signal = rng.standard_normal(10) / np.sqrt(10)
b = np.where(np.arange(400) < 20, 25 * rng.random(400), (A @ signal) ** 2)
x0 = signal + 0.05 * rng.standard_normal(10)
phase = aps.Problem(lambda x: np.abs((A @ x) ** 2 - b).mean(), x0=x0)
truth = np.array([1.0, -2.0, 0.5, 3.0, -1.0])


def stream(rng, size):
    X = rng.standard_normal((size, 5))
    return X, X @ truth + rng.standard_t(2.5, size)


def absolute(x, batch):
    X, y = batch
    return np.abs(X @ x - y).mean()


def squared(x, batch):
    return np.mean((batch[0] @ x - batch[1]) ** 2)


def relative_error(x):
    return np.linalg.norm(x - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("form", ["proximal-point", "prox-linear", "prox-gradient"])
def test_the_run_is_a_plain_transcription_of_the_paper(form):
    batches = []

    def sampler(rng, size):
        rows = rng.integers(400, size=size)
        batches.append((A[rows], np.minimum(b[rows], 3)))
        return batches[-1]

    def loss(x, batch):
        return np.mean(((batch[0] @ x) ** 2 - batch[1]) ** 2)

    def slope(x, y, X, t):
        at = y if form == "proximal-point" else x
        c, J = (X @ at) ** 2 - t, 2 * (X @ at)[:, None] * X
        return 2 * J.T @ (c + J @ (y - x) if form == "prox-linear" else c) / len(t)

    problem = aps.Problem(Expectation(loss, sampler), [aps.Box(-0.5, 0.5)], x0=np.clip(x0, -0.5, 0.5))
    rule = APS(0.01, sigma=0.3, beta_inc=4, beta_dec=0.5, eps_rej=0.3, eps_f=1e-3)
    options = {"subsolver": "subgradient", "inner_steps": 6, "batch_size": 32, "tol": 0, "max_iter": 25}
    result = problem.solve(method=form, rule=rule, seed=1, **options)

    drawn, x, gamma, seen = iter(batches[-25 * 7 :]), np.clip(x0, -0.5, 0.5), 0.01, []
    for _ in range(25):
        ys = [x]
        for t in range(6):
            g = slope(x, ys[-1], *next(drawn)) + (ys[-1] - x) / gamma
            ys.append(np.clip(ys[-1] - 2 * gamma / (t + 2) * g, -0.5, 0.5))
        y, fresh = np.average(ys, axis=0, weights=range(1, 8)), next(drawn)
        d, decrease = np.linalg.norm(x - y) / gamma, loss(x, fresh) - loss(y, fresh)
        accepted = decrease >= 0.15 * gamma * d**2 - 1e-3 and d >= 0.3
        x = y if accepted else x
        seen.append((gamma, accepted, decrease, d, loss(x, fresh)))
        gamma *= 4 if accepted else 0.5
    columns = [result.history[name] for name in ("gamma", "accepted", "decrease", "d_norm", "fun")]
    np.testing.assert_allclose(np.transpose(columns), seen, rtol=1e-7, atol=1e-12)
    np.testing.assert_allclose(result.x, x)
    assert 0 < result.history["accepted"].mean() < 1
    assert set(np.diff(result.history["samples"])) == {7 * 32}
    assert result.counts["samples"] == result.history["samples"][-1]


@pytest.mark.parametrize("form", ["proximal-point", "prox-linear"])
@pytest.mark.parametrize(("subsolver", "error"), [("auto", 1e-10), ("subgradient", 1e-3)])
def test_sampled_phase_retrieval(form, subsolver, error):
    result = phase.solve(method=form, subsolver=subsolver, batch_size=64, seed=0, max_iter=30)
    assert np.linalg.norm(result.x - signal) < error
    assert result.fun == pytest.approx(phase.value(result.x))
    assert not result.success


def test_aps_ends_far_below_the_fixed_safe_step_from_any_gamma0():
    options = {"method": "proximal-point", "subsolver": "subgradient", "batch_size": 128, "tol": 0}
    safe = 400 / (4 * np.linalg.norm(A, 2) ** 2)
    rules = [aps.Fixed(safe), *(APS(gamma0, eps_rej=1e-10) for gamma0 in (1e-3, 1, 1e3))]
    fixed, *errors = (
        np.linalg.norm(phase.solve(rule=rule, max_iter=60, seed=0, **options).x - signal) for rule in rules
    )
    assert max(errors) < fixed / 20


def test_a_seed_reproduces_a_run_and_the_global_generator_is_untouched():
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    for problem in (phase, aps.Problem(Expectation(absolute, stream), x0=np.zeros(5))):
        seeds = (3, 3, np.random.default_rng(3), 4)
        runs = [problem.solve(batch_size=32, max_iter=5, seed=seed).history["d_norm"] for seed in seeds]
        assert [np.array_equal(runs[0], other) for other in runs] == [True, True, True, False]
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


@pytest.mark.parametrize("batch_size", [400, 10**6, "auto"])
def test_a_batch_as_large_as_the_data_is_the_full_batch(batch_size):
    result = phase.solve(batch_size=batch_size)
    assert result.success
    np.testing.assert_allclose(result.x, phase.solve().x, atol=1e-12)


@pytest.mark.parametrize(("form", "share"), [("proximal-point", 4), ("prox-linear", 12)])
def test_eps_rej_follows_from_tol(form, share):
    options = {"method": form, "batch_size": 64, "max_iter": 12, "seed": 0, "subsolver": "subgradient"}
    implied = phase.solve(tol=0.05 * share, rule=APS(), **options).history
    stated = phase.solve(rule=APS(eps_rej=0.05), **options).history
    unguarded = phase.solve(rule=APS(), **options).history
    assert list(implied["gamma"]) == list(stated["gamma"]) != list(unguarded["gamma"])


def test_auto_solves_noisy_logistic_regression():
    X = np.random.default_rng(1).standard_normal((100_000, 30))
    y = np.sign(X @ np.linspace(-0.5, 0.5, 30) + np.random.default_rng(2).logistic(size=100_000))
    problem = aps.Problem(lambda w: np.logaddexp(0, -y * (X @ w)).mean(), x0=np.zeros(30))
    best = problem.value(LogisticRegression(C=1e12, fit_intercept=False, tol=1e-10).fit(X, y).coef_[0])
    states = []
    result = problem.solve(batch_size="auto", seed=0, callback=states.append)
    assert result.success
    assert result.fun <= best + 1e-10
    last_sampled = np.flatnonzero(np.diff(result.history["samples"]) < 100_000)[-1] + 1
    assert problem.value(states[last_sampled].x) < best + 2e-3

    with pytest.warns(aps.ConvergenceWarning, match="larger batch_size"):
        assert problem.solve(batch_size=64, seed=0).status == "stalled"


def test_auto_recovers_an_l1_regression_from_a_heavy_tailed_stream():
    with pytest.warns(aps.ConvergenceWarning, match="noise"):
        result = aps.solve(Expectation(absolute, stream), np.zeros(5), seed=0)
    assert result.status == "stalled"
    assert relative_error(result.x) < 0.01


def test_noise_is_never_reported_as_convergence():
    result = aps.solve(Expectation(squared, stream), np.zeros(5), seed=0, tol=10.0)
    assert not result.success


def test_a_badly_scaled_stream():
    scales = np.logspace(0, 2, 5)
    loss = Expectation(lambda x, batch: squared(x * scales, batch), stream)
    assert relative_error(aps.solve(loss, np.zeros(5), seed=0).x * scales) < 0.02


@pytest.mark.parametrize("options", [{}, {"subsolver": "subgradient", "inner_steps": 5}])
@pytest.mark.parametrize("order", ["C", "F"])
def test_an_iteration_on_mapped_data_touches_only_its_batch(tmp_path, order, options):
    table = np.random.default_rng(0).standard_normal((200_000, 4))
    np.save(tmp_path / "table.npy", np.asarray(table, order=order))
    mapped = np.load(tmp_path / "table.npy", mmap_mode="r")
    peaks = []

    def watch(state):
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.start()

    try:
        loss = lambda x: np.abs(mapped[:, :3] @ x - mapped[:, 3]).mean()  # noqa: E731
        aps.solve(loss, np.ones(3), batch_size=50, max_iter=10, callback=watch, **options)
    finally:
        tracemalloc.stop()
    assert 0 < peaks[-1] < 8 * 200_000 / 2  # less than half of one column


@pytest.mark.parametrize("subsolver", ["auto", "subgradient"])
@pytest.mark.parametrize("kind", ["bound", "polyhedron", "nonlinear"])
def test_constraints_hold_under_sampling(kind, subsolver):
    X, y = stream(np.random.default_rng(0), 3000)
    x = aps.Variable(5)
    constraint = {"bound": x >= 0, "polyhedron": X[:2] @ x <= -1, "nonlinear": x @ x == 4}[kind]
    problem = aps.Problem(aps.Huber(X @ x - y) / 3000 + 0.01 * Norm1(x), [constraint], x0=np.ones(5))
    steps = {"inner_steps": 10} if subsolver == "subgradient" else {}
    result = problem.solve(batch_size=256, subsolver=subsolver, seed=0, max_iter=120, **steps)
    assert result.violation < (1e-2 if kind == "nonlinear" else 1e-7)
    assert result.fun == pytest.approx(problem.solve().fun, rel=0.02)


Pair = collections.namedtuple("Pair", "X y")
SPELLINGS = {
    "array": (lambda x, T: absolute(x, (T[:, :5], T[:, 5])), np.column_stack, "proximal-point"),
    "dict": (lambda x, d: absolute(x, (d["X"], d["y"])), lambda p: Pair(*p)._asdict(), "proximal-point"),
    "named tuple": (lambda x, p: Norm1(p.X @ x - p.y) / len(p.y), Pair._make, "proximal-point"),
    "sparse": (absolute, lambda p: (sp.csr_array(p[0]), p[1]), "proximal-point"),
    "weights": (lambda x, p: np.mean(p[0][:, 0] ** 2 * abs(p[0] @ x - p[1])), tuple, "proximal-point"),
    "smooth": (squared, tuple, "prox-gradient"),
    "branching": (lambda x, p: absolute(x, p) if x[0] < 99 else 0.0, tuple, "prox-linear"),
    "objects": (lambda x, p: absolute(x, p[1]), lambda p: ("text", p), "prox-gradient"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_batches_of_every_kind(name):
    loss, pack, form = SPELLINGS[name]
    problem = aps.Problem(Expectation(loss, lambda rng, size: pack(stream(rng, size))), x0=np.zeros(5))
    assert problem.form == form
    assert relative_error(problem.solve(batch_size=1000, max_iter=25, seed=0).x) < 0.08
    assert "drawn from its sampler" in " ".join(problem.explain().split())


def test_a_loss_is_traced_once_for_each_batch_size(monkeypatch):
    sizes, apply = [], Tracer.apply

    def counted(self, function, args, *rest):
        sizes.append(function.size)
        return apply(self, function, args, *rest)

    monkeypatch.setattr(Tracer, "apply", counted)
    aps.solve(Expectation(squared, stream), np.zeros(5), seed=0, max_iter=30)
    assert len(sizes) == len(set(sizes)) > 2


def test_a_sampler_may_refill_one_buffer():
    X, y = np.empty((1000, 5), np.float32), np.empty(1000)

    def refill(rng, size):
        X[:size], y[:size] = stream(rng, size)
        return X[:size], y[:size]

    runs = [
        aps.solve(
            Expectation(squared, sampler),
            np.zeros(5),
            method="prox-linear",
            batch_size=500,
            max_iter=9,
            seed=0,
        )
        for sampler in (refill, stream)
    ]
    np.testing.assert_allclose(runs[0].x, runs[1].x, atol=1e-5)


def test_a_gradient_of_your_own():
    def grad(x, batch):
        return np.sign(batch[0] @ x - batch[1]) @ batch[0] / len(batch[1])

    assert relative_error(aps.solve(Expectation(absolute, stream, grad), np.zeros(5), seed=0).x) < 0.01
    with pytest.raises(aps.ModelError, match="does not match"):
        aps.solve(Expectation(absolute, stream, lambda x, batch: -grad(x, batch)), np.zeros(5))


def test_an_expectation_of_several_variables_beside_a_regulariser():
    w, c = aps.Variable(5, "w"), aps.Variable(name="c")
    risk = Expectation(lambda w, c, batch: np.mean((batch[0] @ w + c - batch[1] - 2) ** 2), stream)(w, c)
    result = aps.solve(risk / 2 + 0.75 * Norm1(w), seed=0)
    # The features are white, so the minimiser is the truth, soft-thresholded.
    np.testing.assert_allclose(result[w], [0.25, -1.25, 0, 2.25, -0.25], atol=0.05)
    assert result[c] == pytest.approx(2, abs=0.05)


def test_a_stream_that_runs_out_keeps_its_last_point():
    supply = iter(range(30))
    result = aps.solve(Expectation(absolute, lambda rng, n: (next(supply), stream(rng, n))[1]), np.zeros(5))
    assert result.status == "stalled"
    assert "ran out" in result.message
    assert relative_error(result.x) < 0.5


def test_an_unbounded_stream():
    falling = Expectation(lambda x, batch: np.mean(batch @ x), lambda rng, n: 1 + rng.random((n, 2)))
    assert aps.solve(falling, np.zeros(2), seed=0).status == "unbounded"


risk = Expectation(absolute, stream)


@pytest.mark.parametrize(
    ("objective", "options", "message"),
    [
        (Expectation(lambda x, p: abs(p[0] @ x - p[1]), stream), {}, r"End it with \.mean\(\)"),
        (Expectation(absolute, lambda rng, n: None), {}, "returned None"),
        (Expectation(absolute, lambda rng, n: (np.ones((n, 5)), np.full(n, np.nan))), {}, "nan at entry"),
        (Expectation(absolute, lambda rng, n: stream(rng, rng.integers(9, 99))), {}, "same shapes"),
        (np.exp(Expectation(squared, stream)), {}, "biased"),
        (SumSquares(), {"constraints": [Expectation(squared, stream) <= 9]}, "cannot be a constraint"),
        (lambda x: risk(x) + x @ x, {}, "inside a function"),
        (risk, {"inner_steps": 5, "subsolver": "cvxpy"}, "Leave one of them out"),
    ],
)
def test_mistakes(objective, options, message):
    with pytest.raises(aps.ModelError, match=message):
        aps.solve(objective, np.zeros(5), seed=0, **options)


def test_an_expectation_has_no_moreau_gradient():
    with pytest.raises(aps.ModelError, match="no exact prox"):
        aps.Problem(risk, x0=np.zeros(5)).moreau_gradient(np.zeros(5), 0.1)
