"""Every derivative rule, forward and reverse, against finite differences of NumPy's own values."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special
from scipy.sparse.linalg import aslinearoperator

from apsmodel.errors import ModelError
from apsmodel.language.expression import Parameter, Variable, walk
from apsmodel.language.functions import UFUNCS
from apsmodel.language.nodes import as_expr
from apsmodel.language.program import Layout, Program
from apsmodel.language.vectorise import vectorise
from apsmodel.linalg import linear

seeded = settings(derandomize=True, deadline=None, max_examples=150, database=None)
seeds = st.integers(0, 2**32 - 1)


def check(function, shapes, rng, low=-1.0, high=1.0):
    """Compare the graph of `function` with the function itself on arrays."""
    variables = [Variable(shape) for shape in shapes]
    layout = Layout(variables)
    program = Program([as_expr(function(*variables))], layout)

    def plain(x):
        return np.asarray(function(*layout.split(x).values()), float)

    for _ in range(2):  # the second point reuses what the first one cached
        x, v = rng.uniform(low, high, layout.size), rng.normal(size=layout.size)
        tape = program.run(x)
        value, expected = tape[program.outputs[0]], plain(x)
        assert value.shape == expected.shape
        np.testing.assert_allclose(value, expected, rtol=1e-9, atol=1e-10)
        slope = (plain(x + 1e-7 * v) - plain(x - 1e-7 * v)).ravel() / 2e-7
        close = {"rtol": 1e-5, "atol": 1e-5 * (1 + np.abs(slope).max() + np.abs(expected).max())}
        (J,) = program.jacobians(tape, (0,))
        u = rng.normal(size=expected.shape)
        assert J.shape == (expected.size, layout.size)
        np.testing.assert_allclose(J @ v, slope, **close)
        gradient = program.gradient(tape, {0: np.asarray(u)[()]})
        np.testing.assert_allclose(
            gradient, linear.rmatvec(J, np.ravel(u)), rtol=1e-8, atol=close["atol"] * 1e-3
        )
        np.testing.assert_allclose(gradient @ v, np.ravel(u) @ (J @ v), rtol=1e-8, atol=close["atol"])
        check_hessian(program, x, v, {0: np.asarray(u)[()]})
    return J


def check_hessian(program, x, v, cotangents):
    """Compare both forms of the Hessian with differences of the gradient."""
    tape = program.run(x)
    ahead, behind = (program.gradient(program.run(x + h * v), cotangents) for h in (1e-7, -1e-7))
    expected = (ahead - behind) / 2e-7
    product = program.hessian_product(tape, cotangents) @ v
    size = 1 + np.abs(expected).max() + np.abs(ahead).max()
    np.testing.assert_allclose(product, expected, rtol=1e-5, atol=1e-5 * size)
    H = program.hessian(tape, cotangents)
    assert H.shape == (len(x), len(x))
    np.testing.assert_allclose(H @ v, product, rtol=1e-9, atol=1e-9 * size)
    np.testing.assert_allclose(linear.rmatvec(H, v), product, rtol=1e-9, atol=1e-9 * size)


@pytest.mark.parametrize("ufunc", UFUNCS, ids=lambda ufunc: ufunc.__name__)
def test_each_entrywise_function(ufunc):
    rng = np.random.default_rng(0)
    low, high = (1.2, 2.0) if ufunc is np.arccosh else (0.1, 0.9)
    if ufunc.nin == 1:
        for shape in [(), (4,), (2, 3)]:
            check(ufunc, [shape], rng, low, high)
        return
    for shapes in [((), ()), ((9,), ()), ((), (9,)), ((2, 3), (3,)), ((2, 1), (1, 3)), ((1,), (4,))]:
        check(ufunc, shapes, rng, low, high)
    data = rng.uniform(low, high, (2, 3))
    check(lambda a: ufunc(a, data) + ufunc(data, a), [(3,)], rng, low, high)


def random_matrix(rng, m, n):
    A = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.6) / np.sqrt(n)
    return [A, sp.csr_array(A), sp.csc_matrix(A), aslinearoperator(A)][rng.integers(4)]


def grow(rng, a, b):
    """One random operation on a, and perhaps b. Its choices depend on their shapes only."""
    size, shape = np.size(a), np.shape(a)
    axis = None if not shape or rng.random() < 0.3 else int(rng.integers(len(shape)))
    other = np.ravel(b)[rng.integers(np.size(b), size=shape)]
    rows = int(rng.integers(1, 2 + min(size, 200)))
    choices = [
        lambda: np.sin(a),
        lambda: np.tanh(a) ** 3,
        lambda: 2 - a / 3,
        lambda: abs(a + 0.123),
        lambda: a + other,
        lambda: 0.5 * other - a,
        lambda: np.tanh(a) * other,
        lambda: a / (2 + np.cos(other)),
        lambda: np.maximum(a, 0.9 * other + 0.01),
        lambda: a * rng.normal(size=shape) + rng.normal(size=shape),
        lambda: a - np.mean(b),
        lambda: np.mean(b) * rng.normal(size=shape) + np.cos(a),
        lambda: np.sum(a, axis=axis, keepdims=bool(rng.integers(2))) / np.sqrt(size),
        lambda: np.max(a + 1e-2 * rng.random(shape), axis=axis),
        lambda: np.linalg.norm(np.ravel(a) + 0.37) if axis is None else np.linalg.norm(a + 0.37, axis=axis),
        lambda: np.transpose(a),
        lambda: np.ravel(a)[rng.integers(size, size=rows)],
        lambda: np.ravel(a)[::2],
        lambda: np.hstack([np.ravel(a), [1.0, 2.0], np.ravel(b)])[:400],
        lambda: np.stack([a, other], axis=-1) if size < 200 and len(shape) < 3 else a,
        lambda: random_matrix(rng, rows, size) @ np.ravel(a),
        lambda: random_matrix(rng, 3, shape[0]) @ a if len(shape) == 2 else a,
        lambda: a @ sp.csr_array(rng.normal(size=(shape[-1], 2))) if len(shape) in (1, 2) else a,
        lambda: np.tanh(a @ np.transpose(other)) if len(shape) in (1, 2) and shape[0] < 20 else a,
        lambda: np.outer(np.ravel(a)[:5], np.cos(np.ravel(b)[:4])),
        lambda: np.cumsum(a, axis=axis) / np.sqrt(size),
    ]
    return choices[rng.integers(len(choices))]()


def random_function(seed, steps):
    def function(*inputs):
        rng, pool = np.random.default_rng(seed), list(inputs)
        for _ in range(steps):
            pool.append(grow(rng, pool[-1], pool[rng.integers(len(pool))]))
        return pool[-1]

    return function


@seeded
@given(
    seeds,
    st.integers(1, 8),
    st.lists(st.sampled_from([(), (1,), (3,), (2, 3), (4, 1), (150,), (12, 25)]), min_size=1, max_size=3),
)
def test_generated_array_expressions(seed, steps, shapes):
    check(random_function(seed, steps), shapes, np.random.default_rng(seed))


@settings(seeded, max_examples=60)
@given(seeds, st.integers(1, 6), st.sampled_from([(3,), (150,), (12, 25)]))
def test_generated_expressions_when_nothing_large_may_be_stored(seed, steps, shape):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(linear, "_too_large", lambda result, factors: result > 50)
        patch.setattr(linear, "_COPY_BELOW", 0)
        patch.setattr("apsmodel.language.nodes._KRONECKER", 0)
        check(random_function(seed, steps), [shape], np.random.default_rng(seed))


@settings(seeded, max_examples=60)
@given(seeds, st.sampled_from([2, 7, 300]), st.booleans())
def test_generated_scalar_formulas_keep_their_meaning_when_vectorised(seed, n, summed):
    def function(x):
        rng = np.random.default_rng(seed)
        pool = [x[int(i)] for i in rng.integers(n, size=12)]
        for _ in range(4):
            for a, b in [[pool[i] for i in rng.integers(len(pool), size=2)] for _ in range(40)]:
                c = float(rng.normal())
                kind = rng.integers(9)
                row = rng.normal(size=n) / n
                options = [
                    a + b,
                    c * a - b + 1,
                    a * b,
                    np.sin(a),
                    c / (2 + b**2),
                    a - a,
                    row @ x,
                    c**2 * a**3,
                ]
                pool.append(np.tanh(np.sum(a * x[:2])) if kind == 8 else options[kind])
        return sum(pool[-60:]) if summed else [*pool[-60:], 1.5]

    check(function, [(n,)], np.random.default_rng(seed))


def test_a_loop_over_terms_becomes_a_few_array_operations():
    x = Variable(2000)
    loop = sum((x[i] - np.sin(x[i - 1])) ** 2 * (i + 1) for i in range(2000))
    assert len(walk(vectorise([loop]))) < 20


def test_singular_values_and_log_sum_exp():
    rng = np.random.default_rng(0)
    check(lambda X: np.linalg.svdvals(X) ** 2, [(3, 4)], rng)
    check(lambda X: np.linalg.norm(np.sin(X), "nuc") + np.linalg.norm(X, 2), [(4, 3)], rng)
    check(lambda X: np.logaddexp.reduce(1000 * X, axis=1), [(4, 3)], rng)
    check(lambda X: special.expit(X) @ X.T, [(4, 3)], rng)


def test_a_banded_residual_keeps_a_sparse_jacobian():
    def broyden(x):
        padded = np.concatenate([[0.0], x, [0.0]])
        return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1

    J = check(broyden, [(100_000,)], np.random.default_rng(0))
    assert sp.issparse(J) and J.nnz == 299_998


def test_a_scaled_data_matrix_is_not_copied():
    A = np.random.default_rng(0).normal(size=(1000, 200))
    J = check(lambda x: (A @ x) ** 2 - 1, [(200,)], np.random.default_rng(1))
    assert isinstance(J, linear.RowScaled) and J.base is A


def test_data_on_a_few_of_many_unknowns_gives_a_sparse_jacobian():
    A = np.random.default_rng(0).normal(size=(20_000, 5))
    assert sp.issparse(check(lambda u, v: np.sin(A @ u) + v, [(5,), (20_000,)], np.random.default_rng(1)))


@pytest.mark.parametrize("n", [9000, 200_000])
def test_a_dense_jacobian_too_large_to_store_is_an_operator(n):
    J = check(lambda x: np.sin(x - x.mean()) + np.cumsum(x) / n, [(n,)], np.random.default_rng(0))
    assert isinstance(J, linear.Operator)


def test_forming_such_an_operator_is_refused_with_its_size():
    with pytest.raises(ModelError, match=r"200,000 × 200,000 .* 320.0 GB"):
        linear.dense(linear.Operator((200_000, 200_000), np.cumsum, np.cumsum))


def test_nesting_has_no_depth_limit():
    def recurrence(x):
        for _ in range(3000):
            x = x + 1e-3 * np.sin(x)
        return x

    check(recurrence, [()], np.random.default_rng(0))


def test_a_long_chain_of_operators_has_no_depth_limit():
    shift = aslinearoperator(np.roll(np.eye(3), 1, axis=0))

    def recurrence(x):
        for _ in range(1200):
            x = x + 1e-3 * np.sin(shift @ x)
        return x

    def affine(x):
        for _ in range(100):
            x = x + 1e-3 * (shift @ x)
        return x

    check(recurrence, [(3,)], np.random.default_rng(0))
    check(affine, [(3,)], np.random.default_rng(0))


def test_a_program_follows_a_parameter():
    x, A = Variable(2), Parameter(np.eye(2))
    program = Program([A @ x], Layout([x]))
    A.value = [[1, 2], [3, 4]]
    program.refresh()
    tape = program.run(np.ones(2))
    np.testing.assert_allclose(tape[program.outputs[0]], [3, 7])
    np.testing.assert_allclose(linear.dense(program.jacobians(tape, (0,))[0]), A.value)


@settings(seeded, max_examples=100)
@given(seeds, st.sampled_from([3, 120]))
def test_the_matrix_operations_agree_with_dense_ones_in_every_storage(seed, n):
    rng = np.random.default_rng(seed)

    def any_matrix():
        A, scale, index = rng.normal(size=(n, n)), rng.normal(size=n), rng.integers(n, size=n)
        S = A * (rng.random((n, n)) < 0.05)
        return [
            (A, A),
            (sp.csr_array(S), S),
            (linear.RowScaled(scale, A), scale[:, None] * A),
            (linear.Selection(index, n, scale), scale[:, None] * np.eye(n)[index]),
            (linear.Selection(np.arange(n), n), np.eye(n)),
            (linear.Operator((n, n), A.__matmul__, A.T.__matmul__), A),
        ][rng.integers(6)]

    (M, dense_m), (J, dense_j) = any_matrix(), any_matrix()
    scale, index = rng.normal(size=n), rng.integers(n, size=n + 2)
    for result, expected in [
        (linear.product(M, J), dense_m @ dense_j),
        (linear.add([M, J]), dense_m + dense_j),
        (linear.vstack([M, J]), np.vstack([dense_m, dense_j])),
        (linear.scale_rows(scale, J), scale[:, None] * dense_j),
        (linear.take_rows(index, J), dense_j[index]),
        (linear.sparse(J), dense_j),
    ]:
        u = rng.normal(size=len(expected))
        np.testing.assert_allclose(linear.dense(result), expected, atol=1e-10)
        np.testing.assert_allclose(linear.rmatvec(result, u), u @ expected, atol=1e-9)
        assert linear.is_finite(result)
    if not isinstance(J, linear.Operator):
        np.testing.assert_allclose(linear.column_squares(J, scale**2), scale**2 @ dense_j**2, atol=1e-10)
