"""Tensors, arrays, decoders and iterables of frames as clips."""

import math
from collections.abc import Iterable, Iterator
from copy import copy
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, InputTypeError
from .clip import Block, Clip, PixelFormat, Size, block_length, check_fps, check_size, grouped, picked
from .options import SAME_TIME
from .pixels import DisplayRange, resize, size_of, to_grey

_CHANNEL_COUNTS = (1, 3, 4)


def check_layout(layout: object) -> str:
    if not isinstance(layout, str) or sorted(layout.upper()) not in (sorted("TCHW"), sorted("THW")):
        raise InputError(f"layout must be an order of the letters TCHW or THW, such as 'THWC', not {layout!r}")
    return layout.upper()


def as_tensor(data: Any) -> Tensor:
    """A plain tensor that shares the memory of `data` where it can."""
    if isinstance(data, Tensor):
        # torchvision's subclasses slow every operation; others, which may hold the data themselves, stay.
        return data.detach().as_subclass(Tensor) if type(data).__module__.startswith("torchvision") else data.detach()
    array = np.asarray(data.asnumpy() if hasattr(data, "asnumpy") else data)  # decord has its own arrays
    if array.dtype.kind not in "buif":
        raise InputTypeError(f"frames must be arrays of numbers, not {type(data).__name__} of {array.dtype}")
    if not array.dtype.isnative or min(array.strides, default=0) < 0:
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    return torch.from_numpy(array if array.flags.writeable else np.asarray(_AsWritable(array)))


class _AsWritable:
    """The memory of a read-only array, of which torch would warn. Nothing here writes to it.

    Silencing that warning would make Python forget which of the user's own it has shown already.
    """

    def __init__(self, array: np.ndarray) -> None:
        self._owner = array
        self.__array_interface__ = array.__array_interface__ | {"data": (array.ctypes.data, False)}


def as_frames(data: Any, layout: str | None = None, *, single: bool = False) -> Tensor:  # [T, C, H, W]
    """A view of a clip, or of a `single` frame, with its axes in order and without alpha."""
    tensor = as_tensor(data)
    shape = tuple(tensor.shape)
    tensor = tensor[None] if single else tensor
    if layout is not None:
        layout = "T" + layout.replace("T", "") if single else layout
    elif tensor.ndim == 4:
        layout = "TCHW" if isinstance(data, Tensor) else "THWC"
        if single and tensor.shape[layout.index("C")] not in _CHANNEL_COUNTS:
            layout = "THWC" if layout == "TCHW" else "TCHW"
    else:
        layout = "THW"
    if tensor.ndim != len(layout) or tensor.is_complex():
        wanted = "(H, W), (H, W, C) or (C, H, W)" if single else "(T, C, H, W), (T, H, W, C) or (T, H, W)"
        raise InputError(f"frames of shape {shape} do not fit the layout {layout!r}; expected real numbers as {wanted}")
    if "C" not in layout:
        tensor, layout = tensor[..., None], layout + "C"
    tensor = tensor.permute(*map(layout.index, "TCHW"))
    if tensor.shape[1] not in _CHANNEL_COUNTS:
        raise InputError(f"frames of shape {shape} have {tensor.shape[1]} channels as {layout!r}; set layout=")
    check_size("the frames", size_of(tensor))
    return tensor[:, :3]


class FramesInMemory(Clip):
    """Anything but a path."""

    def __init__(self, source: Any, layout: str | None = None, fps: float | None = None) -> None:
        self.name = "the frames"
        self._source, self._layout = source, None if layout is None else check_layout(layout)
        self._fps = check_fps(getattr(getattr(source, "metadata", None), "average_fps", None) if fps is None else fps)
        sized = hasattr(source, "__len__")
        self._sliceable = sized and hasattr(source, "__getitem__") and _slices_to_arrays(source)
        if isinstance(source, Tensor | np.ndarray):
            self._source, self._layout = as_frames(source, self._layout), "TCHW"
        elif not (self._sliceable or isinstance(source, Iterable)) or isinstance(source, bytes | dict):
            raise InputTypeError(f"expected a path, a tensor, an array or frames, not {type(source).__name__}")
        elif isinstance(source, Iterator):
            self.rereadable = False
        self.expected_frames = len(self._source) if sized else None
        first = next(self._chunks(1, None), None)
        if first is None:
            raise InputError("the source has no frames")
        if not self.rereadable:
            self._first = first
        self.size, self.home = size_of(first), first.device

    _first: Tensor | None = None  # the frame that had to be taken from an iterator to learn its size

    def seek(self, time: float, number: int | None = None) -> Clip:
        clip = copy(self)
        if self._sliceable and number is None:  # frames that are asked for by number are sliced out anyway
            clip.first_number = math.ceil((time - SAME_TIME) * self._fps)
        return clip

    def read(
        self, frames: np.ndarray | None = None, form: PixelFormat = PixelFormat.RGB, size: Size | None = None
    ) -> Iterator[Block]:
        if frames is None and self.first_number:
            frames = np.arange(self.first_number, len(self._source))
        levels, start = DisplayRange(), 0
        for chunk in self._chunks(block_length(self.size), frames):
            numbers = np.arange(start, start + len(chunk))
            start += len(chunk)
            if form is PixelFormat.GREY:
                pixels = to_grey(chunk, size or self.size)
            else:
                pixels = resize(levels(chunk), self.size).expand(-1, 3, -1, -1)
            yield Block(pixels, (numbers if frames is None else frames[numbers]) / self._fps)

    def _chunks(self, length: int, wanted: np.ndarray | None) -> Iterator[Tensor]:  # each [n, C, H, W]
        if not self._sliceable:
            frames = (as_frames(frame, self._layout, single=True) for frame in self._source)
            yield from picked(chain([] if self._first is None else [self._first], frames), wanted)
        elif wanted is None:
            for start in range(0, len(self._source), length):
                yield self._slice(start, start + length)
        else:
            for group in grouped(wanted[wanted < len(self._source)].tolist(), length):
                dense = group[-1] - group[0] < len(group)
                yield (
                    self._slice(group[0], group[-1] + 1) if dense else torch.cat([self._slice(n, n + 1) for n in group])
                )

    def _slice(self, start: int, stop: int) -> Tensor:
        return as_frames(self._source[start : min(stop, len(self._source))], self._layout)


def _slices_to_arrays(source: Any) -> bool:
    if isinstance(source, Tensor | np.ndarray):
        return True
    try:
        return hasattr(source[0:1], "shape")
    except (TypeError, KeyError, IndexError, ValueError):
        return False
