"""`compare`, its table and its plots, against plain loops over `solve`."""

import csv
import sys
from dataclasses import dataclass

import matplotlib
import numpy as np
import pytest

import apsmodel as aps

matplotlib.use("Agg")
VARIANTS = {"APS": {}, "fixed": {"rule": aps.Fixed(0.02)}}


def signal(seed):
    return np.random.default_rng(seed).standard_normal(4)


def make_problem(seed):
    A = np.random.default_rng(seed + 100).standard_normal((30, 4))
    b = (A @ signal(seed)) ** 2
    return aps.Problem(lambda x: np.abs((A @ x) ** 2 - b).mean(), x0=signal(seed) + 0.3)


def error(x, seed):
    return np.linalg.norm(x - signal(seed))


@pytest.fixture(scope="module")
def study():
    return aps.compare(make_problem, VARIANTS, 5, error, max_iter=8, tol=0)


@pytest.fixture(autouse=True)
def close_figures():
    import matplotlib.pyplot as plt

    yield
    plt.close("all")


def test_records_and_curves_equal_plain_solves(study):
    assert [(r["variant"], r["seed"]) for r in study.records] == [(v, s) for v in VARIANTS for s in range(5)]
    for record in study.records:
        name, seed, seen = record["variant"], record["seed"], []
        result = make_problem(seed).solve(max_iter=8, tol=0, callback=seen.append, **VARIANTS[name])
        assert (record["fun"], record["status"], record["nit"]) == (result.fun, result.status, result.nit)
        assert record["metric"] == error(result.x, seed)
        np.testing.assert_array_equal(study.x(name, seed), result.x)
        expected = [error(x, seed) for x in [signal(seed) + 0.3, *(state.x for state in seen)]]
        np.testing.assert_array_equal(study.curves(name)[1][seed], expected)


def test_table_and_plot_show_the_quantiles(study):
    finals = [record["metric"] for record in study.records if record["variant"] == "fixed"]
    low, median, high = np.quantile(finals, [0.1, 0.5, 0.9])
    row = next(line for line in str(study).splitlines() if line.startswith("fixed"))
    assert f" {median:.3g} " in row and f"{low:.3g} to {high:.3g}" in row
    ax = study.plot()
    np.testing.assert_allclose(ax.lines[1].get_ydata(), np.median(study.curves("fixed")[1], axis=0))
    assert ax.get_yscale() == "log" and study.plot("time", "gap", ax=ax) is ax


def test_default_is_every_form_and_a_list_is_its_instances():
    study = aps.compare([make_problem(3), make_problem(4)])
    assert study.variants == make_problem(3).forms
    assert [r["seed"] for r in study.records] == [0, 1, 0, 1] and all(r["success"] for r in study.records)
    np.testing.assert_allclose(study.x("prox-linear", 1), signal(4), atol=1e-8)


def test_variants_and_starts_may_depend_on_the_seed():
    x = aps.Variable()
    variants = {"step": lambda seed: {"rule": aps.Fixed(0.1 * seed)}}
    study = aps.compare(aps.Smooth(x**2), variants, [1, 2], x0=lambda seed: 10.0 * seed, max_iter=1, tol=0)
    assert [study.x("step", seed) for seed in (1, 2)] == pytest.approx([8, 12])


def test_seeds_drive_the_sampling():
    rng = np.random.default_rng(0)
    A, b, x = rng.standard_normal((400, 3)), rng.standard_normal(400), aps.Variable(3)
    problem = aps.Problem(aps.SumSquares(A @ x - b) / 400, x0=np.ones(3))
    study = aps.compare(problem, {8: {"batch_size": 8}, 32: {"batch_size": 32}}, 2, max_iter=5, tol=0)
    np.testing.assert_array_equal(study.x(8, 1), problem.solve(batch_size=8, seed=1, max_iter=5, tol=0).x)
    assert not np.array_equal(study.x(8, 0), study.x(8, 1)) and "samples" in str(study)
    assert study.plot("samples").get_xlabel() == "samples"
    assert list(study.plot_sensitivity("batch_size").lines[0].get_xdata()) == [8, 32]


def test_a_failure_is_recorded_and_the_rest_go_on():
    def fragile(seed):
        return make_problem(seed) if seed != 1 else 1 / 0

    with pytest.warns(UserWarning, match="4 of 6 runs raised"):
        study = aps.compare(fragile, {"good": {}, "bad": {"method": "prox-gradient"}}, 3)
    assert [r["status"] for r in study.records] == ["converged", "error", "converged", *["error"] * 3]
    assert "2/3" in str(study) and "ZeroDivisionError" in str(study)
    study.plot()
    assert [line.get_ydata()[-1] for line in study.plot_profile().lines] == pytest.approx([2 / 3, 0])


def test_ctrl_c_keeps_the_finished_runs():
    def interrupt(x, seed):
        if seed == 2:
            raise KeyboardInterrupt
        return 0.0

    with pytest.warns(UserWarning, match="2 of its 4"):
        study = aps.compare(make_problem, {"APS": {}}, 4, interrupt)
    assert study.interrupted and [r["status"] for r in study.records] == ["converged"] * 2


def test_progress_and_several_starts(capsys):
    study = aps.compare(make_problem, {"one": {}, "three": {"starts": 3}}, metric=error, verbose=True)
    assert "[2/2] three, seed 0: converged" in capsys.readouterr().err
    one, three = study.records
    assert three["values"] > one["values"]


def test_sensitivity_has_a_curve_for_each_rule():
    grid = [1e-3, 1e-2, 1e-1]
    variants = {(rule.__name__, g): {"rule": rule(g)} for rule in (aps.APS, aps.Fixed) for g in grid}
    study = aps.compare(make_problem, variants | {"default": {}}, 3, error, max_iter=3, tol=0)
    lines = study.plot_sensitivity().lines
    assert [line.get_label() for line in lines] == ["APS (accelerated)", "Fixed", "default (accelerated)"]
    finals = np.reshape([record["metric"] for record in study.records], (7, 3))
    np.testing.assert_allclose(lines[1].get_xydata(), np.c_[grid, np.median(finals[3:6], axis=1)])
    with pytest.raises(aps.ModelError, match="gamma0"):
        study.plot_sensitivity("gama")


def test_profile_is_the_share_within_a_factor():
    x = aps.Variable()
    variants = {g: {"rule": aps.Fixed(g)} for g in (0.25, 0.375)}  # x shrinks by 2 or by 4 in each step
    study = aps.compare(aps.Smooth(x**2), variants, 2, lambda x, seed: abs(x), x0=1.0, max_iter=9, tol=0)
    slow, fast = study.plot_profile("iterations", target=1 / 16).lines
    assert slow.get_xydata().tolist() == [[1, 0], [2, 1], [4, 1]] and fast.get_ydata().min() == 1


def test_result_plot_marks_each_step():
    result = make_problem(0).solve(rule=aps.APS(1e3), accelerate=False)
    _, bottom = result.plot()
    accepted, gamma = result.history["accepted"], result.history["gamma"]
    np.testing.assert_array_equal(bottom.lines[1].get_ydata(), gamma[accepted])
    np.testing.assert_array_equal(bottom.lines[2].get_ydata(), gamma[~accepted])


def test_a_missing_matplotlib_says_how_to_install_it(study, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    for plot in (study.plot, make_problem(0).solve().plot):
        with pytest.raises(ImportError, match="pip install"):
            plot()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"variants": {"a": {"max_itr": 3}}}, "variant 'a'.*max_iter"),
        ({"variants": {"a": aps.Fixed(1)}}, "dict of options"),
        ({"variants": [{}]}, "dict of names"),
        ({"seeds": []}, "seeds"),
        ({"seeds": [0.5]}, "seeds"),
        ({"seed": 1}, "seeds="),
        ({"executor": 4}, "Dask"),
        ({"metric": "error"}, "metric"),
        ({"metric": lambda x: 0}, "two arguments"),
        ({"problem": lambda x: x**2}, "needs a Problem"),
    ],
)
def test_mistakes_are_refused_before_any_run(arguments, message):
    with pytest.raises(aps.ModelError, match=message):
        aps.compare(**{"problem": make_problem} | arguments)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_acceleration_is_shown_wherever_it_was_used(study):
    assert [record["accelerated"] for record in study.records] == [True] * 5 + [False] * 5
    assert [line.split()[:2] for line in str(study).splitlines()[1:3]] == [["APS", "yes"], ["fixed", "no"]]
    assert legend(study.plot()) == legend(study.plot_profile()) == ["APS (accelerated)", "fixed"]
    plain = [{"accelerate": False}, {"batch_size": 8}, {"inner_steps": 5}, {"momentum": 0.5}]
    others = aps.compare(make_problem, dict(enumerate(plain)), max_iter=2, tol=0)
    assert "accelerat" not in str(others) and not any(record["accelerated"] for record in others.records)


@pytest.mark.parametrize("options", [{"batch_size": 4, "inner_steps": 1}, {"inner_steps": 1}])
def test_a_run_that_diverged_shows_its_end(options):
    variants = {gamma: {"rule": aps.Fixed(gamma), **options} for gamma in (0.01, 10.0)}
    study = aps.compare(make_problem, variants, 2, error, max_iter=30, tol=0)
    assert [record["status"] for record in study.records] == ["max_iter"] * 2 + ["diverged"] * 2
    record = study.records[2]
    assert record["metric"] == study.history(10.0)["metric"][-1] == error(study.x(10.0), 0) > 1e6
    assert record["fun"] == pytest.approx(make_problem(0).value(study.x(10.0)))
    assert "10: 2 diverged" in str(study) and legend(study.plot()) == ["0.01", "10 (diverged)"]
    assert "diverged" in legend(study.plot_sensitivity())


def test_a_maximisation_keeps_its_sign():
    problem = aps.Problem(aps.Maximize(lambda x: 5 - x**2), x0=2.0)
    study = aps.compare(problem, {"APS": {}, "slow": {"rule": aps.Fixed(0.25), "max_iter": 1}})
    assert [record["fun"] for record in study.records] == pytest.approx([5, 4])
    assert study.curves("slow", y="gap")[1][0] == pytest.approx([4, 1])


def test_sensitivity_draws_the_cost_of_a_target():
    x = aps.Variable()
    variants = {g: {"rule": aps.Fixed(g)} for g in (0.001, 0.25, 0.375)}  # x shrinks by 2 or by 4
    study = aps.compare(aps.Smooth(x**2), variants, 1, lambda x, seed: abs(x), x0=1.0, max_iter=9, tol=0)
    ax = study.plot_sensitivity(target=1 / 16)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [np.nan, 4, 2])
    assert "not reached" in legend(ax) and ax.get_ylabel().startswith("iterations")


def test_plots_select_variants_and_tell_twenty_apart():
    variants = {f"_{k}$^$": {"rule": aps.Fixed(k / 50)} for k in range(1, 21)}
    study = aps.compare(aps.Problem(lambda x: x**2, x0=1.0), variants, max_iter=2, tol=0)
    ax = study.plot()
    ax.figure.canvas.draw()
    assert len({(line.get_color(), line.get_linestyle()) for line in ax.lines}) == len(legend(ax)) == 20
    assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())
    assert len(study.plot(variants=study.variants[3:5]).lines) == 2
    assert len(study.plot_profile(variants=study.variants[0]).lines) == 1
    with pytest.raises(aps.ModelError, match="no variant 'b'"):
        study.plot_sensitivity(variants=["b"])


def test_names_stay_text_in_csv_and_latex(tmp_path):
    names = ["=1+1", "007", 'a,"b"', r"[x]_1 & 5% \input{y}", "γ₀ ≤ 1"]
    study = aps.compare(aps.Problem(lambda x: x**2 + 1e-9, x0=1.0), {name: {} for name in names})
    study.to_csv(tmp_path / "table.csv")
    with open(tmp_path / "table.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file, quoting=csv.QUOTE_NONNUMERIC))
    assert [row["variant"] for row in rows] == ["'=1+1", *names[1:]]
    assert [row["fun"] for row in rows] == [record["fun"] for record in study.records]
    latex = study.to_latex(tmp_path / "table.tex")
    assert latex.isascii() and latex == (tmp_path / "table.tex").read_text()
    assert r"{[}x]\_1 \& 5\% \textbackslash{}input\{y\} & yes & 1/1 & $1 \times 10^{-9}$" in latex
    assert r"$\gamma$\textsubscript{0} $\le$ 1 &" in latex


def test_a_long_run_on_single_rows_is_measured_now_and_then():
    options, seen = {"rule": aps.Fixed(0.002), "batch_size": 1, "tol": 0, "max_iter": 600}, []
    calls = []
    study = aps.compare(make_problem, {"a": options}, metric=lambda x, seed: calls.append(0) or error(x, 0))
    make_problem(0).solve(seed=0, callback=seen.append, **options)
    metric, true = study.history("a")["metric"], np.array([error(state.x, 0) for state in seen])
    changed = np.diff(metric, prepend=0) != 0
    assert len(calls) < 150 and changed[:18].all() and changed[-1]
    np.testing.assert_array_equal(metric[changed], true[changed])


@dataclass(frozen=True)
class Cautious:
    gamma0: float = 1.0

    def accepts(self, gamma, d_norm, decrease):
        return decrease > 0

    def next_gamma(self, k, gamma, accepted):
        return gamma * (1.5 if accepted else 0.25)


def test_a_users_rule_sets_every_step():
    study = aps.compare(make_problem, {"mine": {"rule": Cautious(50.0)}})
    history = study.history("mine")
    factors = np.where(history["accepted"], 1.5, 0.25)[:-1]
    np.testing.assert_allclose(history["gamma"], 50 * np.cumprod([1, *factors]))
    assert study.records[0]["success"]
