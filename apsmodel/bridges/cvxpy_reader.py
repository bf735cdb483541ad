"""Translate CVXPY's expressions, constraints and variable attributes."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import scipy.sparse as sp

from apsmodel.atoms import PSD, Box, SecondOrderCone
from apsmodel.bridges.cvxpy_atoms import BROADCASTING, RULES, SETTINGS, hermitian_part, total_huber
from apsmodel.bridges.cvxpy_cones import ExponentialCone, PowerCone
from apsmodel.bridges.cvxpy_domains import Edge
from apsmodel.errors import ModelError
from apsmodel.language.complexes import VariableParts, as_complex
from apsmodel.language.data import as_array, as_matrix, as_numbers
from apsmodel.language.domains import VALID, within
from apsmodel.language.expression import AFFINE, Expr, Parameter, Variable, is_complex
from apsmodel.language.nodes import as_expr

COMPARISONS = ("Inequality", "Equality", "Zero", "NonNeg", "NonPos")
_CONES = {"ExpCone": ExponentialCone, "PowCone3D": PowerCone, "PowConeND": PowerCone}
_DISCRETE = ("ceil", "floor", "sign", "length", "And", "Or", "Not", "Xor", "FiniteSet")
# These grow without limit towards the edge of their domain, or their slopes do, so no constraint is needed.
_BARRIERS = {"log", "log1p", "MatrixFrac", "tr_inv", "gen_lambda_max", "condition_number"}
_BARRIERS |= {"von_neumann_entr", "quantum_rel_entr"}
_HERMITIAN = ("tr_inv", "von_neumann_entr")  # CVXPY's value needs this, though its domain does not say so


class Mirror(Variable):
    """The unknown that stands for a CVXPY variable, and answers to it."""

    original_id: int

    def answers_to(self, key: Any) -> bool:
        return getattr(key, "id", None) == self.original_id or super().answers_to(key)


class _ComplexMirror(Mirror, VariableParts):
    pass


def mirror_of(variable: Any, name: str) -> Mirror:
    """A new unknown for a CVXPY variable."""
    mirror = (
        _ComplexMirror((*variable.shape, 2), name) if variable.is_complex() else Mirror(variable.shape, name)
    )
    mirror.original_id = variable.id
    return mirror


def value_of(node: Any) -> Any:
    """The value of a constant CVXPY expression."""
    for parameter in node.parameters():
        if parameter.value is None:
            raise ModelError(f"The CVXPY parameter {parameter.name()} has no value. Set its .value first.")
    return node.value


def _kind(node: Any) -> str:
    """The name of the node's nearest class that has a rule, or else of its own."""
    names = [cls.__name__ for cls in type(node).__mro__]
    return next((name for name in names if name in RULES or name in _CONES), names[0])


def _brief(node: Any) -> str:
    text = " ".join(str(node).split())
    return text if len(text) <= 70 else text[:67] + "..."


def _unsupported(what: str, node: Any) -> ModelError:
    why = (
        "It is not continuous, and only continuous problems are solved."
        if _kind(node) in _DISCRETE
        else "Write it with other atoms, or as a function given to Smooth or Residual in a Problem."
    )
    return ModelError(f"The CVXPY {what} {_kind(node)} is not supported. It is in {_brief(node)}. {why}")


class Reader:
    """Translates nodes, each once, and collects the parameters and the domains that it meets.

    Attributes
    ----------
    edges : list of Edge
        The conditions for the atoms to be defined.
    implied : list of expressions
        The constraints that keep those of them that an answer could lie on.
    """

    def __init__(self, variables: list[tuple[Any, Mirror]], dcp: bool) -> None:
        self.unknowns, self.dcp = {variable.id: mirror.written for variable, mirror in variables}, dcp
        self.parameters: list[tuple[Any, Any]] = []
        self.edges: list[Edge] = []
        self.implied: list[Expr] = []
        self._seen: dict[int, tuple[Any, Any]] = {}  # holding each node keeps its id in use

    def read(self, node: Any) -> Any:
        """An expression of the node's shape, or plain data."""
        if id(node) not in self._seen:
            self._seen[id(node)] = node, self._translate(node)
        return self._seen[id(node)][1]

    def _translate(self, node: Any) -> Any:
        kind = _kind(node)
        if kind == "indicator":
            self.implied += [part for constraint in node.args for part in self.constraint(constraint)]
            return 0.0
        if node.is_constant():
            return self._data(node)
        if not node.args:
            return self.unknowns[node.id]
        if kind == "perspective":
            return self._perspective(node)
        if kind not in RULES:
            raise _unsupported("atom", node)
        if kind == "Sum" and node.size == 1 and (total := self._huber_sum(node.args[0])) is not None:
            return total.reshape(node.shape)
        args = [self._compact(arg) if kind in BROADCASTING else self.read(arg) for arg in node.args]
        if kind not in ("MulExpression", "QuadForm"):
            args = [arg.toarray() if sp.issparse(arg) else arg for arg in args]
        args += [self.read(getattr(node, SETTINGS[kind]))] if kind in SETTINGS else []
        found = as_expr(RULES[kind](node, *args))
        found = found.real if found.is_complex and node.is_real() else found
        self._note_domain(node, kind)
        return found.reshape(node.shape) if found.size == node.size else np.broadcast_to(found, node.shape)

    def _data(self, node: Any) -> Any:
        value = value_of(node)
        if node.parameters():
            value = as_numbers(value) + 0j if node.is_complex() else np.real(as_numbers(value))
            self.parameters.append((node, Parameter(value, None if node.args else node.name())))
            return self.parameters[-1][1]
        if is_complex(value):
            return sp.csr_array(value) if sp.issparse(value) else np.array(value, complex)[()]
        value = as_matrix(value, f"The constant {_brief(node)}" if node.size < 10 else "A constant")
        return value if value.ndim else float(value)

    def _compact(self, node: Any) -> Any:
        return self.read(node.args[0] if _kind(node) == "Promote" else node)

    def _huber_sum(self, node: Any) -> Any:
        """The sum of a multiple of huber as one atom, where entry by entry it would be one atom each."""
        kind, args = _kind(node), node.args
        if node.is_constant():
            return None
        if kind == "huber":
            return total_huber(self.read(args[0]), self.read(node.M))
        if kind in ("multiply", "DivExpression"):
            for z, factor in (args, args[::-1])[: 1 + (kind == "multiply")]:
                scalar = factor.is_constant() and _kind(factor) == "Promote"
                if scalar and (total := self._huber_sum(z)) is not None:
                    return RULES[kind](node, total, self._compact(factor))
        return None

    def _perspective(self, node: Any) -> Expr:
        """s f(x / s), for s > 0."""
        s = self.read(node.args[0]).reshape(())
        self.edges.append(Edge(node.args[0] >= 0, s, open=True))
        inner, s = copy.copy(self), within(s, s, VALID)
        inner.unknowns, inner._seen = {key: x / s for key, x in self.unknowns.items()}, {}
        return (s * inner.read(node.f)).reshape(node.shape)

    def _note_domain(self, node: Any, kind: str) -> None:
        p = (
            float(node.p.value if kind != "Pnorm" else node.p)
            if kind in ("Power", "power", "Pnorm")
            else None
        )
        # CVXPY confines x**3 to x >= 0 to make it convex. In a nonconvex problem it is the plain cube.
        if p is not None and p > 0 and p.is_integer() and not self.dcp:
            return
        if kind in _HERMITIAN:
            self._hermitian(node.args[0])
        for edge in node._domain() if kind != "log_det" else ():  # LogDet finds its own way inside
            if not edge.variables():
                continue
            if type(edge).__name__ == "Equality":
                self._hermitian(next(side for side in edge.args if any(side is arg for arg in node.args)))
                continue
            Z = self.read(edge.expr)
            margin: Any = np.linalg.eigvalsh(hermitian_part(Z))[..., 0] if _kind(edge) == "PSD" else -Z
            pole = kind == "quad_over_lin" or (p is not None and p < 0)
            self.edges.append(Edge(edge, margin, open=pole or kind in _BARRIERS))
            # A nonlinear constraint holds only in the end. It is of no help against a pole.
            needed = margin.degree == AFFINE or not (pole or edge.expr.is_nonpos())
            if needed and kind not in _BARRIERS:
                self.implied += self.constraint(edge)

    def _hermitian(self, node: Any) -> None:
        if not (node.is_constant() or node.is_hermitian()):
            self.implied += _self_adjoint(self.read(node))

    def constraint(self, constraint: Any) -> list[Any]:
        """The comparisons and sets that a constraint stands for: one, except for a stack of matrices."""
        kind = _kind(constraint)
        if kind in COMPARISONS:
            sides = [z.toarray() if sp.issparse(z) else z for z in map(self._compact, constraint.args)]
            a, b = (*sides, 0.0)[:2]
            a = as_complex(a) if is_complex(a) else as_expr(a)
            return [a == b if kind in ("Equality", "Zero") else a >= b if kind == "NonNeg" else a <= b]
        if kind not in ("PSD", "SOC", *_CONES):
            raise _unsupported("constraint", constraint)
        args = [as_complex(z) if is_complex(z) else as_expr(z) for z in map(self.read, constraint.args)]
        if kind == "PSD":
            Z = hermitian_part(args[0])
            return [PSD(M) for M in ([Z] if Z.ndim == 2 else Z.reshape(-1, *Z.shape[-2:]))]
        if kind in _CONES:
            return [_CONES[kind](np.concatenate([z.ravel() for z in args]), source=constraint)]
        bound, Z = args
        if bound.size == 1 and max(bound.degree, Z.degree) <= AFFINE and not Z.is_complex:
            return [SecondOrderCone(np.concatenate([bound.ravel(), Z.ravel()]))]
        lengths = np.linalg.norm(Z, axis=constraint.axis) if Z.ndim == 2 else np.linalg.norm(Z.ravel())
        return [lengths <= bound.reshape(lengths.shape)]

    def attributes(self, variable: Any, mirror: Mirror) -> list[Expr]:
        """The constraints that a variable's attributes stand for."""
        found: list[Expr] = []
        x = mirror.written
        for name, setting in variable.attributes.items():
            if setting is False or setting is None or name == "complex":
                continue
            if name in ("nonneg", "pos", "nonpos", "neg"):
                found.append(x >= 0 if name in ("nonneg", "pos") else x <= 0)
                if name in ("pos", "neg"):  # in a geometric program, zero is a pole
                    sign = 1 if name == "pos" else -1
                    self.edges.append(Edge(sign * variable >= 0, sign * x, open=True))
            elif name == "bounds":
                lower, upper = (self._bound(bound) for bound in setting)
                found.append(Box(x, lower=lower, upper=upper))
            elif name in ("PSD", "NSD"):
                Z = x if name == "PSD" else -x
                found += map(PSD, [Z] if Z.ndim == 2 else Z.reshape(-1, *Z.shape[-2:]))
            elif name in ("symmetric", "hermitian"):
                found += _self_adjoint(x)
            elif name == "imag":
                found.append(x.real == 0)
            elif name in ("diag", "sparsity"):
                zero = np.ones(x.shape, bool)
                zero[np.diag_indices(len(zero)) if name == "diag" else variable.sparse_idx] = False
                found += [x[zero] == 0] if zero.any() else []
            else:
                raise ModelError(
                    f"The CVXPY variable {mirror} is {name}, and only continuous variables are supported."
                )
        return found

    def _bound(self, bound: Any) -> Any:
        if hasattr(bound, "is_constant"):
            return self.read(bound)
        return None if bound is None else as_array(bound, "A bound")


def _self_adjoint(Z: Expr) -> list[Any]:
    """The equations that make a matrix symmetric, or Hermitian."""
    rows, columns = np.triu_indices(Z.shape[-1], 1)
    found = [Z[..., rows, columns] == Z[..., columns, rows].conj()] if rows.size else []
    return found + ([np.diagonal(Z.imag, 0, -2, -1) == 0] if Z.is_complex else [])
