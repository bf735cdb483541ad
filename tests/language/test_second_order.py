"""Every rule to second order. The cases come from the registries, so a new rule is tested once it exists."""

import functools
import inspect

import numpy as np
import pytest

from apsmodel import atoms
from apsmodel.atoms.eigenvalues import OfSymmetric
from apsmodel.language import complexes, matrices, nodes, selection, sparse
from apsmodel.language.expression import Constant, Expr, Variable
from apsmodel.language.functions import FUNCTIONS
from apsmodel.language.program import Layout, Program
from apsmodel.language.recurrence import Recurrence
from apsmodel.language.recursion import Recursion
from apsmodel.language.vectorise import vectorise
from apsmodel.linalg import linear
from apsmodel.tracing.rules import special

STEP = 1e-5


def descendants(kind):
    return {kind}.union(*map(descendants, kind.__subclasses__()))


def check(build, start):
    """The gradient against differences of values, and each form of the Hessian against those of gradients."""
    variable = Variable(np.shape(start))
    program, x = Program([build(variable)], Layout([variable])), np.ravel(start)
    tape = program.run(x)
    weights = {0: np.random.default_rng(0).uniform(1, 2, program.nodes[program.outputs[0]].shape)[()]}

    def differences(function):
        pairs = [(program.run(x + h), program.run(x - h)) for h in STEP * np.eye(len(x))]
        return np.array([function(ahead) - function(behind) for ahead, behind in pairs]) / (2 * STEP)

    gradient = differences(lambda at: np.sum(weights[0] * at[program.outputs[0]]))
    hessian = differences(lambda at: program.gradient(at, weights))
    assert program.exact and np.isfinite(hessian).all()
    for found, expected in [
        (program.gradient(tape, weights), gradient),
        (linear.rmatvec(program.jacobians(tape, (0,))[0], np.ravel(weights[0])), gradient),
        (linear.dense(program.hessian(tape, weights)), hessian),
        (linear.dense(program.hessian_product(tape, weights)), hessian),
    ]:
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-7 * (1 + np.abs(expected).max()))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_entrywise_function(name):
    function = FUNCTIONS[name]
    start = np.random.default_rng(0).uniform(0.15, 0.85, (len(function.partials), 4)) + (name == "arccosh")

    def build(z):
        orders = Constant(np.full(4, 2.0))  # of a Bessel function or the like, which may not vary
        args = [orders if rule is special._unknown else z[i] for i, rule in enumerate(function.partials)]
        return nodes.Elementwise(function, tuple(args), (4,))

    check(build, start)


DEFINITE = np.array([[2.0, 0.3, 0.5], [0.2, 1.4, 0.1], [0.6, 0.4, 3.1]])
NODES = {
    nodes.Elementwise: lambda A: A[:1] ** A[:, :1],
    complexes.Modulus: lambda A: abs(A[0] + 1j * A[1] ** 2),
    nodes.MatMul: lambda A: A @ A.T @ A[0],
    nodes.Length: lambda A: nodes.Length(A, (1,)),
    nodes.SoftMaximum: lambda A: nodes.SoftMaximum(A, (0,)),
    nodes.Largest: lambda A: nodes.Largest(A**2, (0,)),
    nodes.SingularValues: lambda A: nodes.SingularValues(A[:2]),
    selection.Where: lambda A: np.where(A > 1, A**3, np.sin(A)),
    selection.Sort: lambda A: np.sort(A**2),
    Recurrence: lambda A: vectorise(
        [functools.reduce(lambda v, k: np.sin(v * A[1, 1]) + A[0, k % 3], range(40), A[2, 2])]
    )[0],
    Recursion: lambda A: Recursion(A[0], A[1:]),
    matrices.Solve: lambda A: matrices.Solve(A[:2]),
    matrices.DetAngle: lambda A: np.angle(np.linalg.det(A + 0.3j * A.T)),
    matrices.Cholesky: lambda A: matrices.Cholesky(A + A.T),
    matrices.Eigenvalues: lambda A: np.linalg.eigvalsh(A + A.T),
    matrices.Eigenvectors: lambda A: matrices.Eigenvectors(A + A.T) ** 2,
    sparse.SparseSolve: lambda A: sparse.SparseSolve(
        sparse.SparseMatrix(*np.indices((3, 3)).reshape(2, 9), A.ravel(), (3, 3)), A[0] ** 2
    ),
    matrices.Logarithm: lambda A: matrices.Logarithm(A + A.T),
}

CURVED = {
    kind
    for kind in descendants(Expr) - descendants(atoms.base.Atom) - {matrices.MatrixFunction}
    if kind.bend is not Expr.bend and kind.__module__.startswith("apsmodel") and kind.__name__[0] != "_"
}


@pytest.mark.parametrize("kind", sorted(CURVED | set(NODES), key=str), ids=lambda kind: kind.__name__)
def test_each_node(kind):
    """A node that is not built from one square matrix alone needs a line in NODES."""
    check(NODES.get(kind, kind), DEFINITE)


SETTINGS = {"lam": 0.8, "tau": 0.3, "alpha": 0.6, "eps": 0.5, "weights": np.arange(9.0, 0, -1)}
ATOMS = [
    kind
    for kind in vars(atoms).values()
    if inspect.isclass(kind) and issubclass(kind, atoms.base.Atom)
    if kind.subgradient is not atoms.base.Atom.subgradient and not kind.is_set
]


@pytest.mark.parametrize("kind", ATOMS, ids=lambda kind: kind.__name__)
def test_each_atom_away_from_its_kinks(kind):
    parameters = inspect.signature(kind.__init__).parameters
    settings = {key: value for key, value in SETTINGS.items() if key in parameters}
    settings |= {"axis": 1} if "axis" in parameters else {}
    signs, mirrored = np.array([[1, -1, 1], [-1, 1, 1], [1, 1, 1]]), issubclass(kind, OfSymmetric)
    check(lambda A: kind((A + mirrored * A.T) * signs / 3 + A**2 * np.eye(3), **settings), DEFINITE)


DOSE = np.array([0, 0.1, 1, 3.0])
IDLE_ROWS = {
    "a zero under a fitted power": lambda p, dose: p[0] / (1 + (dose / p[1]) ** p[2]),
    "an infinity inside": lambda p, dose: p[0] / (1 + (p[1] / dose) ** p[2]),
    "the logarithm of zero": lambda p, dose: p[0] / (1 + np.exp(p[2] * (np.log(dose) - np.log(p[1])))),
    "the root of zero": lambda p, dose: p[0] * np.exp(-np.sqrt(p[1] * dose) * p[2]),
    "a stretched exponential": lambda p, dose: p[0] * np.exp(-((p[1] * dose) ** p[2])),
}


@pytest.mark.parametrize("model", IDLE_ROWS.values(), ids=IDLE_ROWS)
def test_a_row_that_does_not_depend_on_an_unknown(model):
    with np.errstate(all="ignore"):
        check(lambda p: model(p, DOSE) ** 2, np.array([1.3, 0.7, 0.8]))
