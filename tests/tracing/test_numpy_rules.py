"""NumPy's functions on expressions, against NumPy itself, and the data that may stand beside them."""

import functools
import subprocess
import sys

import numpy as np
import pandas as pd
import pylops
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from apsmodel.errors import ModelError
from apsmodel.language.expression import AFFINE, SMOOTH, Parameter, Variable, evaluate
from apsmodel.language.nodes import as_expr
from apsmodel.language.program import Layout, Program
from apsmodel.linalg import linear

rng = np.random.default_rng(0)
DATA = {"A": rng.normal(size=(5, 4)), "S": rng.normal(size=(4, 4)), "b": rng.normal(size=4)}
DATA |= {"T": rng.normal(size=(2, 3, 4)), "k": rng.normal(size=6), "np": np}

# s is a scalar, x has 4 entries, X is 3 × 4 and Q is 4 × 4.
SPELLINGS = """
1 - x; 2 / x; x / 2; 2 ** x; x ** b; x ** 3; x ** -1; x ** 0; x ** 0.5; +x; -x; abs(x); x * x; x * True
b - x; [1, 2, 3, 4] * x; x - (1, 2, 3, 4); np.float32(2) * x; np.int8(2) - x; np.array(2.0) * x; X / x; s * A
x[:, None] - x[None, :]; x[:, None] - x; x.reshape(-1, 1) * x; x[:, None] - b; b[:, None] * x[None, :]
A @ x; x @ A.T; x @ x; X @ x; X @ Q; A @ X.T; b @ x; T @ x; T @ Q; Q @ T.swapaxes(1, 2); x @ T.swapaxes(1, 2)
A.dot(x); x.dot(b); np.dot(A, x); np.dot(s, b); np.dot(2, x); np.dot(X, T.swapaxes(1, 2)); np.matmul(X, b)
np.inner(x, b); np.inner(X, A); np.inner(s, A); np.vdot(X, X); np.vdot(Q, S); np.vecdot(X, b); np.outer(x, k)
np.kron(x, k); np.kron(A, X); np.kron(x, A); np.cross(x[:3], b[:3]); np.cross(X.T, x[1:])
np.subtract.outer(x, b); np.multiply.outer(X, b); np.add.outer(k, x); np.linalg.multi_dot([A, Q, x])
np.linalg.solve(S, x); np.linalg.solve(S, Q); np.linalg.matrix_power(Q, 3); np.polyval(x, k); np.polyval(k, x)
np.polyval(x[:1], k); np.polyval([2.0], x); np.tensordot(T, X); np.tensordot(T, x, 1); np.tensordot(x, b, 0)
np.tensordot(X, T, ([0], [1])); np.einsum('ij,j', A, x); np.einsum('i,ij,j->', x, S, x); np.einsum('ii', Q)
np.einsum('ii->i', Q); np.einsum('ij->ji', X); np.einsum('ij,ij->i', X, X); np.einsum('bij,ij->b', T, X)
np.einsum('bij,jk->kbi', T, Q); np.einsum('ij,kj,j->ik', A, X, x); np.einsum('i,j', x, k)
np.einsum(',i', s, b)
np.einsum('ij,k->k', X, b); np.einsum('ij,jk,k->i', A, S, x, optimize=True)
np.convolve(x, k); np.convolve(k, x, 'same'); np.convolve(x, k[:2], 'same'); np.convolve(x, k, 'valid')
np.convolve(x, x[:3]); np.correlate(x, k[:2]); np.correlate(x, k, 'same'); np.correlate(k, x, 'full')
np.trapezoid(x); np.trapezoid(X, b); np.trapezoid(X, dx=0.1, axis=0); np.trapezoid(b, x)
x[0]; x[-1]; x[np.int64(1)]; x[1:3]; x[::-1]; x[[0, 0, 2]]; x[b > 0]; X[1]; X[:, 2]; X[1, 2]; X[..., None]
X[[0, 2], [1, 3]]; X[np.ix_([0, 1], [2, 3])]; s[None]; s[()]; [*x][2]; [row[0] for row in X]; x.tolist()
X.T; x.T; X.reshape(2, 6); X.reshape((6, -1), order='F'); X.ravel(); X.flatten('F'); X.flat[3]; x.copy()
X.transpose(1, 0); X[:1].squeeze(); x.real; x.conj(); x.astype(float); x.take([1, 1]); x.repeat(2); np.real(x)
np.moveaxis(X, 0, 1); np.expand_dims(x, 0); np.atleast_1d(s); np.atleast_2d(x); np.flip(X, 1); np.rot90(X)
np.roll(x, 1); np.tile(x, (2, 2)); np.delete(x, 1); np.insert(x, 1, s); np.insert(b, [0, 4], x[:2])
np.append(x, 1)
np.broadcast_to(x, (2, 4)); np.diag(x); np.diag(Q, 1); np.diagonal(X); np.tril(Q); np.triu(X, 1); np.trace(Q)
np.pad(x, 1); np.pad(X, ((1, 0), (0, 2)), constant_values=3); np.pad(x, 2, 'edge'); np.pad(x, 1, mode='wrap')
np.concatenate([x, b, [s]]); np.concatenate((X, Q)); np.concatenate([x, []])
np.concatenate([X, x], axis=None)
np.stack([x, b], axis=1); np.hstack([s, x, 2]); np.vstack([X, x]); np.column_stack([x, b]); np.dstack([x, b])
np.split(x, 2)[1]; np.array_split(x, 3)[0]; np.where(b > 0, x, 0); np.where(b > 0, s, x); x + np.ones_like(x)
np.array([s, x[0] * s, 1]); np.array([[s, 1], [2, x[1]]]); np.array([x, b]); [x, 2 * x]
np.exp(np.array([s, s]))
np.asarray(x) * b; A @ np.array(list(x)); np.sum([s, x[0]])
x.sum(); s.sum(); X.sum(0); X.sum(axis=-1, keepdims=True); X.sum(axis=(0, 1)); x.sum(dtype=float); sum(x)
X.mean(); X.mean(1); np.mean(x, dtype=np.float64); np.average(x, weights=k[:4] ** 2); np.average(b, weights=x)
np.average(X, 1, b ** 2); X.max(); X.min(0); np.amax(X, 1); np.ptp(x); X.var(0, ddof=1); x.std(); x.prod()
X.prod(0); X.cumsum(); X.cumsum(1); np.cumsum(T * x, 1); np.diff(x); np.diff(X, 2); np.diff(X, axis=0)
np.diff(x, prepend=0); np.diff(X, append=X[:, :1]); np.gradient(x, 0.5); np.gradient(X)[0]
np.add.reduce(X); np.maximum.reduce(X); np.minimum.reduce(x); np.multiply.reduce(x); np.logaddexp.reduce(X, 1)
np.linalg.norm(x); np.linalg.norm(x, 1); np.linalg.norm(x, np.inf); np.linalg.norm(x, 3); np.linalg.norm(X)
np.linalg.norm(X, axis=1); np.linalg.norm(X, 1, 0, True); np.linalg.norm(X, 'nuc'); np.linalg.norm(X, 2)
np.linalg.norm(X, 1); np.linalg.norm(X, np.inf); np.linalg.norm(X, 'fro'); np.linalg.vector_norm(X, ord=1)
np.linalg.matrix_norm(X, ord='nuc'); np.linalg.svd(X, compute_uv=False); np.linalg.norm(X, axis=0) ** 2
np.linalg.norm(x) ** 4; abs(x - 1) ** 2; abs(x - 1) ** 3; np.square(abs(x)); np.maximum(x, b); np.fmin(x, 1)
np.clip(x, 0.8, 1.2); x.clip(max=1); np.clip(x, 1, np.inf); np.clip(b, -s, s); np.fabs(x); np.deg2rad(x)
np.hypot(x, s); np.float_power(x, 2); np.true_divide(b, x); np.exp(x, dtype=float)
"""


@pytest.mark.parametrize("source", [s.strip() for s in SPELLINGS.replace("\n", ";").split(";") if s.strip()])
def test_a_spelling_has_numpys_value_and_its_derivative(source):
    variables = {"s": Variable(), "x": Variable(4), "X": Variable((3, 4)), "Q": Variable((4, 4))}
    layout = Layout(variables.values())
    program = Program([as_expr(eval(source, DATA | variables))], layout)

    def plain(z):
        return np.asarray(eval(source, DATA | dict(zip(variables, layout.split(z).values(), strict=True))))

    z, v = np.random.default_rng(1).uniform(0.5, 1.5, (2, layout.size))
    tape = program.run(z)
    assert tape[program.outputs[0]].shape == plain(z).shape
    np.testing.assert_allclose(tape[program.outputs[0]], plain(z), rtol=1e-11, atol=1e-12)
    slope = (plain(z + 1e-6 * v) - plain(z - 1e-6 * v)).ravel() / 2e-6
    np.testing.assert_allclose(program.jacobians(tape, (0,))[0] @ v, slope, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("np.unique(x)", "unique cannot be applied"),
        ("np.interp(x, b, b)", "interp is traced in its values"),
        ("x // 2", "floor_divide cannot be applied"),
        ("np.add.accumulate(x)", r"add\.accumulate cannot be applied"),
        ("np.sum(x, where=b > 0)", "sum of an expression does not take where="),
        ("x.sum(dtype=int)", "does not take dtype="),
        ("x.astype(int)", "cannot be converted to int"),
        ("x[x > 0].mean()", "varying number of entries"),
        ("0 <= x <= 1", "two constraints"),
        ("max(x[0], x[1])", "np.maximum"),
        ("float(x[0])", "no value until"),
        ("x != 0", "not a constraint"),
        ("b.__iadd__(x)", "in place"),
        ("x[x]", "index that depends"),
        ("x[4:]", "selects no entries"),
        ("x + k", r"\(4,\) and \(6,\)"),
        ("A.T @ x", r"\(4, 5\) @ \(4,\)"),
        ("x.reshape(3, 2)", r"reshape of an expression of shape \(4,\)"),
        ("np.einsum('ij,j', A.T, x)", "do not fit"),
        ("np.stack([x, k])", "cannot join"),
        ("S @ x - b[:, None]", r"\(4,\) and \(4, 1\)"),
        ("(S @ x).reshape(-1, 1) - b", r"\(4, 1\) and \(4,\)"),
        ("S @ x[:, None] - b", r"\(4, 1\) and \(4,\)"),
        ("x <= b[:, None]", r"\(4,\) and \(4, 1\)"),
        ("np.matrix(S) * x", "ambiguous"),
    ],
)
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_what_is_not_understood_gets_a_clear_error(source, message):
    with pytest.raises(ModelError, match=message):
        eval(source, DATA | {"x": Variable(4)})


def test_a_squared_length_or_absolute_value_is_smooth():
    x = Variable(4)
    assert (np.linalg.norm(x - 1) ** 2).degree == (abs(x) ** 4).degree == SMOOTH


WHOLE = np.array([[1, 0, 2], [0, 3, 1], [4, 1, 0], [1, 1, 1]])
MATRICES = {
    "integer": lambda: WHOLE,
    "float32": lambda: WHOLE.astype(np.float32),
    "object": lambda: WHOLE.astype(object),
    "list": WHOLE.tolist,
    "matrix": lambda: np.matrix(WHOLE),
    "masked, with nothing masked": lambda: np.ma.array(WHOLE),
    "frame": lambda: pd.DataFrame(WHOLE),
    "nullable frame": lambda: pd.DataFrame(WHOLE, dtype="Int64"),
    "object frame": lambda: pd.DataFrame(WHOLE, dtype=object),
    "LinearOperator": lambda: aslinearoperator(WHOLE),
    "product of operators": lambda: aslinearoperator(WHOLE) @ aslinearoperator(np.eye(3)),
    "PyLops": lambda: pylops.MatrixMult(WHOLE.astype(float)),
} | {
    f"{name}_{kind}": functools.partial(getattr(sp, f"{name}_{kind}"), WHOLE)
    for name in ("csr", "csc", "coo", "dia", "lil", "dok", "bsr")
    for kind in ("array", "matrix")
}


@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_a_matrix_of_any_kind_multiplies_from_either_side(kind):
    A, x, y, X = MATRICES[kind](), Variable(3), Variable(4), Variable((3, 2))
    at = {x: np.array([0.1, 0.2, 0.7]), y: np.arange(4.0), X: np.arange(6.0).reshape(3, 2)}
    products = [A @ x, y @ A, A @ X]
    assert all(product.degree == AFFINE and len(product.args) == 2 for product in products)
    for value, expected in zip(
        evaluate(products, at), [WHOLE @ at[x], at[y] @ WHOLE, WHOLE @ at[X]], strict=True
    ):
        assert value.dtype == np.float64
        np.testing.assert_allclose(value, expected, rtol=1e-15)


@pytest.mark.parametrize(
    "b",
    [
        np.array([True, False, True]),
        pd.Series([1, 0, 1]),
        pd.Series([1, 0, 1], dtype="Int64"),
        pd.Series([True, False, True], dtype="boolean"),
        pd.Series([1, 0, 1.0], dtype=object),
        np.ma.array([1, 0, 1]),
        (1, 0, 1),
    ],
)
def test_a_vector_of_any_kind_stands_on_either_side(b):
    x = Variable(3)
    values = evaluate([as_expr([b - x, x - b, b * x]).ravel(), as_expr(b @ x)], {x: np.full(3, 0.5)})
    np.testing.assert_allclose(np.hstack(values), [0.5, -0.5, 0.5, -0.5, 0.5, -0.5, 0.5, 0, 0.5, 1])


def test_a_sparse_matrix_in_entrywise_arithmetic():
    S, X, s = sp.csr_array(WHOLE), Variable((4, 3)), Variable()
    values = evaluate(
        [S * X, X * S, S - X, X + S, S * s, sp.csr_matrix(S) * s], {X: WHOLE + 1.0, s: np.float64(2)}
    )
    expected = [WHOLE * (WHOLE + 1)] * 2 + [0 * WHOLE - 1, 2 * WHOLE + 1] + [2 * WHOLE] * 2
    np.testing.assert_allclose(values, expected)


@pytest.mark.parametrize(
    ("b", "message"),
    [
        (["1", "2", "3"], "text '1' at entry"),
        (pd.Series([1, "n/a", 3]), r"text 'n/a' at entry \[1\]"),
        (pd.Series([1, None, 3], dtype="Int64"), r"missing value .* at entry \[1\]"),
        ([1, None, 3], "missing value"),
        (np.ma.array([1, 2, 3], mask=[0, 1, 0]), "1 masked entries"),
        (np.zeros(0), "empty"),
        ([[1, 2], [3]], "not a rectangular"),
        (None, "None"),
    ],
)
def test_bad_data_is_named(b, message):
    for use in (lambda x: x - b, lambda x: as_expr(b - x), lambda x: Parameter(b)):
        with pytest.raises(ModelError, match=message):
            use(Variable(3))


def test_one_way_operators_are_refused():
    x = Variable(3)
    program = Program([LinearOperator((4, 3), WHOLE.__matmul__, dtype=float) @ x], Layout([x]))
    with pytest.raises(ModelError, match="no rmatvec"):
        linear.rmatvec(program.jacobians(program.run(np.ones(3)), (0,))[0], np.ones(4))


@pytest.mark.parametrize("shape", [(4, 5), (20,), (4, 5, 2), (20, 2)])
def test_a_pylops_operator_keeps_its_own_shapes(shape):
    x, value = Variable(shape), np.random.default_rng(0).normal(size=shape)
    for operator in (
        pylops.FirstDerivative((4, 5), axis=1),
        pylops.Gradient((4, 5)),
        pylops.Sum((4, 5), axis=0),
    ):
        (result,) = evaluate([operator @ x], {x: value})
        assert result.shape == (operator @ value).shape
        np.testing.assert_allclose(result, operator @ value)


def test_the_other_spellings_of_an_operators_product():
    x, value = Variable(4), np.arange(4.0)
    for A in (aslinearoperator(DATA["S"]), pylops.MatrixMult(DATA["S"])):
        results = evaluate([A * x, A.dot(x), A.matvec(x), A.T @ x, A.H @ x, A.rmatvec(x)], {x: value})
        np.testing.assert_allclose(results, [DATA["S"] @ value] * 3 + [DATA["S"].T @ value] * 3)


def test_libraries_imported_after_the_variable_was_made():
    script = """
import numpy as np
from apsmodel.language.expression import Variable, evaluate
from apsmodel.language.nodes import as_expr
x = Variable((2, 3))
import pylops
product = pylops.Diagonal(np.arange(6.0).reshape(2, 3)) @ x
import pandas
assert evaluate([product], {x: np.ones((2, 3))})[0].tolist() == [[0, 1, 2], [3, 4, 5]]
assert evaluate([as_expr(pandas.DataFrame([[1, 2]]) @ x)], {x: np.ones((2, 3))})[0].tolist() == [[3, 3, 3]]
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_sizes_past_the_limits_are_refused():
    x = Variable(100_000)
    with pytest.raises(ModelError, match=r"80.0 GB"):
        x[:, None] - x[None, :]
    with pytest.raises(ModelError, match="at most 200,000,000"):
        Variable((10**6, 10**6))
    for shape in (0, -1, 2.5, (2, 0), "3"):
        with pytest.raises(ModelError, match="positive integer"):
            Variable(shape)


def test_a_parameter_checks_and_copies_its_value():
    value = np.ones(2)
    p = Parameter(value, name="p")
    value[0] = 5
    assert p.value.tolist() == [1, 1]
    with pytest.raises(ModelError, match=r"Parameter p has shape \(2,\)"):
        p.value = np.ones(3)
    with pytest.raises(ModelError, match=r"nan at entry \[1\]"):
        p.value = [0, np.nan]
