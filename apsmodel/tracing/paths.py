"""Join the paths through a function's ``if`` statements into one graph.

A run follows the outcomes at the start. It is then repeated with each one turned, and the part of the graph
that changes becomes a `Where`. Tests that do not depend on one another, as in a loop over the data, cost one
more run each. A branch that only returns inf, or raises, is a wall around the function's domain.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from apsmodel.language import domains
from apsmodel.language.complexes import Alias
from apsmodel.language.expression import NONSMOOTH, Expr, evaluate, walk
from apsmodel.language.nodes import Combination, Concat, Largest, Mark, as_expr
from apsmodel.language.selection import Where
from apsmodel.tracing.calls import unseen
from apsmodel.tracing.start import Start, operation

_TOGETHER = 4  # for this many tests or fewer, every combination of outcomes is run
_DEEPEST = 8  # more tests than this inside one another are a loop that runs until it converges
_BUDGET = 250_000  # the nodes in all the runs together, which take a few seconds
_WALL = 1e3  # a constant this many times the value at the start is certain to be a guard
_ROUNDING = 1e-9
_TINY = 1e-300  # turns >= 0 into > 0


class Path(NamedTuple):
    """A run's result, which is None if it raised, its conditions with their outcomes, and those forced."""

    result: Any
    decisions: dict[Expr, bool]
    forced: dict[Expr, bool]


class Diverted(BaseException):
    """Ends a run that was sent down another branch, at a call that may not be safe to make there."""


class TangledError(Exception):
    """The paths cannot be joined."""


class Joiner:
    """Joins the paths of one function. ``run(forced)`` gives the path with those outcomes.

    A constant of `least_wall` times the value at the start is taken as a wall, which descent never passes.

    Attributes
    ----------
    walled : bool
        Whether the graph is NaN somewhere that the function has a guard.
    partial : bool
        Whether it is NaN on a branch that could not be tried, or that may not be a guard.
    """

    def __init__(
        self, start: Start, run: Callable[[dict[Expr, bool]], Path], first: Path, least_wall: float = 2.0
    ) -> None:
        self._start, self._run, self._first = start, run, first._replace(result=start.canonical(first.result))
        self._size = len(walk([self._first.result, *first.decisions]))
        self._runs_left = max(_BUDGET // self._size, 2**_TOGETHER)
        self._scale = 1 + np.abs(start.values([self._first.result])[0]).max()
        self._tested: set[Expr] = set()  # all that a condition reads, which must keep its meaning
        self._least_wall, self._walls = least_wall, set[Expr]()
        self.walled = self.partial = False

    def joined(self) -> Expr:
        """The graph that holds on every path."""
        tests = list(self._first.decisions)
        if len(tests) > self._runs_left:
            raise TangledError
        result = self._merged(self._first, tests, 0)
        if len(tests) > _TOGETHER:  # they were taken to be independent, so try turning many at once
            tests = [test for test in tests if test not in self._walls]
            for turned in (tests, tests[::2], tests[1::3]):
                self._check(result, {test: not self._first.decisions[test] for test in turned})
        return result

    def _check(self, result: Expr, forced: dict[Expr, bool]) -> None:
        try:
            path = self._run(forced)
        except Diverted:
            raise TangledError from None
        if path.result is not None and path.result.degree:
            point = self._start.near(1e-3) | {test: np.float64(v) for test, v in path.decisions.items()}
            ours, theirs = evaluate([result, path.result], point)
            if (np.abs(ours - theirs) > _ROUNDING * (np.abs(theirs) + self._scale)).any():
                raise TangledError

    def _merged(self, path: Path, tests: list[Expr], depth: int) -> Expr:
        """The path's result, made to hold for either outcome of these tests."""
        self._tested.update(unseen(tests, self._tested))
        variants, walls, together = [], [], len(self._first.decisions) <= _TOGETHER
        while tests:
            (test, *tests), self._runs_left = tests, self._runs_left - 1
            if self._runs_left < 0 or depth > _DEEPEST:
                raise TangledError
            taken = path.decisions[test]
            try:
                other = self._run(path.forced | {test: not taken})
            except Diverted:
                if depth or not together:
                    raise TangledError from None
                other = None
            if other is None or (height := self._height(other, path)) >= self._least_wall:
                certain = other is not None and height >= _WALL
                walls.append(_wall(test, taken, domains.VALID_CLOSED if certain else domains.VALID))
                self._walls.add(test)
                self.partial |= not certain
                continue
            tied = {later for later in tests if together or later not in other.decisions}
            new = [later for later in other.decisions if later in tied or later not in path.decisions]
            ours = self._merged(path, [later for later in tests if later in tied], depth + 1)
            theirs = self._merged(other._replace(result=self._start.canonical(other.result)), new, depth + 1)
            variants.append(self._chosen(test, taken, ours, theirs))
            tests = [later for later in tests if later not in tied]
        result = variants[0] if len(variants) == 1 else self._combined(path.result, variants)
        self.walled |= bool(walls)
        return self._start.canonical(result - sum(walls[1:], walls[0]) if walls else result)

    def _height(self, other: Path, path: Path) -> float:
        """The constant that a path returns, as a multiple of the value at the start. 0 if it varies."""
        if other.result is None:
            return np.inf
        if other.result.shape != path.result.shape and other.result.degree:
            raise TangledError
        value = 0.0 if other.result.degree else np.abs(self._start.values([other.result])[0]).max()
        return np.inf if np.isnan(value) else value / self._scale

    def _chosen(self, test: Expr, taken: bool, ours: Expr, theirs: Expr) -> Expr:
        """`ours` where the test is as `taken` and `theirs` elsewhere, chosen as deep down as can be."""
        if ours is theirs:
            return ours

        def where(a: Any, b: Any) -> Where:
            return Where(test, as_expr(a), as_expr(b)) if taken else Where(test, as_expr(b), as_expr(a))

        a, b, shared = self._difference(ours, theirs)
        places = _changed_arguments(a, b)
        if places is not None and len(places) == 1:
            args = list(a.args)
            args[places[0]] = where(a.args[places[0]], b.args[places[0]])
            choice = _rebuilt(a, args)
        else:
            first, second = _terms(a, shared), _terms(b, shared)
            common = {term: c for term, c in first.items() if term is not None and second.get(term) == c}
            rests = [_total({t: c for t, c in terms.items() if t not in common}) for terms in (first, second)]
            choice = _total(common) + where(*rests) if common else where(a, b)
            own = [k for k, arg in enumerate(a.args) if arg not in common]
            if len(own) == 1 < len(a.args) and type(a) is Combination and a not in shared and not a.offset:
                k, args = own[0], list(a.args)  # one term of a sum, whose others may have tests of their own
                args[k] = where(
                    args[k], as_expr(rests[1]) / a.coefficients[k] if a.coefficients[k] != 1 else rests[1]
                )
                choice = _rebuilt(a, args) if len(common) == len(args) - 1 else choice
        return self._start.canonical(
            replaced([ours], {a: choice})[0] if choice.shape == a.shape else where(ours, theirs)
        )

    def _difference(self, ours: Expr, theirs: Expr) -> tuple[Expr, Expr, set[Expr]]:
        """The deepest node whose replacement makes `ours` into `theirs`, that, and the shared nodes."""
        nodes = walk([ours])
        shared = set(nodes).intersection(walk([theirs]))
        uses = Counter([arg for node in nodes for arg in node.args])
        pairs, reached, found = {ours: theirs}, Counter(), (ours, theirs)  # type: ignore[var-annotated]
        for a in reversed(nodes):
            if a not in pairs:
                continue
            b = pairs.pop(a)
            if a is not ours and (reached[a] < uses[a] or a in self._tested or not a.degree):
                break
            found = found if pairs else (a, b)
            places = _changed_arguments(a, b)
            if places is None or a in shared or b in shared:
                break
            if any(pairs.setdefault(a.args[k], b.args[k]) is not b.args[k] for k in places):
                break
            reached.update(a.args[k] for k in places)
        return *found, shared

    def _combined(self, base: Expr, variants: Sequence[Expr]) -> Expr:
        """The base with the change that each variant makes to it."""
        changes: dict[Expr, list[Expr]] = defaultdict(list)
        for variant in variants:
            if variant is not base:
                a, b, _ = self._difference(base, variant)
                changes[a].append(b)
        if not changes:
            return base
        new: dict[Expr, Expr] = {}
        for node in walk([base]):
            args, wrappers = list(node.args), []
            for b in changes.get(node, ()):
                places = _changed_arguments(node, b)
                if (
                    places is None
                    or any(arg is node for arg in b.args)
                    or any(args[k] is not node.args[k] for k in places)
                ):
                    wrappers.append(b)
                    continue
                for k in places:
                    args[k] = b.args[k]
            new[node] = _rebuilt(node, replaced(args, new))
            for k, b in enumerate(wrappers):
                if k and not any(arg is node for part in unseen([b], new) for arg in part.args):
                    raise TangledError
                new[node] = replaced([b], new)[0]
        return new[base]


def _changed_arguments(a: Expr, b: Expr) -> list[int] | None:
    """Where the arguments of two nodes differ. None unless the two can be given each other's."""
    if type(a) is not type(b) or len(a.args) != len(b.args) or not a.args or operation(a) != operation(b):
        return None
    places = [k for k, (u, v) in enumerate(zip(a.args, b.args, strict=True)) if u is not v]
    free = type(a) in (Combination, Concat)  # other nodes depend on which of their arguments are constant
    fit = all(a.args[k].shape == b.args[k].shape and (free or a.args[k].degree) for k in places)
    return places if fit else None


def _rebuilt(node: Expr, args: Sequence[Expr]) -> Expr:
    if all(new is old for new, old in zip(args, node.args, strict=True)):
        return node
    twin = node.rebuilt(args)
    if type(node) is not Mark:
        twin.degree = max(node.degree, *(arg.degree for arg in args))
    return twin


def replaced(roots: Sequence[Expr], known: Mapping[Expr, Expr]) -> list[Expr]:
    """The roots with other nodes in place of these, whose degrees may be higher."""
    new: dict[Expr, Expr] = {}
    for node in unseen(roots, known):
        new[node] = _rebuilt(node, [known[arg] if arg in known else new[arg] for arg in node.args])
    return [known[root] if root in known else new[root] for root in roots]


def _terms(root: Expr, shared: set[Expr]) -> dict[Any, float]:
    """The coefficient of each term of a sum, down to the shared nodes. That of None is the offset."""
    terms: dict[Any, float] = defaultdict(float)
    stack = [(1.0, root)]
    while stack:
        weight, node = stack.pop()
        if type(node) is Combination and node not in shared and (node is root or len(node.args) == 2):
            terms[None] += weight * node.offset
            stack += [(weight * c, arg) for c, arg in zip(node.coefficients, node.args, strict=True)]
        else:
            terms[node] += weight
    return terms


def _total(terms: Mapping[Any, float]) -> Any:
    return sum([c * term for term, c in terms.items() if term is not None], terms.get(None, 0.0))


def _wall(test: Any, taken: bool, kind: Any) -> Expr:
    """Zero where the test is as `taken`, and NaN elsewhere."""
    switch, sign = test.args[0], 1 if taken else -1
    while type(switch) is Combination and switch.coefficients == (-1,) and not switch.offset:
        switch, sign = switch.args[0], -sign
    if type(switch) is Largest and sign < 0:  # as for np.any(x < 0), where each entry has a wall of its own
        switch = switch.args[0]
    margin = sign * switch
    margin = margin - _TINY if test.strict == taken else margin
    margin = Mark(margin, "smooth") if margin.degree == NONSMOOTH else margin
    wall = domains.within(0.0, margin, kind)
    wall.alias = Alias(SimpleNamespace(__name__="guard"), [margin >= 0])
    return wall.sum() if wall.shape else wall
