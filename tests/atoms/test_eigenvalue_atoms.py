"""LogDet and MaxEigenvalue, and their NumPy spellings, against CVXPY and closed forms."""

import cvxpy as cp
import numpy as np
import pytest

import apsmodel as aps
from apsmodel.atoms.eigenvalues import Barrier, TopEigenvalues
from apsmodel.linalg import linear

RNG = np.random.default_rng(0)
V, N = RNG.normal(size=(12, 4)), RNG.normal(size=(4, 4))
S = V.T @ V / 12
CONVEX = [aps.MaxEigenvalue(), TopEigenvalues(k=2.5), Barrier()]


@pytest.mark.parametrize("atom", CONVEX, ids=str)
def test_prox_and_value_agree_with_cvxpy(atom):
    X = cp.Variable((4, 4))
    cp.Problem(cp.Minimize(atom.cvxpy(X) + cp.sum_squares(X - N) / 1.4)).solve(cp.CLARABEL)
    np.testing.assert_allclose(atom.prox(N, 0.7), X.value, atol=2e-4)
    assert atom.value(S) == pytest.approx(atom.cvxpy(cp.Constant(S)).value)


@pytest.mark.parametrize("atom", [*CONVEX, aps.LogDet()], ids=str)
def test_derivatives_agree_with_differences(atom):
    ahead, behind = S + 1e-6 * N, S - 1e-6 * N
    assert atom.difference(ahead, behind) == pytest.approx(2e-6 * np.vdot(atom.subgradient(S), N), rel=1e-6)
    change = (atom.subgradient(ahead) - atom.subgradient(behind)).ravel() / 2e-6
    np.testing.assert_allclose(linear.dense(atom.hessian(S)) @ N.ravel(), change, atol=1e-6)


def test_log_det_is_minus_infinity_unless_definite():
    assert aps.LogDet().value(np.diag([2.0, 3])) == pytest.approx(np.log(6))
    assert aps.LogDet().value(-np.eye(2)) == -np.inf


SPELLINGS = {
    "e[-1]": cp.lambda_max,
    "np.max(e)": cp.lambda_max,
    "-e.min()": lambda M: -cp.lambda_min(M),
    "np.sort(e)[::-1][:2].sum()": lambda M: cp.lambda_sum_largest(M, 2),
    "-e[:3].mean()": lambda M: -cp.lambda_sum_smallest(M, 3) / 3,
    "abs(e).max()": cp.sigma_max,
    "abs(e).sum()": cp.normNuc,
    "-np.log(e).sum()": lambda M: -cp.log_det(M),
}


@pytest.mark.parametrize("text", SPELLINGS)
@pytest.mark.parametrize("U", [V, V + 1j * V[::-1]], ids=["real", "complex"])
def test_spellings_reach_a_minimum_at_a_tie(text, U):
    w, W = aps.Variable(12), cp.Variable(12, nonneg=True)
    objective = eval(text, {"np": np, "e": np.linalg.eigvalsh((U.conj().T * w) @ U)})
    result = aps.solve(objective, np.ones(12) / 12, [aps.Simplex(w)])
    best = cp.Problem(cp.Minimize(SPELLINGS[text](U.conj().T @ cp.diag(W) @ U)), [cp.sum(W) == 1])
    assert result.success and result.fun == pytest.approx(best.solve(cp.CLARABEL), abs=1e-6)


def test_algebraic_connectivity_is_greatest_at_a_tie():
    """Equal weights are best on a cycle, where the second and third eigenvalues are equal."""
    B, w = np.eye(6) - np.roll(np.eye(6), 1, 0), aps.Variable(6)
    result = aps.solve(-np.linalg.eigvalsh((B * w) @ B.T)[1], np.arange(1, 7) / 21, [aps.Simplex(w)])
    assert result.success and result.fun == pytest.approx(-1 / 6)


@pytest.mark.parametrize("n", [4, 25])
def test_the_graphical_lasso_satisfies_its_optimality_conditions(n):
    C, X = np.cov(np.random.default_rng(1).normal(size=(n, 3 * n))), aps.Variable((n, n))
    for result in (
        aps.solve(-aps.LogDet(X) + np.trace(C @ X) + 0.1 * aps.Norm1(X)),
        aps.solve(
            lambda X: -np.linalg.slogdet(X)[1] + np.sum(C * X) + 0.1 * abs(X).sum(), np.eye(n), [aps.PSD()]
        ),
    ):
        slope, used = np.linalg.inv(result.x) - C, np.abs(result.x) > 1e-5
        assert result.success and np.abs(slope).max() < 0.1 + 1e-4
        np.testing.assert_allclose(slope[used], 0.1 * np.sign(result.x[used]), atol=1e-4)


def test_a_free_matrix_is_kept_symmetric():
    X = aps.Variable((2, 2))
    result = aps.solve(aps.MaxEigenvalue(X), constraints=[X[0, 1] == 3, np.diag(X) == 0])
    np.testing.assert_allclose(result.x, [[0, 3], [3, 0]], atol=1e-7)
    np.testing.assert_allclose(
        aps.solve(np.sum((S + N - N.T) * (Y := aps.Variable((4, 4)))) - aps.LogDet(Y)).x,
        np.linalg.inv(S),
        atol=1e-5,
    )


def test_constraints_on_eigenvalues():
    X = aps.Variable((3, 3))
    for constraint in (aps.LogDet(X) >= 0, np.linalg.eigvalsh(X) >= 1):
        np.testing.assert_allclose(
            aps.solve(aps.SumSquares(X), constraints=[constraint]).x, np.eye(3), atol=1e-4
        )


def test_a_matrix_that_cannot_be_symmetric_is_named():
    with pytest.raises(aps.ModelError, match=r"symmetric.*\[0, 1\]"):
        aps.Problem(aps.MaxEigenvalue(N + np.diag(aps.Variable(4))))
    with pytest.raises(aps.ModelError, match="square"):
        aps.LogDet(aps.Variable((2, 3)))
