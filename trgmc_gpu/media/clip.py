"""What every source of frames offers, and the span of time to read from one. Nothing here imports torch."""

from __future__ import annotations

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from copy import copy
from fractions import Fraction
from itertools import islice
from numbers import Real
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from ..errors import InputError, TrgmcError

if TYPE_CHECKING:
    import torch
    from torch import Tensor

SAME_TIME = 1e-6  # seconds; times that are closer differ only by rounding, such as the CSV's
_CLOCK_TIME = re.compile(r"(?:([0-9]+):(?=[0-5]?[0-9]:))?([0-9]+):([0-5]?[0-9](?:\.[0-9]*)?)")

Size = tuple[int, int]  # width, height
DEFAULT_FPS = 30.0  # for a source that states no rate
PQ, HLG = 16, 18  # transfer characteristics, as ITU-T H.273 numbers them
MAX_SIDE = 16384  # pixels; with the next, it refuses a frame before memory is taken for it
MAX_PIXELS = 8192 * 8192
_BLOCK_PIXELS = 4 << 20  # bounds the memory of a block of large frames
_MAX_BLOCK_FRAMES = 32  # bounds a block of small ones
_Item = TypeVar("_Item")


class Span(NamedTuple):
    """From `start` up to, but not at, `end`, in seconds since the clip's first frame."""

    start: float = 0.0
    end: float = math.inf

    def __str__(self) -> str:
        return f"from {self.start:g} s " + ("on" if self.end == math.inf else f"up to {self.end:g} s")


WHOLE = Span()


def parse_span(start: float | str | None, end: float | str | None) -> Span:
    span = Span(
        WHOLE.start if start is None else _seconds("start", start),
        WHOLE.end if end is None else _seconds("end", end),
    )
    if span.end <= span.start:
        raise InputError(f"end ({span.end:g} s) must come after start ({span.start:g} s)")
    return span


def _seconds(name: str, value: float | str) -> float:
    seconds = _parsed(value.strip()) if isinstance(value, str) else value
    if isinstance(seconds, bool) or not isinstance(seconds, Real) or not 0 <= float(seconds) < math.inf:
        raise InputError(f"{name} must be seconds from 0 on, MM:SS or HH:MM:SS, not {value!r}")
    return float(seconds)


def _parsed(text: str) -> float | None:
    if match := _CLOCK_TIME.fullmatch(text):
        hours, minutes, seconds = map(float, match.groups("0"))
        return 3600 * hours + 60 * minutes + seconds
    try:
        return float(text)
    except ValueError:
        return None


def check_rate(fps: object) -> float:
    if not isinstance(fps, Real) or not 0 < float(fps) < math.inf:
        raise InputError(f"fps must be a positive number, not {fps!r}")
    return float(fps)


class HardwareError(TrgmcError):
    """A GPU's video engine has failed, so the work must be done in software."""


class WrongFramesError(HardwareError):
    """A video engine ran, and its frames differ from the software's."""


@contextmanager
def blamed_on_hardware(engine: str) -> Iterator[None]:
    """Drivers, FFmpeg and PyAV each fail in their own ways. A fault of the input shows again in software."""
    try:
        yield
    except HardwareError:
        raise
    except Exception as error:
        raise HardwareError(f"{engine} failed ({type(error).__name__}: {error})") from error


class Block(NamedTuple):
    """A few consecutive frames."""

    pixels: Tensor  # grey [n, h, w], uint8 or float32 in any range; or colour [n, 3, H, W] uint8
    times: np.ndarray  # [n] seconds


class Clip(ABC):
    """Frames of one size, upright, in the order shown."""

    name: str
    size: Size
    expected_frames: int | None = None  # for progress bars only: headers are often wrong
    pixel_aspect = Fraction(1)
    sensor_down = 0, 1  # the direction, x and y, from the first row that was stored to the last
    home: torch.device | None = None  # where the frames already are
    on_disk = False  # whether reading is slow, and safe in another thread
    rereadable = True
    is_whole = True  # false for an excerpt
    first_number = 0  # in the source, of the frame at which reading starts
    stop_time = math.inf  # seconds; reading may end here, and still report the damage that it has met
    deep_bits = 0  # of the values that `deep` gives; 0 if the source has no more than 8
    is_deep_grey = False
    is_hyperstack = False  # whether it has channels or slices that a video cannot hold

    def count_frames(self) -> int | None:
        """The length, as well as it can be known without decoding."""
        return self.expected_frames

    def seek(self, time: float, number: int | None = None) -> Clip:
        """The same clip, whose reading starts as shortly before `time` as it can.

        Skipped frames are counted, not decoded, so hidden damage among them would shift the numbers. If the frame
        at `time` is known to have another `number` than that count gives, nothing is skipped.
        """
        return self

    def deep(self, wanted: np.ndarray | None = None) -> Iterator[Block]:
        """As `colour`, but float32 `[n, 1 or 3, H, W]` that is neither stretched nor tone-mapped; see `deep_bits`."""
        raise NotImplementedError

    @abstractmethod
    def grey(self, size: Size, wanted: np.ndarray | None = None) -> Iterator[Block]:
        """Brightness, resized to `size`. It warns of damage, unless only some frames are `wanted`, as in `colour`."""

    @abstractmethod
    def colour(self, wanted: np.ndarray | None = None) -> Iterator[Block]:
        """RGB at full size; with `wanted`, only the frames of those sorted numbers."""


def check_size(name: str, size: Size) -> Size:
    width, height = size
    if min(size) < 1:
        raise InputError(f"{name}: frames of {width}x{height} have no pixels")
    if max(size) > MAX_SIDE or width * height > MAX_PIXELS:
        raise InputError(f"{name}: frames of {width}x{height} are over the limit of {MAX_SIDE} a side or 8192x8192")
    return size


def check_fps(fps: float | None) -> float:
    return DEFAULT_FPS if fps is None else check_rate(fps)


def block_length(size: Size) -> int:
    width, height = size
    return min(_MAX_BLOCK_FRAMES, max(1, _BLOCK_PIXELS // (width * height)))


def grouped(items: Iterable[_Item], length: int) -> Iterator[list[_Item]]:
    iterator = iter(items)
    while group := list(islice(iterator, length)):
        yield group


def picked(items: Iterable[_Item], wanted: np.ndarray | None, first: int = 0) -> Iterator[_Item]:
    """The items of the sorted numbers `wanted`, reading no further than the last. They are numbered from `first`."""
    if wanted is None:
        return iter(items)
    numbers = set((wanted - first).tolist())
    return (item for number, item in enumerate(islice(items, max(numbers, default=-1) + 1)) if number in numbers)


def blocks_of(frames: Iterable[tuple[np.ndarray, float]], size: Size) -> Iterator[Block]:
    """Stack timed grey `[h, w]` or colour `[H, W, 3]` frames."""
    import torch

    for group in grouped(frames, block_length(size)):
        pixels = torch.from_numpy(np.stack([frame for frame, _ in group]))
        times = np.array([time for _, time in group])
        yield Block(pixels if pixels.ndim == 3 else pixels.permute(0, 3, 1, 2), times)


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
