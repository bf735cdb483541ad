"""The mean of a loss over a stream or a simulator."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp

from apsmodel.atoms import CVaR, Max
from apsmodel.errors import ModelError
from apsmodel.language.data import as_matrix, first_bad_entry
from apsmodel.language.expression import TRACING, Expr, Parameter, UntraceableError, walk
from apsmodel.language.nodes import Combination, MatMul, holds_expressions, reshaped
from apsmodel.language.opaque import Opaque, call, name_of, nearby
from apsmodel.tracing.blocks import Block
from apsmodel.tracing.buffers import opened
from apsmodel.tracing.checks import check_derivative
from apsmodel.tracing.tracer import Tracer

_PILOT = 251  # the batch that shows the loss's structure: a prime, which no other axis is likely to match
_SINGLE_PRECISION = 1e-5  # a loss may be computed in float32


class ExhaustedError(ModelError):
    """The sampler has no more batches."""


class Expectation(Block):
    """The expected value of a loss, known only through samples. It implies ``batch_size="auto"``.

    Parameters
    ----------
    loss : callable
        ``loss(x, batch)``, the mean loss over a batch: a sum, a CVaR or any other statistic is refused. It is
        traced, with the batch as data, to find its structure. If that fails it counts as smooth, and is
        differentiated by finite differences.
        ``Expectation(loss, sampler)(u, v)`` calls ``loss(u, v, batch)``.
    sampler : callable
        ``sampler(rng, size)`` draws `size` independent samples with the NumPy generator `rng`. It returns an
        array, or a tuple or dict of arrays. Raising ``StopIteration`` ends the solve.
    grad : callable, optional
        ``grad(x, batch)``, a gradient or subgradient of the mean loss, used in place of tracing.
    """

    def __init__(
        self,
        loss: Callable[..., Any],
        sampler: Callable[[np.random.Generator, int], Any],
        grad: Callable[..., Any] | None = None,
    ) -> None:
        if isinstance(loss, Expr) or not callable(loss) or not callable(sampler):
            raise ModelError("Expectation takes two functions: loss(x, batch) and sampler(rng, size).")
        super().__init__(loss, grad=grad)
        self.sampler, self.grad = sampler, grad
        self._pilot: list[Feed] = []  # shared with the block's copies, and filled on first use

    def __call__(self, *inputs: Any) -> Any:
        """Apply the loss to these expressions, in place of the problem's only variable."""
        if not holds_expressions(inputs):
            raise ModelError(
                "An Expectation has no exact value, so it cannot be used inside a function. Add it to the "
                "other terms: Expectation(loss, sampler) + Smooth(g)."
            )
        return super().__call__(*inputs)

    def resolve(self, args: Sequence[Expr], tracer: Tracer) -> Expr:
        if not self._pilot:
            self._pilot.append(Feed(self, _PILOT, np.random.default_rng(0)))
        mean = self._pilot[0].applied(args, tracer)
        _check_is_mean(mean, tracer.values(args))
        if self.grad is not None:
            check_derivative(mean.args[0], tracer.values(args))  # type: ignore[arg-type]
        return mean


def _check_is_mean(mean: Mean, start: Sequence[Any]) -> None:
    """Raise unless the loss of the first batch is the mean of the losses of its parts."""
    feed, cuts = mean.feed, [0, 11, 100, _PILOT]
    if (parts := feed.losses_of_parts(start, cuts)) is not None and np.ptp(parts) == 0:
        start = [nearby(value, 0.1) for value in start]  # at this start, the samples make no difference
        parts = feed.losses_of_parts(start, cuts)
    fault = ""
    if parts is not None and (whole := call(feed, start).item()) == call(feed, start).item():
        allowed, averaged = _SINGLE_PRECISION * np.abs(parts).max(), np.diff(cuts) @ parts / _PILOT
        if abs(whole - averaged) > allowed and abs(whole - sum(parts)) <= allowed:
            raise ModelError(
                f"The loss of an Expectation is the mean over its batch, and {feed.__name__} is a sum, which "
                "grows with the batch. Write .mean() for .sum(), or divide by the length of the batch."
            )
        if abs(whole - averaged) > allowed:
            fault = f"it gives {whole:.6g} on one batch, and on average {averaged:.6g} on that batch's parts"
    for node in walk(mean.args):  # the batch may have missed the rare samples that these are about
        if isinstance(node, CVaR | Max) and node.args[0].size % _PILOT == 0:
            fault = f"it takes {type(node).__name__} over the samples"
    if fault:
        raise ModelError(
            f"The loss of an Expectation is the mean over its batch, and {feed.__name__} is not: {fault}. "
            "Its minimiser would depend on the batch size. Give the statistic an unknown t. For the "
            "CVaR of z, the loss is t + np.maximum(z - t, 0).mean() / (1 - alpha), and for its variance "
            "((z - t)**2).mean(). Or draw the samples once, and use them as rows of data."
        )


class Drawn(Parameter):
    """One array of the latest batch."""

    is_drawn = True

    def __init__(self, data: Any, name: str) -> None:
        self.name, self.shape, self._value = name, data.shape, data

    def evaluate(self, *values: Any) -> Any:
        return self._value if self.shape else self._value[()]

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise UntraceableError("The loss converts its batch to an array.")


class Mean(Combination):
    """An `Expectation` in the graph: its argument is the loss on the latest batch of `feed`."""

    def __init__(self, loss: Expr, feed: Feed, inputs: Sequence[Expr]) -> None:
        super().__init__((loss,), (1.0,), 0.0, (), loss.degree)
        self.feed, self.inputs = feed, tuple(inputs)

    def spell(self, args: Sequence[str], typeset: bool) -> str:
        return rf"\mathbb{{E}}\left[{args[0]}\right]" if typeset else f"E[{args[0]}]"

    def resized(self, size: int, rng: np.random.Generator, start: Mapping[Any, Any]) -> Mean:
        """The same expectation over batches of another size, traced at `start`."""
        feed = Feed(self.feed.block, size, rng)
        return feed.applied(self.inputs, Tracer(start, [feed] if self.feed.opaque else []))


class Feed:
    """The loss as a function of the unknowns alone, on the latest batch of one size."""

    def __init__(self, block: Expectation, size: int, rng: np.random.Generator) -> None:
        self.block, self.size, self.opaque = block, size, False
        self.__name__ = name if (name := name_of(block.function)).isidentifier() else "loss"
        self._batch = self._sample(rng)
        self._slots: list[Drawn] | None = None
        arrays = self._arrays()
        if arrays is not None:
            self._slots = [Drawn(data, name) for name, data in arrays]

    def __call__(self, *inputs: Any) -> Any:
        if not holds_expressions(inputs):
            return self.block.function(*inputs, self._batch)
        if self._slots is None:
            raise UntraceableError("Its batch is not made of arrays of numbers.")
        loss = TRACING.recording.copier.seen(self.block.function)
        result = opened(loss(*inputs, _refilled(self._batch, iter(self._slots))))
        for node in walk([result] if isinstance(result, Expr) else []):
            sparse = any(isinstance(arg, Drawn) and sp.issparse(arg.evaluate()) for arg in node.args)
            if sparse and not isinstance(node, MatMul):
                raise UntraceableError("It uses a sparse batch outside a matrix product.")
        return result

    def applied(self, args: Sequence[Expr], tracer: Tracer) -> Mean:
        """The node for the loss of these arguments."""
        start = tracer.values(args)
        if (shape := call(self, start).shape) not in ((), (1,)):
            raise ModelError(
                f"The loss of an Expectation is the mean over its batch, and {self.__name__} returns shape "
                f"{shape}. End it with .mean()."
            )
        if self.block.grad is None:
            loss = tracer.apply(self, args)
        else:
            loss = Opaque(self, args, start, (), self._gradient)
        self.opaque = isinstance(loss, Opaque) and loss.function is self
        return Mean(reshaped(loss, ()), self, args)

    def draw(self, rng: np.random.Generator) -> None:
        """Replace the batch with a fresh one."""
        self._batch = self._sample(rng)
        arrays = self._arrays()
        if self.opaque or self._slots is None:
            return
        shapes, expected = [data.shape for _, data in arrays or ()], [slot.shape for slot in self._slots]
        if arrays is None or shapes != expected:
            raise ModelError(
                f"For size={self.size}, the sampler returned arrays of shapes {expected} and later {shapes}. "
                "Batches of one size must have the same shapes. Raise StopIteration when the data runs out."
            )
        for slot, (_, data) in zip(self._slots, arrays, strict=True):
            slot._value = data

    @property
    def batch(self) -> Any:
        """The latest batch, as the sampler gave it."""
        return self._batch

    def losses_of_parts(self, inputs: Sequence[Any], cuts: Sequence[int]) -> list[float] | None:
        """The loss on the samples between each two cuts. None if the batch cannot be cut up."""
        # The first batch shows which axis of each item runs over the samples.
        axes = [_sample_axis(item) for _, item in _items(self.block._pilot[0].batch, "")]
        items, losses = [item for _, item in _items(self._batch, "")], []
        if -1 in axes or set(axes) == {None}:
            return None
        try:
            for cut in itertools.starmap(slice, itertools.pairwise(cuts)):
                pieces = (
                    item if k is None else item[(*[slice(None)] * k, cut) if k else cut]
                    for item, k in zip(items, axes, strict=True)
                )
                part = _refilled(self._batch, pieces)
                losses.append(call(lambda *x, part=part: self.block.function(*x, part), inputs).item())
        except Exception:  # the loss is the user's, and was not written for a batch cut up like this
            return None
        return losses if all(map(math.isfinite, losses)) else None

    def _gradient(self, *inputs: Any) -> Any:
        assert self.block.grad is not None
        return self.block.grad(*inputs, self._batch)

    def _sample(self, rng: np.random.Generator) -> Any:
        try:
            batch = self.block.sampler(rng, self.size)
        except StopIteration:
            raise ExhaustedError("The sampler ran out of data before the first iteration.") from None
        if batch is None:
            raise ModelError("The sampler returned None. It must return the batch.")
        # The sampler may refill its buffers, and subsolvers know a matrix by its identity.
        items = (item.copy() if isinstance(item, np.ndarray) else item for _, item in _items(batch, ""))
        return _refilled(batch, items)

    def _arrays(self) -> list[tuple[str, Any]] | None:
        """The batch's arrays by name. None if it holds anything else, which only the loss understands."""
        try:
            arrays = [(name, as_matrix(item)) for name, item in _items(self._batch, "batch")]
        except ModelError:
            return None
        for name, data in arrays:
            if bad := first_bad_entry(data):
                raise ModelError(f"The sampler returned {bad} of {name}. Drop or repair such samples.")
        return arrays


def _sample_axis(item: Any) -> int | None:
    """The axis of an item of the first batch that runs over samples. None if it has none, -1 if unknown."""
    shape = (len(item),) if isinstance(item, list) else getattr(item, "shape", ())
    if _PILOT in shape:
        return shape.index(_PILOT)
    plain = np.isscalar(item) or item is None or hasattr(item, "shape")
    return None if plain and all(size % _PILOT for size in shape) else -1


def _items(batch: Any, name: str) -> Iterator[tuple[str, Any]]:
    if isinstance(batch, tuple | dict):
        for key, item in batch.items() if isinstance(batch, dict) else enumerate(batch):
            yield from _items(item, key if isinstance(key, str) else f"{name}[{key}]")
    else:
        yield name, batch


def _refilled(batch: Any, items: Iterator[Any]) -> Any:
    """The batch's nest of tuples and dicts, around other items."""
    if isinstance(batch, dict):
        return {key: _refilled(item, items) for key, item in batch.items()}
    if isinstance(batch, tuple):
        return getattr(batch, "_make", tuple)([_refilled(item, items) for item in batch])
    return next(items)
