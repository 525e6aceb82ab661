"""The frames of a clip within a span, as a clip to align."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy

import numpy as np

from ..errors import InputError
from .clip import Block, Clip, Size
from .span import SAME_TIME, WHOLE, Span


def excerpt(clip: Clip, span: Span) -> Clip:
    return clip if span == WHOLE else Excerpt(clip, span)


class Excerpt(Clip):
    """Times and numbers stay the source's. `first_number` is known once `grey` has given a block."""

    is_whole = False

    def __init__(self, clip: Clip, span: Span) -> None:
        self.name, self.size, self.home = clip.name, clip.size, clip.home
        self.on_disk, self.rereadable = clip.on_disk, clip.rereadable
        self.pixel_aspect, self.sensor_down = clip.pixel_aspect, clip.sensor_down
        self._span = span
        self._clip = copy(clip.seek(span.start) if span.start else clip)
        self._clip.stop_time = span.end - SAME_TIME

    def grey(self, size: Size, wanted: np.ndarray | None = None) -> Iterator[Block]:
        return self._within(self._clip.grey(size)) if wanted is None else self._clip.grey(size, wanted)

    def colour(self, wanted: np.ndarray | None = None) -> Iterator[Block]:
        return self._within(self._clip.colour()) if wanted is None else self._clip.colour(wanted)

    def _within(self, blocks: Iterator[Block]) -> Iterator[Block]:
        number, found = self._clip.first_number, False
        for pixels, times in blocks:
            first, stop = np.searchsorted(times, np.subtract(self._span, SAME_TIME)).tolist()
            if first < stop:
                if not found:
                    self.first_number, found = number + first, True
                yield Block(pixels[first:stop], times[first:stop])
            if stop < len(times):
                break
            number += len(times)
        if not found:
            raise InputError(f"{self.name}: has no frame {self._span}; check start and end")
