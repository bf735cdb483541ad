"""What a row of the benchmark is made of."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Peer:
    """`prepare()` does what is not timed, such as importing, compiling and tuning, and returns what is.

    A `slow` peer runs once.
    """

    name: str
    prepare: Callable[[], Callable[[], Any]]
    slow: bool = False


@dataclass(frozen=True)
class Row:
    """`ours` and the peers each return an answer, which `accuracy` describes."""

    ours: Callable[[], Any]
    accuracy: Callable[[Any], str]
    peers: list[Peer]


def converged(result):
    """The point of a result. A run that did not converge has no place in the table."""
    if not result.success:
        raise RuntimeError(f"apsmodel did not converge: {result.message}")
    return result.x


def by_value(f):
    """An `accuracy` that gives the objective at an answer."""
    return lambda x: f"value {f(x):.8g}"
