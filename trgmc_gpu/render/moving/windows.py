"""Looking a few frames back and ahead in a stream of batches, in memory that does not grow with its length."""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from ...runtime.devices import Batcher, in_halves, joined, rows_of
from ...runtime.threads import side_by_side

_MAX_LENGTH = 128  # frames; a window takes hundreds of launches, which this many hide
_Batch = TypeVar("_Batch")
_Result = TypeVar("_Result")


class Neighbourhood(NamedTuple, Generic[_Batch]):
    batch: _Batch  # with its context
    start: int  # the place in the stream of the first item of `batch`
    core: slice  # of `batch`: the items that no other window has for its core


def window_length(batcher: Batcher, frame_bytes: int, least: int) -> int:
    """Return as many frames as suit the device, but at `least` so many that context is not most of the work."""
    return min(max(batcher.size(frame_bytes), least), _MAX_LENGTH)


def over_windows(
    work: Callable[[Neighbourhood[_Batch]], _Result], batches: Iterator[_Batch], count: int, length: int, context: int
) -> Iterator[_Result]:
    """Run `work` on the `sliding` windows, side by side and in order. It halves a core that is too large."""

    def run(window: Neighbourhood[_Batch]) -> list[_Result]:
        def on_part(core: slice) -> _Result:
            first = max(0, core.start - context)
            batch = rows_of(window.batch, slice(first, core.stop + context))
            return work(Neighbourhood(batch, window.start + first, slice(core.start - first, core.stop - first)))

        return in_halves(on_part, window.core.stop - window.core.start, window.core.start)

    return chain.from_iterable(side_by_side(run, sliding(batches, count, length, context)))


def sliding(batches: Iterator[_Batch], count: int, length: int, context: int) -> Iterator[Neighbourhood[_Batch]]:
    """Yield cores of up to `length` of the stream's `count` items, with up to `context` more on both sides.

    Batches are as `joined` takes them. None is asked for before it is needed.
    """
    held: list[_Batch] = []
    first = read = 0  # the places of the first item that is held, and of the first that is not
    cores = -(-count // length)
    for number in range(cores):
        low, high = count * number // cores, count * (number + 1) // cores
        start, stop = max(0, low - context), min(count, high + context)
        while read < stop:
            held.append(next(batches))
            read += _length(held[-1])
        whole = joined(held)
        yield Neighbourhood(rows_of(whole, slice(start - first, stop - first)), start, slice(low - start, high - start))
        kept = max(0, high - context)
        held, first = [rows_of(whole, slice(kept - first, None))], kept


def _length(batch: Any) -> int:
    return _length(batch[0]) if isinstance(batch, tuple) else len(batch)


class Ring:
    """The latest frames of a stream, in place. Joining a window of them afresh for each batch would copy them all."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self.planes: list[Tensor] = []  # each [capacity, C, H, W]
        self.count = 0  # of the frames so far

    def slots(self, places: Tensor) -> Tensor:
        """Return where in `planes` the frames at these places in the stream are, if they are held."""
        return places % self._capacity

    def extend(self, batch: tuple[Tensor, ...]) -> None:
        self.planes = self.planes or [plane.new_zeros(self._capacity, *plane.shape[1:]) for plane in batch]
        slots = self._slots_from(self.count, len(batch[0]))
        for held, plane in zip(self.planes, batch, strict=True):
            held.index_copy_(0, slots, plane)
        self.count += len(slots)

    def take(self, start: int, count: int) -> tuple[Tensor, ...]:
        """Copy `count` frames out, from this place in the stream on."""
        return tuple(plane.index_select(0, self._slots_from(start, count)) for plane in self.planes)

    def _slots_from(self, start: int, count: int) -> Tensor:
        return self.slots(torch.arange(start, start + count, device=self.planes[0].device))
