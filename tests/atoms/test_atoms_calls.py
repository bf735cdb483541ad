"""How atoms are called: positions, settings, parameters, subclasses and mistakes."""

import pickle

import numpy as np
import pytest

from apsmodel.atoms import (
    MCP,
    PSD,
    SCAD,
    TV,
    Affine,
    Atom,
    Ball,
    Box,
    CVaR,
    GroupNorm,
    HalfSpace,
    Huber,
    LogSum,
    NonNegative,
    Norm1,
    NuclearNorm,
    Quantile,
    Rank,
    SecondOrderCone,
    Simplex,
    SortedNorm1,
    Sparse,
)
from apsmodel.errors import ModelError
from apsmodel.language.expression import CONSTANT, Parameter, Variable

x, X = Variable(3, name="x"), Variable((2, 3), name="X")


def residual(z):
    return z - 1


class Ridge(Atom):
    separable = True

    def __init__(self, z=None, weight=1.0):
        self.weight = weight
        super().__init__(z)

    def value(self, z):
        return self.weight * float((z**2).sum())

    def prox(self, v, gamma):
        return v / (1 + 2 * self.weight * gamma)


@pytest.mark.parametrize(
    ("atom", "applied"),
    [
        (Box(0, 1), False),
        (Box(0, upper=1), False),
        (Box(lower=0, upper=1), False),
        (Box([0, 0, None], np.ones(3)), False),
        (Box(x, 0, 1), True),
        (Box(x, 0, upper=1), True),
        (Box(x, lower=0, upper=1), True),
        (Box(Parameter(0), 1), False),
    ],
    ids=lambda case: type(case).__name__,
)
def test_spellings_of_a_box(atom, applied):
    assert atom.pending != applied
    assert atom.prox([-1, 2, 0.5], 1).tolist() == [0, 1, 0.5]


def test_sets_take_settings_by_position():
    assert Box(None, 1).prox([-9, 9], 1).tolist() == [-9, 1]
    assert Ball(2.0).settings() == {"radius": 2.0}
    assert Ball(x, 2, "inf").prox([3, 1, -4], 1).tolist() == [2, 1, -2]
    assert Sparse(1).prox([1, -2], 1).tolist() == [0, -2]
    assert Affine([1, 1], 2).prox([0, 0], 1) == pytest.approx([1, 1])


def test_an_atom_of_numbers_is_a_constant():
    v = np.array([0.5, 2.0])
    for atom in (
        Huber(v),
        Huber(v[0]),
        Huber(v[0], delta=2),
        Norm1(v[1]),
        Box(v, 0, 1),
        Ball(v, 2),
        Simplex(v),
    ):
        assert atom.degree == CONSTANT
        assert not atom.pending


def test_lists_of_expressions_are_arguments_or_settings():
    a, b, p = Variable(), Variable(), Parameter(1.0)
    assert Box([a, b], upper=1).args[0].shape == (2,)
    atom = Box([-p, 0], 2 * p)
    p.value = 3
    assert atom.prox([-9, 9], 1).tolist() == [-3, 6]


def test_methods_take_lists_integers_and_scalars():
    assert Norm1().value(-2) == 2
    assert Norm1().prox(3, 1) == 2
    assert Norm1().prox(v=[3, -3], gamma=[1, 2]).tolist() == [2, -1]
    assert Norm1().prox(np.array([3], dtype=np.float32), np.int64(1)).dtype == np.float64
    assert Simplex().prox(np.array([1, 1]), 1).tolist() == [0.5, 0.5]


@pytest.mark.parametrize(
    "kind", [lambda c: Huber(delta=c), lambda c: MCP(x, lam=c), Ball, lambda c: Ridge(weight=c)]
)
def test_a_setting_follows_its_parameter(kind):
    p, v = Parameter(1.0), [3.0, -0.5, 1.0]
    atom = kind(p)
    assert atom.current() is atom.current()
    for p.value in (0.25, 2.0):
        fixed = kind(float(p.value))
        assert fixed.current() is fixed
        for twin in (atom, atom.current(), atom.rebuilt([x]), pickle.loads(pickle.dumps(atom))):
            assert twin.value(v) == fixed.value(v)
            assert np.array_equal(twin.prox(v, 0.5), fixed.prox(v, 0.5))
    assert atom.rebuilt([x]).current().args[0] is x


def test_a_pickled_atom_keeps_its_link_to_the_parameter():
    p = Parameter([0.0, 0.0])
    p, atom = pickle.loads(pickle.dumps((p, Box(p, 1))))
    assert not atom.is_empty()
    p.value = [0, 2]
    assert atom.is_empty()


def test_a_parameter_is_validated_whenever_it_changes():
    p = Parameter(1.0)
    atom = Quantile(tau=p)
    assert atom.monotonicity is None
    p.value = 2
    with pytest.raises(ModelError, match="from 0 to 1"):
        atom.value([1.0])


def test_a_subclass_gets_settings_and_checks():
    class Forwarding(Ridge):
        def __init__(self, *args, **keywords):
            super().__init__(*args, **keywords)

    class Renamed(Ridge):
        def __init__(self, expression, weight):
            super().__init__(expression, weight)

    for kind in (Ridge, Forwarding, Renamed):
        atom = kind(x, weight=Parameter(2))
        assert list(atom.settings()) == ["weight"]
        assert atom.value([1, 2, 0]) == 10
        assert atom.offers("prox")
        assert not atom.offers("cvxpy")


def test_what_is_offered_depends_on_the_argument_and_settings():
    assert TV().offers("prox")
    assert TV().rebuilt([x]).offers("prox")
    assert not TV().rebuilt([X]).offers("prox")
    assert not GroupNorm(groups=[[0, 1], [1, 2]]).offers("prox")
    assert Ball(1, norm=np.inf).offers("pieces")
    assert not Ball(1).offers("pieces")


def test_empty_sets_say_so():
    for atom in (Box(1, 0), Box(lower=np.inf), Affine([[1], [2]], [1e-12, 3e-12]), HalfSpace([0], -1)):
        assert atom.is_empty()
        assert atom.value([7.0]) == np.inf
        with pytest.raises(ModelError, match="empty"):
            atom.prox([0.0], 1)
    for atom in (Box(1, 1), Box(), Affine([[1], [3]], [1e12, 3e12]), HalfSpace([0], 0), NonNegative(), PSD()):
        assert not atom.is_empty()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Huber(1.5), r"Huber\(delta=1.5\)"),
        (lambda: MCP(0.1, a=2), r"MCP\(lam=0.1\)"),
        (lambda: MCP(x), r"MCP\(lam=...\)"),
        (lambda: Affine(np.eye(2)), "needs b"),
        (lambda: Norm1(residual), r"Norm1\(Residual\(residual\)\)"),
        (lambda: Box(lambda z: z, 0), r"Residual\(c\)"),
        (lambda: Norm1(x, x), "one expression"),
        (lambda: Huber(x, dleta=1), "Its settings are delta"),
        (lambda: Box(x, 0, lower=0), "twice"),
        (lambda: Box(x, 0, x), "upper depends on a variable"),
        (lambda: Huber(delta=0), "positive"),
        (lambda: Huber(delta=np.nan), "not nan"),
        (lambda: Huber(delta=1j), "complex"),
        (lambda: Huber(delta="1"), "text"),
        (lambda: Huber(delta=[1, 2]), "not an array"),
        (lambda: CVaR(alpha=1), "below 1"),
        (lambda: SCAD(lam=1, a=1), "above 1"),
        (lambda: LogSum(eps=np.inf), "positive"),
        (lambda: Sparse(1.5), "whole number"),
        (lambda: Ball(1, norm=3), "1, 2 or np.inf"),
        (lambda: Box([0, np.nan]), r"nan at entry \[1\]"),
        (lambda: Box(x, np.zeros((3, 1))), r"\(3, 1\).*\(3,\)"),
        (lambda: Box([0, 0]).rebuilt([x]), r"\(2,\).*\(3,\)"),
        (lambda: Box([0, 0], [1, 1, 1]), r"\(2,\).*\(3,\)"),
        (lambda: Affine(np.eye(3), np.ones((3, 1))), r"\(3, 3\).*\(3, 1\)"),
        (lambda: Affine(x, np.eye(2), 0), r"\(2, 2\).*\(3,\)"),
        (lambda: Affine([[np.inf]], 0), "finite"),
        (lambda: HalfSpace(x, [1, 1], 0), r"\(2,\).*\(3,\)"),
        (lambda: SortedNorm1(weights=[1, 2]), "descending"),
        (lambda: SortedNorm1(x, weights=[2, 1]), "one weight an entry"),
        (lambda: GroupNorm(x), "groups or axis"),
        (lambda: GroupNorm(x, axis=1), "axis=1"),
        (lambda: GroupNorm(x, groups=[0, 1]), "2 labels"),
        (lambda: GroupNorm(x, groups=[[0, 3]]), "index 3"),
        (lambda: GroupNorm(x, groups=[[0, -1]]), "Group 0"),
        (lambda: GroupNorm(x, groups=3), "list of lists"),
        (lambda: PSD(X), "square"),
        (lambda: Rank(x, 1), "matrix"),
        (lambda: SecondOrderCone(X), "vector"),
        (lambda: NuclearNorm().value([1, 2]), "matrix"),
        (lambda: TV().prox(np.eye(2), 1), "only for a vector"),
        (lambda: Norm1().prox([1], 0), "positive"),
        (lambda: Norm1().prox([1], np.nan), "positive"),
        (lambda: Norm1().prox([1, 2], [[1], [2]]), r"\(2, 1\).*\(2,\)"),
        (lambda: TV().prox([1, 2], [1, 2]), "one number"),
        (lambda: Norm1().subgradient([1j]), "complex"),
        (lambda: Norm1().value(x), r"write Norm1\(z\)"),
    ],
)
def test_mistakes_are_explained(call, message):
    with pytest.raises(ModelError, match=message):
        call()
