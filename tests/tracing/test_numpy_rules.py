"""The calls that are refused, the limits on size, and the data that may stand beside an expression."""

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


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("np.unique(x)", "unique cannot be applied"),
        ("np.interp(x, b, b)", "interp is traced in its values"),
        ("x // 2", "floor_divide cannot be applied"),
        ("np.hypot.accumulate(x)", r"hypot\.accumulate cannot be applied"),
        ("np.mean(x, where=b > 0)", "mean of an expression does not take where="),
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


LARGE = """
np.diag(x); np.diagflat(x); np.tile(x, 10**5); np.repeat(x, 10**5); np.pad(x, 10**9); np.pad(X, 10**5, 'edge')
np.resize(x, 10**10); np.broadcast_to(x, (10**5, 10**5)); np.tril(x); np.outer(x, x); np.kron(x, x)
np.vander(x)
np.meshgrid(x, x); np.linspace(x, 1, 10**5); np.linspace(x[0], 1, 10**10); np.full_like(x, x[0], shape=10**10)
np.concatenate([x] * 10**5); np.where(b[:, None] > 0, x, 0); X[i[:, None], i[None]]; np.take(x[:, None], i, 1)
x[:, None] @ x[None]; np.einsum('i,j', x, b); np.subtract.outer(x, b); np.bincount([10**10], x[:1])
np.lib.stride_tricks.sliding_window_view(x, 50_000); np.fft.fft(x, 10**10); np.cov(x.reshape(-1, 2))
np.diag(1j * x); np.tile(1j * x, 10**5); np.polyval(x[:2], b[:, None]) * x[None]; np.stack([x] * 10**5)
build(linalg.toeplitz, x); build(linalg.circulant, x); build(linalg.block_diag, x, x[:, None])
build(distance.pdist, x[:, None]); build(distance.cdist, x[:, None], b[:, None]); x.repeat(i + 10**5)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_large_results_are_refused_before_they_are_made():
    script = """
import resource, sys
import numpy as np
from scipy import linalg
from scipy.spatial import distance
from apsmodel import ModelError, Variable
from apsmodel.language.expression import build
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, resource.getrlimit(resource.RLIMIT_AS)[1]))
x, X, b, i = Variable(10**5), Variable((3, 3)), np.ones(10**5), np.zeros(10**5, int)
for source in sys.argv[1:]:
    try:
        eval(source)
        print(source, "was accepted")
    except Exception as error:
        if not (isinstance(error, ModelError) and " GB" in str(error)):
            print(source, repr(error))
"""
    sources = LARGE.strip().replace("\n", "; ").split("; ")
    assert not subprocess.check_output([sys.executable, "-c", script, *sources], text=True)


def test_a_parameter_checks_and_copies_its_value():
    value = np.ones(2)
    p = Parameter(value, name="p")
    value[0] = 5
    assert p.value.tolist() == [1, 1]
    with pytest.raises(ModelError, match=r"Parameter p has shape \(2,\)"):
        p.value = np.ones(3)
    with pytest.raises(ModelError, match=r"nan at entry \[1\]"):
        p.value = [0, np.nan]
