"""The same objective gets the same form however it is written, and its class is reported."""

import numpy as np
import pytest
from problems import regression
from scipy.special import logsumexp

import apsmodel as aps
from apsmodel import MCP, Max, Norm1, Norm2, Prox, Residual, Smooth, SumSquares
from apsmodel.models.objective import Objective

A, b = regression()
w = np.linspace(0.5, 2, len(b))
x = aps.Variable(5, name="x")
X = aps.Variable((3, 4), name="X")
r, c = A @ x - b, (A @ x) ** 2 - b
GRADIENT, LINEAR, POINT = "prox-gradient", "prox-linear", "proximal-point"

SPELLINGS = [
    (
        LINEAR,
        "Norm1",
        [
            Norm1(c),
            3 * Norm1(c) / 7 + 1,
            np.abs(c).mean(),
            w @ abs(c),
            np.linalg.norm(c, 1),
            sum(abs(c)),
            sum(abs(c[i]) for i in range(30)),
            -(-2 * Norm1(c)),
            Norm1(abs(c)),
            abs(c)[::2].sum(),
        ],
    ),
    (
        POINT,
        "Norm1",
        [Norm1(r), np.sum(np.abs(r) / w), Prox(Norm1(x)), Norm1(Residual(lambda v: A @ v - b)(x))],
    ),
    (
        LINEAR,
        "SumSquares",
        [
            SumSquares(c),
            np.sum(c**2),
            c @ c,
            np.linalg.norm(c) ** 2,
            (c * c).mean(),
            Norm2(c) ** 2,
            np.sum(w * abs(c) ** 2),
            ((A @ x) ** 2 - b) @ ((A @ x) ** 2 - b),
        ],
    ),
    (GRADIENT, "SumSquares", [SumSquares(r), 0.5 * np.sum(np.square(r)), np.linalg.norm(r) ** 2]),
    (LINEAR, "NormInf", [aps.NormInf(c), abs(c).max(), np.linalg.norm(c, np.inf), Max(abs(c))]),
    (
        LINEAR,
        "Max",
        [
            Max(c),
            c.max(),
            -np.min(c),
            np.maximum(c[0], np.maximum(c[1], abs(c[2]))),
            Max(w * abs(c) + r),
            np.maximum(c.max(), 2 * c[:3].max() + r[0]),
            -np.minimum(c[0], c[1]),
        ],
    ),
    (
        LINEAR,
        "Norm2",
        [Norm2(c), np.linalg.norm(c), np.sqrt(np.mean(c**2)), SumSquares(c) ** 0.5, np.hypot(c[0], c[1])],
    ),
    (
        POINT,
        "Quantile",
        [np.maximum(0, 1 - r).sum(), np.maximum(0.3 * r, -0.7 * r).mean(), -np.minimum(r, 2).sum()],
    ),
    (
        GRADIENT,
        "Logistic",
        [aps.Logistic(r), np.logaddexp(0, -r).mean(), np.log(1 + np.exp(r)).sum(), np.log1p(np.exp(r)).sum()],
    ),
    (GRADIENT, "PositiveSquares", [w @ np.maximum(0, 1 - r) ** 2, SumSquares(np.minimum(r, 0))]),
    (GRADIENT, "LogSumExp", [aps.LogSumExp(r), np.log(np.exp(r).sum()), lambda v: logsumexp(A @ v - b)]),
    (POINT, "LogSum", [aps.LogSum(x, eps=0.1), np.log1p(abs(x) / 0.1).sum(), np.log(0.1 + abs(x)).sum()]),
    (
        POINT,
        "GroupNorm",
        [
            np.linalg.norm(X, axis=1).sum(),
            np.sqrt((X**2).sum(0)) @ w[:4],
            np.sqrt(X[0] ** 2 + X[1] ** 2).sum(),
            sum(k * Norm2(x - a) for k, a in zip(w, A, strict=True)),
        ],
    ),
    (POINT, "RowMax", [X.max(axis=1).sum(), abs(X).max(axis=0) @ w[:4], np.maximum(abs(r) - 1, 0).mean()]),
    (LINEAR, "RowMax", [(w - w[0]) @ np.maximum(np.maximum(c, r), np.exp(r))]),
    (GRADIENT, "SumSquares", [0.5 * x @ x, x @ (w[:5] * x) / 2, (w * r * r).sum(), (r / 3) @ (r / w)]),
    (POINT, "NuclearNorm", [np.linalg.norm(X, "nuc")]),
    (POINT, "SpectralNorm", [np.linalg.norm(X, 2)]),
    (
        POINT,
        "Composite",
        [
            Norm1(r) ** 2,
            np.maximum(Norm1(r), Norm2(x)),
            np.exp(abs(x)).sum(),
            np.linalg.norm(r, 3),
            (np.maximum(0, 1 - r) ** 3).sum(),
            Prox((x**4).sum()),
        ],
    ),
    (LINEAR, "Composite", [Norm1(c) ** 2, Norm2(np.maximum(c, 0)), (abs(c) ** 1.5).sum()]),
]


def structure_of(problem):
    return problem._analysis.structure()


@pytest.mark.parametrize(
    ("form", "atom", "objective"), [(f, a, objective) for f, a, group in SPELLINGS for objective in group]
)
def test_spellings_give_the_same_atom_and_the_same_values(form, atom, objective):
    problem = aps.Problem(objective, x0=np.ones(5) if callable(objective) else None)
    structure = structure_of(problem)
    assert problem.form == form and POINT in problem.forms
    assert [type(part.atom).__name__ for part in structure.parts] == [atom]
    (variable,) = structure.layout.slices
    point = np.random.default_rng(0).standard_normal(variable.shape)
    assert Objective(structure).at(point.ravel()).fun == pytest.approx(problem.value(point), rel=1e-12)


@pytest.mark.parametrize(
    ("objective", "forms"),
    [
        (SumSquares(r) + Norm1(x), [GRADIENT, LINEAR, POINT]),
        (Norm1(r) - SumSquares(x), [GRADIENT, LINEAR, POINT]),
        (Norm1(r) - np.linalg.norm(x) ** 2, [GRADIENT, LINEAR, POINT]),
        (Smooth(SumSquares(c)) + Prox(0.1 * Norm1()), [GRADIENT, POINT]),
        (SumSquares(c) + Norm1(x), [LINEAR, GRADIENT, POINT]),
        (Norm1(c) + MCP(x, lam=0.1) + np.cos(x).sum(), [LINEAR, POINT]),
        (Norm1(r) + MCP(x, lam=0.1), [POINT, LINEAR]),
        (Prox(Norm1(c)), [POINT]),
        (np.cos(x).sum(), [GRADIENT, POINT]),
        (Norm1(Residual(abs(A @ x) - b)), [LINEAR, POINT]),
        (Norm1(np.linalg.norm(X, axis=0) ** 2 - 1), [LINEAR, POINT]),
        (aps.WeaklyConvex(lambda v: abs(v).sum(), np.sign) + SumSquares(r), [POINT]),
    ],
)
def test_valid_forms(objective, forms):
    assert aps.Problem(objective).forms == forms


@pytest.mark.parametrize(
    ("objective", "shown", "advice"),
    [
        (SumSquares(r) - Norm1(x), "Norm1(x)", "MCP"),
        (-2 * abs(x).sum(), "abs(x)", "MCP"),
        (Norm1(abs(A @ x) - b), "abs(A @ x)", "squares"),
        (np.sum((abs(A @ x) - b) ** 2), "abs(A @ x)", "squares"),
        (np.minimum(Norm1(x), Norm1(x - 1)), "minimum(Norm1(x), Norm1(x - 1))", "each branch"),
        (np.minimum(x[0] ** 2, x[1]), "minimum(x[0]", "each branch"),
        (np.sqrt(abs(x)).sum(), "sqrt(abs(x))", "LogSum"),
        (np.sin(Norm1(x)), "Norm1(x)", "smooth"),
        (abs(np.linalg.norm(x - 1) - 2), "norm(x - 1)", "squares"),
        (abs(np.hypot(x[0], x[1]) - 2), "hypot(x[0], x[1])", "squares"),
        (abs(np.sqrt((x**2).sum()) - 2), "sqrt(", "squares"),
        (aps.Norm0(x), "Norm0(x)", "Leave strict out"),
    ],
)
def test_what_the_rules_cannot_show_is_named_and_strictly_refused(objective, shown, advice):
    problem = aps.Problem(objective)
    assert not problem.weakly_convex and shown in problem.explain().partition("Guarantee")[2]
    with pytest.raises(aps.StructureError, match="cannot show") as caught:
        aps.Problem(objective, strict=True)
    assert shown in str(caught.value) and advice in str(caught.value)


@pytest.mark.parametrize(
    "objective",
    [
        (1 - np.exp(-abs(x))).sum(),
        Norm1(x) * Norm2(x),
        MCP(x, lam=1) ** 2,
        np.log1p(Norm1(c)),
        abs(r).sum() * np.exp(-x[0]) + x[0],
        (1 - np.maximum(1 - r**2, 0) ** 3).sum(),
        np.sqrt(abs(x) + 0.1).sum(),
        (np.hypot(1, r) - 2) @ (np.hypot(1, r) - 2),
        np.where(abs(r) < 1, r**2, 2 * abs(r) - 1).sum(),
    ],
)
def test_smooth_functions_that_rise_with_their_kinks_are_weakly_convex(objective):
    assert aps.Problem(objective, strict=True).weakly_convex


@pytest.mark.parametrize("constraint", [Norm1(x) >= 1, Norm1(x) == 1, Norm2(x) >= 1])
def test_constraints_with_no_weakly_convex_penalty(constraint):
    assert not aps.Problem(SumSquares(r), [constraint]).weakly_convex
    with pytest.raises(aps.StructureError):
        aps.solve(SumSquares(r), constraints=[constraint], strict=True)


@pytest.mark.parametrize(
    ("objective", "constraints", "advice"),
    [
        (aps.Norm0(c), [], "new Variable"),
        (aps.Norm0(x) ** 2, [], "term of the objective"),
        (SumSquares(r), [aps.Simplex(x**2)], "comparisons"),
        (np.where(r > 0, r + 1, 0).sum(), [], "jumps where .* ramp"),
        (SumSquares(r), [(x > 0.5).sum() <= 2], "jumps"),
    ],
)
def test_what_no_model_can_hold_is_refused_with_advice(objective, constraints, advice):
    with pytest.raises(aps.StructureError, match=advice):
        aps.Problem(objective, constraints)


@pytest.mark.parametrize(
    ("constraint", "atoms"),
    [
        (A @ x <= b, ["Box"]),
        (abs(x) <= 1, ["Box", "Box"]),
        (Norm1(x) <= 1, ["Ball"]),
        (4 >= x @ x, ["Ball"]),  # noqa: SIM300
        (Norm2(x[1:]) <= x[0], ["Sublevel"]),
        (aps.Huber(r) <= 20, ["Sublevel"]),
        (c <= 0, ["Quantile"]),
        (Norm2(x) >= 1, ["Quantile"]),
        (x @ x == 1, ["Norm1"]),
        (Norm1(c) <= 1, ["Composite"]),
    ],
)
def test_convex_constraints_stay_exact_and_the_rest_are_penalised(constraint, atoms):
    parts = structure_of(aps.Problem(x.sum(), [constraint])).parts
    assert [type(part.atom).__name__ for part in parts] == atoms


def test_parameters_need_no_new_analysis_until_a_sign_changes():
    lam, target, top = aps.Parameter(0.5), aps.Parameter(np.arange(5.0)), aps.Parameter(10.0)
    problem = aps.Problem(SumSquares(x - target) / 2 + lam * Norm1(x), [x <= top])
    first = structure_of(problem)
    np.testing.assert_allclose(problem.solve().x, [0, 0.5, 1.5, 2.5, 3.5], atol=1e-12)
    lam.value, target.value, top.value = 2.0, -np.arange(5.0), -0.5
    np.testing.assert_allclose(problem.solve().x, [-0.5, -0.5, -0.5, -1, -2], atol=1e-12)
    lam.value = 0.0
    np.testing.assert_allclose(problem.solve().x, [-0.5, -1, -2, -3, -4], atol=1e-12)
    assert structure_of(problem) is first
    lam.value = -1.0
    np.testing.assert_allclose(problem.solve().x, [-1, -2, -3, -4, -5], atol=1e-9)
    assert not problem.weakly_convex


def test_parameters_as_entrywise_weights():
    weights = aps.Parameter(np.ones(5))
    problem = aps.Problem(SumSquares(x - 3) / 2 + weights @ abs(x))
    np.testing.assert_allclose(problem.solve().x, 2)
    weights.value = np.arange(5.0)
    np.testing.assert_allclose(problem.solve().x, [3, 2, 1, 0, 0], atol=1e-12)


def test_a_scaled_atom_offers_its_value_and_prox():
    v = np.array([-2.0, 0.1, 3.0])
    assert (0.5 * Norm1()).value(v) == pytest.approx(2.55)
    np.testing.assert_allclose((0.5 * Norm1()).prox(v, 2.0), [-1, 0, 2])
    np.testing.assert_allclose((Norm1() / 2 + SumSquares()).prox(v, 2.0), [-0.2, 0, 0.4])
    np.testing.assert_allclose((2 * MCP(lam=1, a=3)).prox([4.5], 2.5), [4.5])
    np.testing.assert_allclose((3 * aps.Box(0, 1)).prox(v, 1), [0, 0.1, 1])
