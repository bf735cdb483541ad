"""Sums over rows are found in every spelling, and a batch estimates them without bias."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from scipy.special import expit

import apsmodel as aps
from apsmodel import GroupNorm, Hinge, Huber, Norm1, NormInf, Prox, Residual, Smooth, SumSquares
from apsmodel.models.objective import Objective
from apsmodel.structure.sampling import RowSample

N, n = 60, 5
rng = np.random.default_rng(0)
A, B = rng.standard_normal((2, N, n))
b, w, Y = rng.standard_normal(N), rng.uniform(0.5, 2, N), rng.standard_normal((N, 3))
y, labels, other = np.sign(b), rng.integers(3, size=N), rng.integers(n, size=N)
S = sp.csr_array(A * (np.abs(A) > 0.5))
table = np.column_stack([A, b])
D = np.diff(np.eye(n), axis=0)
x, c, W = aps.Variable(n, "x"), aps.Variable(name="c"), aps.Variable((n, 3), "W")
U, free = aps.Variable((3, 3), "U"), aps.Variable(N, "free")

SAMPLED = {
    "atom": Norm1(A @ x - b) / N,
    "function": lambda x: np.abs((A @ x) ** 2 - b).mean(),
    "residual": SumSquares(Residual(lambda x: np.exp(A @ x) - b)),
    "smooth": Smooth(lambda x: np.mean((expit(A @ x) - w) ** 2)) + Prox(Norm1()),
    "smooth atoms": Smooth(lambda x: Huber(A @ x - b) + 3 * np.cos(B @ x).sum()),
    "sparse": Hinge(y * (S @ x)),
    "sparse on the right": Norm1(x @ S.T - b),
    "transposed": Norm1(x @ A.T - b),
    "view": Huber(table[:, :-1] @ x - table[:, -1]),
    "logistic with a linear part": lambda x: np.mean(np.logaddexp(0, A @ x) - (y > 0) * (A @ x)),
    "weights": w @ abs(A @ x - b),
    "weighted smooth": np.average(np.logaddexp(0, y * (A @ x)), weights=w),
    "zero weights": ((y > 0) * np.cosh(A @ x)).sum() + (y > 0) @ abs(B @ x - b),
    "inner product": (A @ x - b) @ (B @ x),
    "intercept": aps.Quantile(A @ x + c - b, tau=0.3),
    "curve": Norm1(x[0] * np.exp(-x[1] * w) + x[2] - b),
    "location": Norm1(c - b),
    "matrix rows": SumSquares(A @ W - Y),
    "matrix columns": Norm1(W.T @ A.T - Y.T),
    "transposed result": Norm1((A @ W).T - Y.T),
    "flattened": Norm1((A @ W - Y).ravel()),
    "column": Norm1((A @ W)[:, 1] - b),
    "row norms": GroupNorm(A - x, axis=1),
    "distances": np.linalg.norm(A - x, axis=1).mean(),
    "softmax": (np.log(np.exp(A @ W).sum(axis=1)) - (A @ W)[np.arange(N), labels]).mean(),
    "row maxima": (A @ W - Y).max(axis=1).mean(),
    "nest": (np.maximum(abs(A @ x - b) - 0.1, 0) ** 2 * w).sum(),
    "stacked": np.hypot(A @ x, B @ x - b).sum(),
    "network": SumSquares(np.tanh(A @ W) @ U - Y),
    "embeddings": SumSquares((W[other] * U[labels]).sum(axis=1) - b),
    "one unknown a row": Norm1(A @ x + free - b),
    "outer": Norm1((A @ x)[:, None] * Y - 1),
    "parameters": aps.Parameter(2.0) * Norm1(aps.Parameter(A) @ x - b) + SumSquares(x),
    "live setting": Huber(A @ x - b, delta=aps.Parameter(0.5)),
    "beside a maximum": Norm1(A @ x - b) + NormInf(B @ x - b),
}


def structure_of(objective, constraints=()):
    waits = getattr(objective, "pending", True)
    return aps.Problem(objective, constraints, x0=np.zeros(n) if waits else None)._analysis.structure()


def value_and_slope(objective, at):
    objective.refresh()
    point = objective.at(at)
    return np.append(objective.gradient(point, range(len(objective.parts))), point.fun)


class Sweep:
    """Stands in for a generator: its batches run through all the rows, in a shuffled order."""

    def integers(self, count, size):
        return np.resize(np.random.default_rng(1).permutation(count), size)


@pytest.mark.parametrize("name", SAMPLED)
def test_the_mean_over_batches_is_the_whole(name):
    structure = structure_of(SAMPLED[name])
    sample = RowSample(structure, 6)
    assert sample.draws
    at = 0.5 * np.random.default_rng(2).standard_normal(structure.layout.size)
    objective, estimates = Objective(sample.structure), []
    for _ in range(90):  # a whole number of sweeps for every number of rows here
        for draw in sample.draws.values():
            draw.renew(Sweep())
        estimates.append(value_and_slope(objective, at))
    assert np.std(estimates, axis=0)[-1] > 1e-3
    whole = value_and_slope(Objective(structure), at)
    np.testing.assert_allclose(np.mean(estimates, axis=0), whole, rtol=1e-9, atol=1e-9)
    if name != "beside a maximum" and name != "one unknown a row":
        assert all(N not in np.shape(value) for value in objective.at(at).tape)


@pytest.mark.filterwarnings("ignore::apsmodel.ConvergenceWarning")
@pytest.mark.parametrize("name", sorted(set(SAMPLED) - {"inner product"}))
@pytest.mark.parametrize("options", [{}, {"subsolver": "subgradient", "inner_steps": 3}])
def test_every_spelling_takes_sampled_steps(name, options):
    structure = structure_of(SAMPLED[name])
    start = structure.layout.split(np.linspace(0.1, 0.5, structure.layout.size))
    result = aps.solve(structure.objective, start, batch_size=12, max_iter=3, seed=0, **options)
    assert result.counts["samples"] > 0
    assert result.counts["failures"] == 0


@pytest.mark.parametrize(
    "penalty",
    [
        Norm1(x),
        SumSquares(x - A[0]),
        w[:n] @ abs(x),
        Norm1(np.diff(x)),
        Norm1(D @ x),
        Prox(Norm1(B @ x - b)),
        np.cos(x).sum(),
        aps.CVaR(B @ x, alpha=0.9),
    ],
)
def test_penalties_and_constraints_stay_exact(penalty):
    structure = structure_of(Norm1(A @ x - b) + penalty, [B @ x <= 1, (B @ x) ** 3 <= 2])
    sample = RowSample(structure, 2)
    assert [fate.rows for fate in sample.fates if fate.rows] == [N]
    assert all(p.atom is q.atom for p, q in zip(structure.parts[1:], sample.structure.parts[1:], strict=True))
    assert sample.structure.smooth is structure.smooth


@pytest.mark.parametrize(
    ("objective", "reason"),
    [
        (NormInf(A @ x - b), "not a sum over rows"),
        (Norm1(x - A[0]), "penalty on the unknowns"),
        (Norm1(aslinearoperator(A) @ x - b), "LinearOperator"),
        (Norm1(Residual(lambda x: A @ x - b, jac=lambda x: A)(x)), "not traced"),
        (Norm1(A @ x - (A @ x).mean() - b), "depends on all the others"),
    ],
)
def test_with_nothing_to_sample_it_says_why(objective, reason):
    with pytest.raises(aps.ModelError, match=f"batch_size needs a sum.*{reason}.*Expectation"):
        aps.solve(objective, batch_size=4)


def test_explain_shows_what_is_sampled():
    problem = aps.Problem(Norm1(A @ x - b) + NormInf(B @ x))
    text = " ".join(problem.explain(batch_size=8).split())
    assert "is sampled from its 60 rows, in batches of 8" in text
    assert "is not sampled: it is not a sum over rows" in text
    assert "Nothing is sampled" in problem.explain(batch_size=N)
    assert "sampled" not in problem.explain()
