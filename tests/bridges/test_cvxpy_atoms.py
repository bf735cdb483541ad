"""Every CVXPY atom against CVXPY's own value and domain, on generated arguments and along every axis."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from apsmodel.bridges.cvxpy_problem import Translation
from apsmodel.language.complexes import to_parts
from apsmodel.language.expression import Comparison, evaluate

pytestmark = pytest.mark.filterwarnings("ignore")

RNG = np.random.default_rng(0)
M, W, G = RNG.standard_normal((3, 4)), RNG.uniform(1, 2, 24), np.eye(3) + 0.3
SPARSE, C = sp.csr_array(np.triu(M)), M + 1j * M[::-1]

# x is a vector, X a matrix, T has three axes, S and U are near the identity, and s is a scalar.
ENTRYWISE = """
abs entr exp log log1p logistic xexp sqrt square inv_pos pos neg huber loggamma log_normcdf one_minus_pos
nlp.sin nlp.cos nlp.tan nlp.sinh nlp.tanh nlp.asinh nlp.atanh nlp.normcdf
"""
REDUCTIONS = """
sum(Z, AXIS); prod(Z, AXIS); max(Z, AXIS); min(Z, AXIS); mean(Z, AXIS); ptp(Z, AXIS); var(Z, AXIS)
std(Z, AXIS); log_sum_exp(Z, AXIS); norm1(Z, AXIS); norm_inf(Z, AXIS); pnorm(Z, 2, AXIS); pnorm(Z, 2.7, AXIS)
pnorm(Z, 0.5, AXIS); pnorm(Z, -1, AXIS); sum_largest(Z, 1.5, AXIS); sum_smallest(Z, 2, AXIS)
sum_squares(Z, AXIS); quad_over_lin(Z, s, AXIS); geo_mean(Z, AXIS); geo_mean(Z, WEIGHTS, AXIS)
"""
LINEAR = """
reshape(X, (2, 6), order="F"); reshape(T, (6, 4), order="C"); vec(X, order="F"); X[::-1, 1:3]
X[[0, 2], [1, 3]]; X[M > 0]; X.T @ M; transpose(T, (1, 2, 0)); swapaxes(T, 0, 2); moveaxis(T, [0], [2])
hstack([X, M, X[:, :1]]); vstack([X, x]); bmat([[X, M], [M, X]]); concatenate([X, M], axis=1)
stack([X, M], axis=1); diag(x); diag(x[:3], 1); diag(S); upper_tri(S); vec_to_upper_tri(x[:3]); trace(S)
trace(T[:, :, :3]); kron(M[:2], X); kron(X, M[:2]); convolve(W[:3], x); conv(W[:3], x); cumsum(X, axis=1)
cumsum(T, axis=1); diff(X, axis=1); sum(T, axis=(0, 2)); X + reshape(x, (1, 4), order="F") + x[0]; SPARSE @ x
multiply(SPARSE, X); T @ M.T; X / 3; broadcast_to(x, (2, 4)); outer(x, W[:3])
partial_trace(outer(x, W[:4]), (2, 2)); einsum("ij,kj->ik", X, M); partial_transpose(outer(x, W[:4]), (2, 2))
real(X); imag(C @ x); conj(X); X.H; C @ x; multiply(X, C); -X; multiply(X @ x, X[:, 0]); abs(X)
norm(X, "fro"); norm(X, "nuc"); sigma_max(X); norm(X, 1); norm(X, "inf"); norm(X, 2, axis=0); sum_squares(X)
quad_over_lin(x, abs(s)); quad_form(x[:3], G); vdot(x, W[:4]); log_det(H); lambda_max(H); lambda_min(H)
lambda_sum_largest(H, 2); matrix_frac(x[:3], H); von_neumann_entr(H)
quantum_rel_entr(H, hermitian_wrap(U + U.H)); quantum_rel_entr(H, G); gen_lambda_max(H, (U + U.H) / 2)
"""
OTHERS = """
power(X, 3); power(X, 4); power(X, 1.7); power(X, 0.3); power(X, -2); power(X, -0.5); kl_div(x, X[0]); X / s
rel_entr(x, X[1]); huber(3 * X, 0.7); sum(2 * huber(X, 0.5) / 7); maximum(X, 0.5, M); minimum(X, M); tv(X)
tv(x); scalene(X, 2, 3); harmonic_mean(x); inv_prod(x); geo_mean(x, [1, 2, 0, 1]); mixed_norm(X, 2, 1)
cvar(x, 0.6); cummax(X, axis=1); cummax(x); cumprod(X, axis=0); cumprod(T, axis=2); dotsort(X, W[:5])
diff_pos(x + 3, X[0]); dist_ratio(x, W[:4], -W[4:8])
gmatmul(M.T, Variable((3, 2), pos=True, value=abs(M[:, :2]).value)); eye_minus_inv(S / 9); resolvent(S, 9)
pf_eigenvalue(exp(S)); tr_inv(H); condition_number(H); matrix_frac(X, H); lambda_sum_smallest(H, 1.5)
lambda_max(stack([H, 2 - H])); lambda_max(S); quantum_cond_entr(symmetric_wrap(kron(G[:2, :2], H)), (2, 3))
inv_pos(1 - square(x)); sqrt(1 - sum_squares(x) / 2); log(1 - abs(x)); quad_over_lin(x, 1 - square(s))
power(1 - norm(x) / 2, -2); geo_mean(1 - square(x))
"""


def listed(text):
    return [item.strip() for item in text.replace("\n", ";").split(";") if item.strip()]


def along_axes(template):
    shapes = {"x": (4,), "X": (3, 4), "T": (2, 3, 4)}
    cases = [
        ("x", None),
        ("X", None),
        ("X", 0),
        ("X", -1),
        ("X", (0, 1)),
        ("T", 1),
        ("T", (0, 1)),
        ("T", (2, 0)),
    ]
    for (name, axis), keepdims in zip(cases, itertools.cycle((False, True, False))):
        count = np.prod(shapes[name] if axis is None else np.take(shapes[name], axis))
        text = template.replace("AXIS", f"axis={axis}, keepdims={keepdims}").replace("Z", name)
        yield text.replace("WEIGHTS", f"np.arange({count})")


def arguments(rng, low, complex):
    def draw(shape, shift=0.0, scale=1.0):
        value = shift + scale * rng.uniform(low, 1, shape)
        value = value + 0.2j * scale * rng.uniform(-1, 1, shape) if complex else value
        return cp.Variable(shape, complex=complex, value=value)

    S, U = (draw((3, 3), np.eye(3), 0.2 if low > 0 else 0.9) for _ in range(2))
    return {
        "x": draw(4),
        "X": draw((3, 4)),
        "T": draw((2, 3, 4)),
        "s": draw(()),
        "S": S,
        "U": U,
        "H": cp.hermitian_wrap((S + S.H) / 2),
    }


def holds(constraint, point):
    if isinstance(constraint, Comparison):
        a, b = evaluate(constraint.args, point)
        return bool(np.all({"<=": b - a, ">=": a - b, "==": -abs(a - b)}[constraint.relation] >= -1e-12))
    return evaluate([constraint], point)[0] == 0


def check(text, complex=False):
    """Compare at a point with positive entries, and at one of either sign. False if CVXPY refuses it."""
    for seed, low in enumerate((0.2, -1.2)):
        rng = np.random.default_rng(seed)
        try:
            z = eval(text, {**vars(cp), **globals(), **arguments(rng, low, complex)})
            weights = rng.uniform(1, 2, z.shape)
            total = cp.sum(cp.multiply(weights, cp.real(z) + 2 * cp.imag(z) if z.is_complex() else z))
            original = cp.Problem((cp.Maximize if total.is_concave() else cp.Minimize)(total))
        except (ValueError, TypeError, NotImplementedError):
            return False
        inside = all(np.all(edge.violation() <= 1e-12) for edge in z.domain)
        read = Translation(original, {})
        point = {m: to_parts(v.value) if complex else v.value for v, m in read._variables}
        ours = read.sign * evaluate([read.objective], point)[0]
        assert (np.isfinite(ours) and all(holds(c, point) for c in read.constraints)) == inside, text
        if inside:
            value = np.reshape(z.value, z.shape)
            assert ours == pytest.approx(np.sum(weights * (value.real + 2 * value.imag)), rel=1e-9), text
    return True


@pytest.mark.parametrize("name", ENTRYWISE.split())
def test_entrywise_atoms(name):
    assert check(f"{name}(1.5 * X)" if name == "log1p" or name == "nlp.tan" else f"{name}(X)")


@pytest.mark.parametrize("template", listed(REDUCTIONS))
def test_reductions_along_every_axis(template):
    assert sum(map(check, along_axes(template))) >= 2


@pytest.mark.parametrize("text", listed(LINEAR) + listed(OTHERS))
def test_other_atoms(text):
    assert check(text)


@pytest.mark.parametrize("text", listed(LINEAR))
def test_atoms_of_complex_variables(text):
    if not check(text, complex=True):
        pytest.skip("CVXPY does not take it")


def test_every_continuous_atom_has_a_rule():
    from apsmodel.bridges.cvxpy_atoms import RULES

    def leaves(kind):
        return [leaf for sub in kind.__subclasses__() for leaf in leaves(sub)] or [kind]

    missing = {
        k.__name__ for k in leaves(cp.atoms.atom.Atom) if not {b.__name__ for b in k.__mro__} & set(RULES)
    }
    discrete = {"ceil", "floor", "sign", "length", "And", "Or", "Not", "Xor"}
    assert missing - discrete <= {"perspective", "SymbolicQuadForm"}  # read by hand, and CVXPY's own
