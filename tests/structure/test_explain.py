"""What `explain` says, as text and typeset."""

import math
import pickle

import numpy as np
import pytest
from problems import sealed

import apsmodel as aps
from apsmodel import MCP, Box, Norm1, Problem, Prox, Residual, Smooth, SumSquares, Variable

rng = np.random.default_rng(0)
A, b, x0 = rng.normal(size=(40, 8)), rng.normal(size=40), np.ones(8)


def misfit(w):
    return (A @ w) ** 2 - b


def words(explanation):
    return " ".join(explanation.split())


def section(explanation, heading):
    return words(next(part for part in explanation.split("\n\n") if part.startswith(heading)))


def test_a_whole_explanation():
    x, lam = Variable(8), aps.Parameter(0.1)
    text = Problem(Norm1((A @ x) ** 2 - b) / 40 + lam * Norm1(x), [x >= -1], x0).explain()
    assert section(text, "Problem") == (
        "Problem minimise Norm1((A @ x)**2 - b) / 40 + lam * Norm1(x) over x (8 entries) subject to x >= -1"
    )
    assert "/ 40 a convex function of a smooth map: the map is linearised" in section(text, "Terms")
    assert "lam * Norm1(x) convex: kept exact" in section(text, "Terms")
    assert "x >= -1 convex: kept exact" in section(text, "Constraints")
    assert "Also valid: proximal-point" in section(text, "Form: prox-linear")
    model = section(text, "Subproblem")
    assert "Norm1(c(xₖ) + ∇c(xₖ)(x - xₖ)) / 40 + lam * Norm1(x) + ‖x - xₖ‖² / (2γ)" in model
    assert "c(x) = (A @ x)**2 - b" in model
    assert "traced" in section(text, "Derivatives")
    assert "bounded below" in section(text, "Guarantee") and "kink" not in text


def test_the_subproblem_follows_the_form():
    x = Variable(8)
    problem = Problem(SumSquares(A @ x - b) + Norm1(x))
    assert "g(xₖ) + ∇g(xₖ)ᵀ(x - xₖ) + Norm1(x)" in section(problem.explain(), "Subproblem")
    assert "is a global minimum" in words(problem.explain())
    chosen = problem.explain(method="proximal-point", subsolver="cvxpy")
    assert "SumSquares(A @ x - b) + Norm1(x) + ‖" in section(chosen, "Subproblem")
    assert "prox-gradient (the default)" in section(chosen, "Form: proximal-point")
    assert "Subsolver: cvxpy" in chosen


@pytest.mark.parametrize(
    ("objective", "source"),
    [
        (Norm1(Residual(misfit)), "traced"),
        (lambda w: np.abs(misfit(w)).sum(), "traced"),
        (Norm1(Residual(misfit, jac=lambda w: 2 * (A @ w)[:, None] * A)), "user"),
        (Smooth(lambda w: w @ w, grad=lambda w: 2 * w), "user"),
        (Norm1(Residual(sealed(misfit))), "finite differences"),
        (lambda w: math.cos(w[0]), "traced"),
    ],
)
def test_the_source_of_derivatives(objective, source):
    text = words(Problem(objective, x0=x0).explain())
    text = text.replace("could not be traced", "").replace("cannot be traced", "")
    assert [word for word in ("traced", "user", "finite differences") if word in text] == [source]


def test_each_function_has_its_own_name_and_source():
    def budget(w):
        return w.sum() - 1 + 0 * int(w[0])

    text = Problem(SumSquares(Residual(misfit)), [Residual(budget) == 0, Box(0, 1)], x0).explain()
    assert "misfit exact: traced to (A @ w)**2 - b budget finite differences" in section(text, "Derivatives")
    assert "budget(w) == 0 nonlinear: an exact penalty" in section(text, "Constraints")
    assert "μ * Norm1(budget(wₖ) + ∇budget(wₖ)(w - wₖ))" in section(text, "Subproblem")
    assert "Gauss–Newton" in text


@pytest.mark.parametrize(
    "distance", [np.linalg.norm, lambda v: np.sqrt(np.sum(v**2)), lambda v: np.hypot(*v), lambda v: abs(v[0])]
)
def test_a_kink_inside_a_residual_is_noted(distance):
    assert "has a kink" in Problem(Norm1(Residual(lambda x: distance(x - 1) - 2)), x0=[0, 0]).explain()


def test_what_is_outside_the_guarantee():
    x = Variable(8)
    sparse = words(Problem(SumSquares(A @ x - b), [aps.Sparse(x, k=2)]).explain())
    assert "Sparse(x, k=2) is not weakly convex" in sparse and "outside the guarantee" in sparse
    inside = words(Problem(SumSquares(A @ x - b) + MCP(x, lam=1)).explain())
    assert "a weakly convex penalty" in inside and "outside the guarantee" not in inside


def test_the_users_own_prox():
    h = Prox(lambda x: abs(x).sum(), prox=lambda v, gamma: np.sign(v) * np.maximum(abs(v) - gamma, 0))
    text = words(Problem(Smooth(lambda x: np.cos(x).sum()) + h, x0=x0).explain())
    assert "h(x) known by the prox that you gave" in text and "h(x) is weakly convex" in text


def test_new_symbols_avoid_the_users_names():
    x, c = Variable((4, 2)), Variable((2, 5))
    model = section(Problem(Norm1(x @ c - 1)).explain(), "Subproblem")
    assert "z = (x, c)" in model and "c2(z) = x @ c - 1" in model


def test_a_large_problem_gets_a_short_explanation():
    x = Variable(300)
    terms = sum(aps.Norm2(x[i : i + 2] ** 2 - i) for i in range(100))
    text = Problem(terms, [x[i] >= -i for i in range(100)], np.ones(300)).explain()
    assert len(text.splitlines()) < 100 and "more" in text


def test_it_is_text_that_a_notebook_typesets():
    theta, my_bound = Variable(8), np.zeros(8)
    nest = np.maximum(Norm1(theta**2 - 1), np.exp(theta[0]))
    text = Problem(nest + Smooth(lambda v: math.cos(v[0])), [theta >= my_bound], x0).explain()
    assert isinstance(text, str) and repr(text) == text and "\0" not in text and "$" not in text
    assert pickle.loads(pickle.dumps(text))._repr_markdown_() == text._repr_markdown_()
    for typeset in (text._repr_markdown_(), text._repr_latex_()):
        assert r"\theta" in typeset and r"\nabla" in typeset and r"my\_bound" in typeset
        assert typeset.count("$") % 2 == 0 and typeset.count("{") == typeset.count("}")
        assert typeset.count(r"\left") == typeset.count(r"\right")


def test_an_expectation_is_shown_for_any_size_of_batch():
    def loss(x, batch):
        return np.abs(batch["rows"] @ np.asarray(x) - 1).mean()

    stream = aps.Expectation(loss, lambda rng, size: {"rows": rng.normal(size=(size, 8))})
    text = Problem(stream + Norm1(), x0=x0).explain()
    assert "E[Norm1(rows @ x - 1) / size] convex" in section(text, "Terms")
    assert "high probability" in section(text, "Guarantee")


def test_data_is_named_through_a_function_that_is_called():
    times, heights = np.linspace(0, 1, 40), np.ones(40)

    def misfit(p):
        return np.exp(p[0] * times) - heights

    assert "exp(p[0] * times) - heights" in aps.Problem(lambda p: np.abs(misfit(p)).sum(), x0=[1.0]).explain()
