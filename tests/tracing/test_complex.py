"""Complex data and complex unknowns, in each spelling, against CVXPY, NumPy and known truths."""

import pickle

import cvxpy as cp
import numpy as np
import pylops
import pytest
from scipy.sparse.linalg import aslinearoperator

import apsmodel as aps

rng = np.random.default_rng(0)
C, b = rng.normal(size=(30, 5, 2)) @ [1, 1j], rng.normal(size=(30, 2)) @ [1, 1j]
KINDS = pytest.mark.parametrize("kind", [float, complex])


def best(objective, kind, constraints=lambda z: []):
    z = cp.Variable(5, complex=kind is complex)
    return cp.Problem(cp.Minimize(objective(z)), constraints(z)).solve(cp.CLARABEL), z.value


SPELLINGS = {
    "function": lambda z: lambda z: np.abs(C @ z - b).sum() + np.linalg.norm(z) ** 2,
    "blocks": lambda z: (
        aps.Norm1(aps.Residual(lambda z: C @ z - b)) + aps.Smooth(lambda z: np.vdot(z, z).real)
    ),
    "blocks with derivatives": lambda z: (
        aps.Norm1(aps.Residual(lambda z: C @ z - b, jac=lambda z: C))
        + aps.Smooth(lambda z: np.vdot(z, z).real, grad=lambda z: 2 * z)
    ),
    "compiled blocks": lambda z: (
        aps.Norm1(aps.Residual(lambda z: np.frombuffer((C @ z - b).tobytes(), complex))) + aps.SumSquares()
    ),
    "algebra": lambda z: aps.Norm1(C @ z - b) + aps.SumSquares(z),
    "SciPy operator": lambda z: aps.Norm1(aslinearoperator(C) @ z - b) + aps.SumSquares(z),
    "PyLops": lambda z: aps.Norm1(pylops.MatrixMult(C, dtype=complex) @ z - b) + aps.SumSquares(z),
}


@KINDS
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_agrees_with_cvxpy(spelling, kind):
    fun, x = best(lambda z: cp.norm1(C @ z - b) + cp.sum_squares(z), kind)
    result = aps.solve(SPELLINGS[spelling](aps.Variable(5, complex=kind is complex)), np.zeros(5, kind))
    assert result.success and result.fun == pytest.approx(fun, rel=1e-7)
    assert result.x.dtype == kind
    np.testing.assert_allclose(result.x, x, atol=1e-4)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lambda z: abs(z) <= 0.1, lambda z: cp.abs(z) <= 0.1),
        (lambda z: z.sum() == 1j, lambda z: cp.sum(z) == 1j),
        (lambda z: z.imag >= 0.1, lambda z: cp.imag(z) >= 0.1),
        (lambda z: np.linalg.norm(z - 1j) <= 1, lambda z: cp.norm(z - 1j) <= 1),
        (lambda z: aps.Norm1(z) <= 0.3, lambda z: cp.norm1(z) <= 0.3),
    ],
)
def test_constraints(ours, theirs):
    fun, _ = best(lambda z: cp.sum_squares(C @ z - b), complex, lambda z: [theirs(z)])
    z = aps.Variable(5, complex=True)
    result = aps.solve(aps.SumSquares(C @ z - b), constraints=[ours(z)])
    assert result.success and result.fun == pytest.approx(fun, rel=1e-6)


def test_a_complex_lasso_has_exact_zeros_and_follows_its_data():
    z, data = aps.Variable(5, complex=True), aps.Parameter(b)
    problem = pickle.loads(pickle.dumps(aps.Problem(aps.SumSquares(C @ z - b) + 20 * aps.Norm1(z))))
    fun, x = best(lambda z: cp.sum_squares(C @ z - b) + 20 * cp.norm1(z), complex)
    result = problem.solve()
    assert result.fun == pytest.approx(fun, rel=1e-7)
    assert 0 < np.count_nonzero(result.x) == np.count_nonzero(abs(x) > 1e-5) < 5
    fits = aps.Problem(aps.SumSquares(C @ z - data)).sweep(data, [b, 1j * b[::-1]])
    np.testing.assert_allclose(fits.x.T, np.linalg.lstsq(C, np.c_[b, 1j * b[::-1]])[0], atol=1e-8)


def test_an_impedance_with_real_unknowns():
    w, truth = np.geomspace(0.01, 100, 20), [1.0, 5.0, 0.3, 0.8]

    def model(p):
        return p[0] + p[1] / (1 + (1j * w * p[2]) ** p[3])

    measured = model(truth)
    problem = aps.Problem(lambda p: np.sum(np.abs(model(p) - measured) ** 2), x0=[0.5, 3, 1, 0.6])
    assert "finite differences" not in problem.explain()
    np.testing.assert_allclose(problem.solve().x, truth, rtol=1e-7)


def test_a_sparse_spectrum_through_pylops():
    spectrum, kept = np.zeros(64, complex), np.sort(np.random.default_rng(1).permutation(64)[:24])
    spectrum[[3, 20, 41]] = 1, 2j, -1 + 1j
    A = pylops.Restriction(64, kept, dtype=complex) @ pylops.signalprocessing.FFT(64, dtype=complex).H
    z = aps.Variable(64, complex=True)
    result = aps.solve(aps.Norm1(z), constraints=[A @ z == A @ spectrum])
    assert result.success
    np.testing.assert_allclose(result.x, spectrum, atol=1e-6)


def test_coded_diffraction_with_outliers():
    rng = np.random.default_rng(0)
    truth, noise = rng.normal(size=(2, 16, 16, 2)) @ [1, 1j]
    masks = np.exp(2j * np.pi * rng.random((6, 16, 16)))
    power = np.abs(np.fft.fft2(masks * truth)) ** 2 * np.where(rng.random(masks.shape) < 0.05, 5, 1)
    result = aps.solve(lambda z: abs(abs(np.fft.fft2(masks * z)) ** 2 - power).mean(), truth + 0.3 * noise)
    assert result.success
    np.testing.assert_allclose(result.x * np.exp(1j * np.angle(np.vdot(result.x, truth))), truth, atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda z: aps.solve((C @ z).sum()), "real"),
        (lambda z: aps.solve(lambda z: z @ z, np.ones(5, complex)), "real"),
        (lambda z: z >= 0, "no order"),
        (lambda z: aps.solve(aps.SumSquares(z), bounds=[(0, 1)] * 5), "[Cc]omplex"),
        (lambda z: aps.solve(aps.SumSquares(aps.Variable(5)), np.ones(5) * 1j), "complex"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(aps.ModelError, match=message):
        call(aps.Variable(5, complex=True))
