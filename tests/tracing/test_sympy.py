"""SymPy input, against SymPy's own values and Jacobians."""

import pickle

import numpy as np
import pytest
import sympy

from apsmodel.errors import ModelError
from apsmodel.language.expression import NONSMOOTH, Variable, evaluate, walk
from apsmodel.language.nodes import Largest
from apsmodel.language.opaque import Opaque
from apsmodel.language.program import Layout, Program
from apsmodel.linalg import linear
from apsmodel.tracing.blocks import Plain, Residual, Smooth, align_symbols
from apsmodel.tracing.tracer import Tracer

a, x2, x10 = SYMBOLS = sympy.symbols("a x2 x10", real=True)
POINT = np.array([0.3, 0.7, 1.9])


def values(blocks, point=POINT):
    x = Variable(np.shape(point))
    tracer = Tracer({x: point})
    return evaluate([tracer.bind(block) for block in blocks], {x: point})


@pytest.mark.parametrize(
    ("formula", "traced"),
    [
        (a * x2**2 / x10 - sympy.Rational(1, 3) + sympy.pi * sympy.sqrt(2), True),
        (sympy.sqrt(a) * sympy.exp(-x2) + sympy.log(x10) ** a + 2**x2, True),
        (sympy.atan2(a, x2) + sympy.asin(a) * sympy.tanh(x10) + sympy.erf(x2) + sympy.gamma(x10), True),
        (sympy.Abs(a - x2) + sympy.Max(a, x2**2, 0) - sympy.Min(x10, 3), True),
        (sympy.Sum(a ** sympy.Symbol("k"), (sympy.Symbol("k"), 1, 3)), True),
        (sympy.Piecewise((a**2, a > x2), (x10**3, True)), True),
        (sympy.besselj(2, x10), True),
        (sympy.polylog(2, a), False),
    ],
)
def test_values_and_jacobians_agree_with_sympys(formula, traced):
    matrix, x = sympy.Matrix([formula, a, 2]), Variable(3)
    expression = Tracer({x: POINT + 0.1}).bind(Residual(matrix, symbols=SYMBOLS))
    assert traced != any(isinstance(node, Opaque) for node in walk([expression]))
    program, at = Program([expression], Layout([x])), dict(zip(SYMBOLS, POINT, strict=True))
    tape, matrix = program.run(POINT), matrix.doit()
    np.testing.assert_allclose(tape[program.outputs[0]], np.array(matrix.subs(at), float).ravel())
    J = linear.dense(program.jacobians(tape, (0,))[0])
    np.testing.assert_allclose(J, np.array(matrix.jacobian(SYMBOLS).subs(at), float), atol=1e-8)


def test_the_order_is_natural_unless_it_is_given():
    z = sympy.IndexedBase("z")
    assert Residual([x10, a, x2]).unknowns == 3
    np.testing.assert_allclose(values([Residual([x10, a, x2])])[0], POINT[[2, 0, 1]])
    np.testing.assert_allclose(values([Residual([z[10], z[1], z[2]])])[0], POINT[[2, 0, 1]])
    np.testing.assert_allclose(values([Residual([x10, a], symbols=[x10, x2, a])])[0], POINT[[0, 2]])


def test_shapes():
    assert values([Smooth(a**2), Residual(a + 1, symbols=a)], np.float64(3)) == [9, 4]
    assert values([Residual(sympy.Matrix([[a, x2], [x10, 1]]))])[0].shape == (2, 2)


def test_kinks_keep_their_structure():
    x = Variable(3)
    expression = Tracer({x: POINT}).bind(Plain(sympy.Max(a**2, x2, sympy.Abs(x10))))
    assert isinstance(expression, Largest) and expression.args[0].degree == NONSMOOTH


def test_blocks_over_different_symbols_share_the_variable():
    blocks = [Smooth(a + 10 * x10), 2 * Residual([x2, x10])]
    aligned = align_symbols(blocks)
    assert aligned[0].unknowns == 3
    np.testing.assert_allclose(np.hstack(values(aligned)), [19.3, 1.4, 3.8])
    np.testing.assert_allclose(
        values(align_symbols([Smooth(a, symbols=[x10, x2, a]), Smooth(x10)])), [1.9, 0.3]
    )
    with pytest.raises(ModelError, match="same symbols="):
        values(blocks, POINT[:2])
    with pytest.raises(ModelError, match="same symbols="):
        align_symbols([Smooth(a, symbols=[a, x2]), Smooth(a, symbols=[x2, a])])


def test_a_block_survives_pickling():
    assert values([pickle.loads(pickle.dumps(Smooth(a * sympy.sin(x2) + x10)))])[0] == pytest.approx(
        2.0932653
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Residual([a, x2], symbols=[a]), r"uses \(x2\)"),
        (lambda: Residual(a, symbols=[a, a]), "twice"),
        (lambda: Residual(a, symbols="a"), "list of SymPy symbols"),
        (lambda: Residual(a + sympy.Symbol("a")), "Two different SymPy symbols"),
        (lambda: Residual(sympy.Integer(2)), "no symbols"),
        (lambda: Residual(a >= 1), r"Residual\(a - 1\) >= 0"),
        (lambda: Residual(a + sympy.I), "complex"),
        (lambda: Residual(sympy.Function("f")(a)), "no definition"),
        (lambda: Residual(sympy.MatrixSymbol("M", 2, 2)), "plain symbols"),
        (lambda: Residual(np.sin, symbols=[a]), "only with a SymPy"),
        (lambda: values([Residual([a, x2])]), r"2 unknowns, \(a, x2\), and the block is applied to 3"),
    ],
)
def test_mistakes(make, message):
    with pytest.raises(ModelError, match=message):
        make()
