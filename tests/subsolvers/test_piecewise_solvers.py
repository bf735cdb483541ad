"""The interior-point, active-set and CVXPY subsolvers, against formulations written out by hand."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from apsmodel import atoms
from apsmodel.errors import InfeasibleError, SubsolverError
from apsmodel.linalg import linear
from apsmodel.linalg.linear import Operator, RowScaled, Selection
from apsmodel.subsolvers import cone_program
from apsmodel.subsolvers.active_set import ActiveSet
from apsmodel.subsolvers.conic import Cvxpy
from apsmodel.subsolvers.interior_point import InteriorPoint
from apsmodel.subsolvers.subproblem import Accuracy, Subproblem, Term

pytestmark = pytest.mark.filterwarnings("error")

PIECEWISE = [InteriorPoint, ActiveSet]
SOLVERS = [*PIECEWISE, Cvxpy]
EXACT = Accuracy()


def cvar(z):
    t = cp.Variable()
    return t + cp.sum(cp.pos(z - t)) / (0.3 * z.size)


# Each entry is the atom with its argument in units of k, its degree in k, and the same by hand at k = 1.
LOSSES = {
    "l1": (lambda k: atoms.Norm1(), 1, lambda z: cp.sum(cp.abs(z))),
    "linf": (lambda k: atoms.NormInf(), 1, lambda z: cp.max(cp.abs(z))),
    "max": (lambda k: atoms.Max(), 1, cp.max),
    "quantile": (lambda k: atoms.Quantile(tau=0.2), 1, lambda z: cp.sum(cp.maximum(0.2 * z, -0.8 * z))),
    "positive": (lambda k: atoms.Quantile(tau=1), 1, lambda z: cp.sum(cp.pos(z))),
    "huber": (lambda k: atoms.Huber(delta=0.5 * k), 2, lambda z: cp.sum(cp.huber(z, 0.5)) / 2),
    "squares": (lambda k: atoms.SumSquares(), 2, cp.sum_squares),
    "cvar": (lambda k: atoms.CVaR(alpha=0.7), 1, cvar),
    "tv": (lambda k: atoms.TV(), 1, lambda z: cp.sum(cp.abs(z[1:] - z[:-1]))),
}
SETS = {
    "box": (lambda k: atoms.Box(lower=-k, upper=0.5 * k), 0, lambda z: [z >= -1, z <= 0.5]),
    "nonnegative": (lambda k: atoms.NonNegative(), 0, lambda z: [z >= 0]),
    "equal": (lambda k: atoms.Box(lower=k, upper=k), 0, lambda z: [z == 1]),
    "simplex": (lambda k: atoms.Simplex(total=k), 0, lambda z: [z >= 0, cp.sum(z) == 1]),
}
OTHERS = {
    "hinge": (lambda k: atoms.Hinge(), 1, lambda z: cp.sum(cp.pos(1 - z))),
    "mean": (lambda k: atoms.CVaR(alpha=0), 1, lambda z: cp.sum(z) / z.size),
    "half-space": (lambda k: atoms.HalfSpace(a=np.ones(4), b=-1), 0, lambda z: [cp.sum(z) <= -1]),
    "affine": (lambda k: atoms.Affine(A=np.ones((2, 4)), b=[1, 1]), 0, lambda z: [cp.sum(z) == 1]),
}
CONIC = {
    "l2": (lambda k: atoms.Norm2(), 1, cp.norm2),
    "ball": (lambda k: atoms.Ball(radius=k), 0, lambda z: [cp.norm2(z) <= 1]),
    "logistic": (lambda k: atoms.Logistic(), 1, lambda z: cp.sum(cp.logistic(-z))),
    "log-sum-exp": (lambda k: atoms.LogSumExp(), 1, cp.log_sum_exp),
}
KINDS = LOSSES | SETS | OTHERS | CONIC


def matrix(rng, storage, m, n):
    J = rng.normal(size=(m, n))
    if storage == "degenerate":  # duplicate and zero rows, and a repeated column
        J[m // 2 :], J[-1] = J[: m - m // 2], 0.0
        J[:, 0] = J[:, -1]
    if storage == "sparse":
        return sp.csr_array(J * (rng.random((m, n)) < 3 / n))
    if storage == "banded":
        return sp.csr_array(np.triu(np.tril(J, 1), -1))
    if storage == "selection":
        return Selection(rng.permutation(max(m, n))[:m] % n, n, rng.uniform(0.5, 2, m))
    if storage == "operator":
        return Operator((m, n), lambda v: J @ v, lambda u: u @ J)
    return RowScaled(rng.normal(size=m), J) if storage == "row-scaled" else J


def build(seed, names, n=6, m=14, storage="dense", gamma=1.0, extras=False, inside=False):
    """A subproblem with one term a name. Its sets share a point, which is the centre if `inside`."""
    rng = np.random.default_rng(seed)
    common, terms = np.zeros(n) if inside else rng.normal(size=n), []
    for name in names:
        atom = KINDS[name][0](1.0)
        rows = 4 if atom.is_set and name not in SETS else max(n // 3, 1) if name == "equal" else m
        J, offset = matrix(rng, storage, rows, n), rng.normal(size=rows)
        if atom.is_set:
            offset = atom.prox(offset, 1.0) - J @ common
        terms.append(Term(atom, 1.0 if atom.is_set else rng.uniform(0.5, 2), offset, J, (rows,)))
    if not extras:
        return Subproblem(rng.normal(size=n), gamma, np.zeros(n), terms)
    root = rng.normal(size=(n // 2, n))
    return Subproblem(
        rng.normal(size=n), gamma, rng.normal(size=n), terms, rng.uniform(0.1, 10, n), root.T @ root
    )


def rescaled(subproblem, names, cost, k, columns):
    """The same subproblem with its objective times cost, its residuals times k, its step over columns."""
    terms = []
    for name, term in zip(names, subproblem.terms, strict=True):
        make, degree, _ = KINDS[name]
        J = linear.dense(term.matrix) * (k * columns)
        weight = 1.0 if term.atom.is_set else term.weight * cost / k**degree
        terms.append(Term(make(k), weight, term.offset * k, J, term.shape))
    B, metric = subproblem.curvature, 1.0 if subproblem.metric is None else subproblem.metric
    return Subproblem(
        subproblem.center / columns,
        subproblem.gamma / cost,
        subproblem.gradient * columns * cost,
        terms,
        metric * columns**2,
        None if B is None else cost * B * np.outer(columns, columns),
    )


def reference(subproblem, names):
    s = cp.Variable(subproblem.gradient.size)
    metric = 1.0 if subproblem.metric is None else subproblem.metric
    objective = subproblem.gradient @ s + cp.sum(cp.multiply(metric / (2 * subproblem.gamma), s**2))
    if subproblem.curvature is not None:
        objective += cp.quad_form(s, cp.psd_wrap(subproblem.curvature)) / 2
    constraints = []
    for name, term in zip(names, subproblem.terms, strict=True):
        form = KINDS[name][2](term.offset + linear.sparse(term.matrix) @ s)
        if term.atom.is_set:
            constraints += form
        else:
            objective += term.weight * form
    cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL")
    return s.value


def objective(subproblem, step):
    """The objective less its value at the zero step, without the sets."""
    return subproblem.proximal(step) - subproblem.decrease(step)


def violation(subproblem, step):
    return max((t.atom.violation(t.argument(step)) for t in subproblem.terms if t.atom.is_set), default=0.0)


def check(subproblem, names, solution, tolerance=1e-6):
    """The step is as good as the reference, and the multipliers prove it."""
    step, least = solution.step, objective(subproblem, reference(subproblem, names))
    scale = 1 + abs(least)
    assert violation(subproblem, step) < 1e-8
    assert objective(subproblem, step) == pytest.approx(least, abs=tolerance * scale)
    assert 0 <= solution.gap < 10 * tolerance * scale
    metric = 1.0 if subproblem.metric is None else subproblem.metric
    force = subproblem.gradient + metric * step / subproblem.gamma
    if subproblem.curvature is not None:
        force = force + subproblem.curvature @ step
    for term, multiplier in zip(subproblem.terms, solution.multipliers, strict=True):
        force = force + linear.rmatvec(term.matrix, multiplier)
        z = term.argument(step)  # u is a subgradient at z exactly when z is the prox of z + u
        assert term.atom.prox(z + multiplier, term.weight) == pytest.approx(z, abs=1e-4 * scale)
    assert np.abs(force).max() < 1e-5 * scale


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", LOSSES | SETS | OTHERS)
def test_every_piecewise_atom(solver, name):
    subproblem = build(1, [name], extras=True)
    assert solver().refusal(subproblem) is None
    solution = solver().solve(subproblem, EXACT)
    assert solution.subsolver == solver.name
    check(subproblem, [name], solution)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("loss", "constraint"), list(zip(LOSSES, [*SETS, *SETS, "affine"], strict=True)))
def test_sums(solver, loss, constraint):
    names = [loss, "linf", constraint]
    subproblem = build(2, names, m=5)
    check(subproblem, names, solver().solve(subproblem, EXACT))


@pytest.mark.parametrize("name", CONIC)
def test_only_cvxpy_takes_other_convex_atoms(name):
    names = [name, "l1"]
    subproblem = build(3, names, extras=True)
    check(subproblem, names, Cvxpy().solve(subproblem, EXACT))
    for solver in PIECEWISE:
        assert type(subproblem.terms[0].atom).__name__ in solver().refusal(subproblem)


@pytest.mark.parametrize("atom", [atoms.NuclearNorm(), atoms.PSD()])
def test_cvxpy_with_a_matrix_argument_agrees_with_the_prox(atom):
    v = 1e6 * np.random.default_rng(0).normal(size=(3, 3))
    term = Term(atom, 1.0, v.ravel(), Selection(np.arange(9), 9), (3, 3))
    solution = Cvxpy().solve(Subproblem(v.ravel(), 5e5, np.zeros(9), [term]), EXACT)
    assert term.argument(solution.step) == pytest.approx(atom.prox(v, 5e5), abs=20)


@pytest.mark.parametrize("solver", SOLVERS)
def test_refusals_and_bad_numbers(solver):
    subproblem = build(0, ["l1"])
    term = subproblem.terms[0]
    concave = replace(subproblem, terms=[replace(term, atom=atoms.MCP(lam=1))])
    assert solver().refusal(concave) == "MCP is not convex"
    for bad in (replace(term, offset=term.offset * np.inf), replace(term, matrix=term.matrix * np.nan)):
        with pytest.raises(SubsolverError, match="NaN or inf"):
            solver().solve(replace(subproblem, terms=[bad]), EXACT)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("storage", ["sparse", "selection", "operator", "row-scaled", "degenerate"])
def test_every_kind_of_matrix(solver, storage):
    names = ["l1", "max", "box"]
    subproblem = build(4, names, storage=storage)
    check(subproblem, names, solver().solve(subproblem, EXACT))


@pytest.mark.parametrize(
    ("storage", "m", "n", "names"),
    [
        ("banded", 300, 300, ["l1", "box"]),
        ("banded", 300, 300, ["linf", "equal"]),
        ("sparse", 400, 300, ["huber", "cvar"]),
        ("selection", 300, 300, ["squares", "tv", "simplex"]),
        ("dense", 15, 300, ["max", "l1"]),
        ("row-scaled", 400, 100, ["l1"]),
        ("operator", 400, 80, ["squares"]),
    ],
)
def test_interior_point_on_large_structures(storage, m, n, names):
    subproblem = build(5, names, n, m, storage)
    check(subproblem, names, InteriorPoint().solve(subproblem, EXACT))


def test_interior_point_on_mixed_blocks():
    names = ["huber", "box", "l1"]
    parts = zip(names, ["dense", "selection", "sparse"], strict=True)
    terms = [build(6, [name], 60, 200, storage).terms[0] for name, storage in parts]
    subproblem = replace(build(6, [], 60, extras=True), terms=terms)
    check(subproblem, names, InteriorPoint().solve(subproblem, EXACT))


def test_a_long_tridiagonal_system_is_solved_without_a_dense_matrix():
    n = 30_000
    J = sp.csr_array(sp.diags_array([-1.0, 4.0, -2.0], offsets=[-1, 0, 1], shape=(n, n)))
    root = np.random.default_rng(0).normal(size=n)
    subproblem = Subproblem(np.zeros(n), 1e3, np.zeros(n), [Term(atoms.Norm1(), 1.0, -(J @ root), J, (n,))])
    assert np.abs(InteriorPoint().solve(subproblem, EXACT).step - root).max() < 1e-11


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("cost", "k"), [(1e-8, 1e8), (1e8, 1e-8), (1e-8, 1e-8), (1e8, 1e8)])
@pytest.mark.parametrize("names", [["l1", "box"], ["huber", "max", "equal"], ["simplex"]], ids="+".join)
def test_units_do_not_matter(solver, cost, k, names):
    subproblem, columns = build(7, names, m=5, extras=True), np.logspace(-5, 5, 6)
    scaled = solver().solve(rescaled(subproblem, names, cost, k, columns), EXACT)
    assert scaled.step * columns == pytest.approx(reference(subproblem, names), abs=2e-5)


@pytest.mark.parametrize("solver", PIECEWISE)
@pytest.mark.parametrize("name", ["l1", "linf", "cvar", "squares"])
def test_a_tiny_gamma_gives_the_gradient_step(solver, name):
    subproblem = build(8, [name], gamma=1e-14)
    term = subproblem.terms[0]
    gradient = term.weight * term.atom.subgradient(term.offset) @ term.matrix
    assert solver().solve(subproblem, EXACT).step / 1e-14 == pytest.approx(-gradient, rel=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("names", [["l1"], ["linf"], ["max", "box"], ["squares", "equal"]], ids="+".join)
def test_a_huge_gamma_gives_the_model_minimum(solver, names):
    subproblem = build(9, names, gamma=1e20, inside=True)
    check(subproblem, names, solver().solve(subproblem, EXACT))


def test_outliers_do_not_hide_tiny_residuals():
    rng = np.random.default_rng(10)
    J, root = rng.normal(size=(200, 10)), 1e-12 * rng.normal(size=10)
    offset = -(J @ root)
    offset[:10] = 10.0
    subproblem = Subproblem(np.ones(10), 1.0, np.zeros(10), [Term(atoms.Norm1(), 1.0, offset, J, (200,))])
    assert np.abs(InteriorPoint().solve(subproblem, EXACT).step - root).max() < 1e-22


def test_an_ill_conditioned_fit_keeps_its_accuracy():
    J = np.vander(np.linspace(0, 1, 40), 14)  # the normal matrix is singular in double precision
    offset = -(J @ np.ones(14))
    subproblem = Subproblem(np.zeros(14), 1e20, np.zeros(14), [Term(atoms.NormInf(), 1.0, offset, J, (40,))])
    assert InteriorPoint().solve(subproblem, EXACT).step == pytest.approx(np.ones(14), abs=1e-4)


@pytest.mark.parametrize("relative", [0.5, 0.05, 1e-4])
@pytest.mark.parametrize("name", LOSSES)
def test_the_gap_bounds_the_error_of_an_early_stop(relative, name):
    names = [name, "box"]
    subproblem = build(11, names, m=30, extras=True, inside=True)
    solution = InteriorPoint().solve(subproblem, Accuracy(relative))
    reached = objective(subproblem, solution.step)
    assert violation(subproblem, solution.step) < 1e-11
    assert reached - objective(subproblem, reference(subproblem, names)) <= solution.gap + 1e-7
    assert solution.gap <= relative * -reached + 1e-12


def only_sets(*parts):
    """The projection of 0 onto the sets of J s."""
    terms = [Term(atom, 1.0, np.zeros(len(J)), np.array(J, float), (len(J),)) for atom, J in parts]
    n = terms[0].matrix.shape[1]
    return Subproblem(np.zeros(n), 1.0, np.zeros(n), terms)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("k", [1e-8, 1.0, 1e8])
def test_sets_with_no_common_point(solver, k):
    eye = np.eye(2)
    for parts in (
        [(atoms.Box(lower=k), eye), (atoms.Box(upper=0), eye)],
        [(atoms.Box(lower=k), eye), (atoms.Box(upper=0.9999 * k), eye)],
        [(atoms.Simplex(total=k), eye), (atoms.Box(upper=0.4 * k), eye)],
        [(atoms.Box(lower=[k, 3 * k], upper=[k, 3 * k]), [[1, 1], [2, 2]])],
        [(atoms.Box(lower=k), [[0, 0], [1, 0]])],
        [(atoms.Affine(A=np.ones((2, 2)), b=[k, 2 * k]), eye)],
    ):
        with pytest.raises(InfeasibleError):
            solver().solve(only_sets(*parts), EXACT)


@pytest.mark.parametrize("solver", SOLVERS)
def test_degenerate_sets_are_not_called_infeasible(solver):
    redundant = only_sets((atoms.Box(lower=[0.1, 0.3, 0], upper=[0.1, 0.3, 0]), [[1, 1], [3, 3], [0, 0]]))
    assert solver().solve(redundant, EXACT).step == pytest.approx([0.05, 0.05])
    one_point = only_sets((atoms.Simplex(), np.eye(3)), (atoms.Box(upper=1 / 3), np.eye(3)))
    assert solver().solve(one_point, EXACT).step == pytest.approx(np.full(3, 1 / 3))


@pytest.mark.parametrize("solver", PIECEWISE)
def test_a_far_point_in_a_thin_wedge_is_found(solver):
    wedge = only_sets((atoms.Box(lower=[1, 1]), [[1, 1], [-1, -1 + 1e-4]]))
    assert solver().solve(wedge, EXACT).step == pytest.approx([1 - 2e4, 2e4])


@pytest.mark.parametrize("solver", PIECEWISE)
def test_rounding_in_a_constraint_does_not_swamp_a_short_step(solver):
    term = Term(atoms.Box(lower=0.3, upper=0.3), 1.0, np.array([0.1 + 0.2]), np.ones((1, 2)), (1,))
    subproblem = Subproblem(np.array([0.1, 0.2]), 1e-20, np.array([1.0, 0.0]), [term])
    assert solver().solve(subproblem, EXACT).step / 1e-20 == pytest.approx([-0.5, 0.5])


@pytest.mark.parametrize("solver", SOLVERS)
def test_one_instance_follows_changing_subproblems(solver):
    names, instance = ["positive", "box"], solver()
    first = build(12, names, extras=True)
    heavier = replace(first, terms=[replace(first.terms[0], weight=30.0), first.terms[1]])
    weightless = replace(first, terms=[replace(first.terms[0], weight=0.0), first.terms[1]])
    for subproblem in (first, replace(first, gamma=1.01), replace(first, gamma=0.01), heavier):
        check(subproblem, names, instance.solve(subproblem, EXACT))
    assert instance.solve(weightless, EXACT).step == pytest.approx(reference(weightless, names), abs=1e-5)
    check(bare := replace(first, terms=[]), [], instance.solve(bare, EXACT))


def report(monkeypatch, *answers):
    """Make Clarabel report these statuses and errors in turn. Returns the list of the tolerances asked."""
    run, queue, asked = cone_program._clarabel, list(answers), []

    def scripted(*arguments):
        asked.append(arguments[-1])
        answer = run(*arguments)
        return cone_program._Answer(*queue.pop(0), answer.x, answer.y) if queue else answer

    monkeypatch.setattr(cone_program, "_clarabel", scripted)
    return asked


@pytest.mark.parametrize(
    ("status", "error"),
    [
        (("PrimalInfeasible", np.nan), InfeasibleError),
        (("AlmostPrimalInfeasible", np.nan), InfeasibleError),
        (("DualInfeasible", np.nan), SubsolverError),
        (("AlmostDualInfeasible", np.nan), SubsolverError),
        (("MaxIterations", 0.1), SubsolverError),
        (("NumericalError", np.nan), SubsolverError),
        (("InsufficientProgress", 1e-3), SubsolverError),
    ],
)
@pytest.mark.parametrize("inside", [False, True])
def test_each_failing_cvxpy_status(monkeypatch, status, error, inside):
    report(monkeypatch, *[status] * 2 * len(cone_program._TOLERANCES))
    with pytest.raises(SubsolverError) as caught:
        Cvxpy().solve(build(13, ["l1", "box"], inside=inside), EXACT)
    assert caught.type is (SubsolverError if inside else error)


def test_an_inaccurate_answer_widens_the_gap_and_a_failure_is_tried_again_more_loosely(monkeypatch):
    subproblem = build(14, ["l1"])
    tight = Cvxpy().solve(subproblem, EXACT).gap
    report(monkeypatch, *[("AlmostSolved", 5e-9)] * 20)
    assert Cvxpy().solve(subproblem, EXACT).gap > 100 * tight > 0
    monkeypatch.undo()
    asked = report(monkeypatch, ("MaxIterations", 0.1))
    check(subproblem, ["l1"], Cvxpy().solve(subproblem, EXACT), 1e-5)
    assert asked[1] > asked[0]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    seed=st.integers(0, 10_000),
    losses=st.lists(st.sampled_from(list(LOSSES)), min_size=1, max_size=3),
    sets=st.lists(st.sampled_from(list(SETS)), max_size=2),
    storage=st.sampled_from(["dense", "degenerate", "sparse", "selection"]),
    powers=st.tuples(st.integers(-3, 3), st.integers(-8, 8), st.integers(-8, 8)),
    extras=st.booleans(),
)
def test_random_sums_in_random_units(seed, losses, sets, storage, powers, extras):
    names, (gamma, cost, k) = losses + sets, 10.0 ** np.array(powers)
    subproblem = build(seed, names, 3 + seed % 6, 2 + seed % 17, storage, gamma, extras)
    columns = 10.0 ** np.random.default_rng(seed).uniform(-4, 4, subproblem.gradient.size)
    least = objective(subproblem, reference(subproblem, names))
    for solver in SOLVERS:
        try:
            solution = solver().solve(rescaled(subproblem, names, cost, k, columns), EXACT)
        except SubsolverError as error:
            assert solver is ActiveSet and not isinstance(error, InfeasibleError)  # it may decline
            continue
        assert violation(subproblem, solution.step * columns) < 1e-7
        assert objective(subproblem, solution.step * columns) == pytest.approx(least, rel=1e-5, abs=1e-6)
