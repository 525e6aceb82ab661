"""Which pages of a TIFF file are which frame, slice and channel. No pixel is read."""

from __future__ import annotations

import logging
import math
import struct
from typing import NamedTuple

import numpy as np
from tifffile import TiffFile, TiffPage

_PREVIEW_OR_MASK = 0b101  # bits of a page's subfile type
_THUMBNAIL_SHARE = 0.5  # of the widest page; many writers do not mark their thumbnails
_IMAGEJ_AXES = {"T": "frames", "Z": "slices", "C": "channels"}  # from the slowest to the fastest
_UNNAMED = "IQ"  # tifffile's letters for an axis that the file does not describe
_MAX_PLANES = 1 << 24  # more is a damaged description, which must not exhaust the memory

logging.getLogger("tifffile").addHandler(logging.NullHandler())  # damage is reported as our own warning


class Axes(NamedTuple):
    planes: np.ndarray  # [frames, slices, pages of channels] the number of each plane
    is_one_run: bool  # whether the planes follow that of the only directory, with none of their own
    is_cut_short: bool
    doubt: str | None  # what had to be guessed

    @property
    def is_stack(self) -> bool:
        return self.planes.size > 1 or (self.planes.size == 1 and self.is_cut_short)


def read_axes(file: TiffFile) -> Axes:
    letters, planes, doubt = _described(file) or ("I", _full_size_pages(file), None)
    has_one_directory = len(file.pages) == 1
    is_one_run = has_one_directory and file.pages.first.is_final  # only raw pixels can be found by counting
    lacks_directories = has_one_directory and not is_one_run and planes.size > 1
    planes, guess = _by_frame(letters, planes)
    return Axes(planes, is_one_run, _next_directory(file) != 0 or lacks_directories, doubt or guess)


def _next_directory(file: TiffFile) -> int | None:
    """What the last directory that can be read says; 0 at the proper end."""
    file.filehandle.seek(file.pages.next_page_offset or 0)
    data = file.filehandle.read(file.tiff.offsetsize)
    return struct.unpack(file.tiff.offsetformat, data)[0] if len(data) == file.tiff.offsetsize else None


def _described(file: TiffFile) -> tuple[str, np.ndarray, str | None] | None:
    """The axes' letters, the planes along them, and what is left out. None if the pages are simply the frames."""
    if (imagej := file.imagej_metadata) and not file.is_ome:
        # Its description is read directly, since tifffile drops the axes of a file that is cut short.
        sides = [int(imagej.get(name, 1)) for name in _IMAGEJ_AXES.values()]
        images = int(imagej.get("images", math.prod(sides)))
        if math.prod(sides) != images:
            return ("I", _counted([images]), None) if len(file.pages) == 1 else None
        return ("".join(_IMAGEJ_AXES), _counted(sides), None) if images > 1 else None

    series, *others = file.series
    count = len(series.shape) - len(series.keyframe.shape)
    letters, sides = series.axes[:count], list(series.shape[:count])
    if len(file.pages) == 1:
        return (letters, _counted(sides), None) if letters else None
    if letters in ("", *_UNNAMED):
        return None
    pages = [series[number] for number in range(len(series))]
    numbers = [page.index for page in pages if page is not None and page.parent is file]
    if len(numbers) != math.prod(sides):
        return (
            "I",
            _full_size_pages(file),
            f"it lacks planes of its axes {series.axes}, so each page is taken as a frame",
        )
    rivals = sum(other.keyframe.shape == series.keyframe.shape for other in others)
    doubt = f"it holds {rivals + 1} series, of which only the first is read" if rivals else None
    return letters, np.reshape(numbers, sides), doubt


def _counted(sides: list[int]) -> np.ndarray:
    if not 0 < math.prod(sides) <= _MAX_PLANES:
        raise ValueError(f"it claims {math.prod(sides)} images")
    return np.arange(math.prod(sides)).reshape(sides)


def _full_size_pages(file: TiffFile) -> np.ndarray:  # [N]
    def width(page: TiffPage) -> int:
        return 0 if page.subfiletype & _PREVIEW_OR_MASK else page.imagewidth

    widths = np.array([width(page.aspage()) for page in file.pages])
    return np.flatnonzero(widths > _THUMBNAIL_SHARE * widths.max())


def _by_frame(letters: str, planes: np.ndarray) -> tuple[np.ndarray, str | None]:
    """As `Axes.planes`, and what had to be guessed. Every axis that is neither time nor depth counts as channels."""
    sides = dict(enumerate(planes.shape))
    long = [axis for axis, side in sides.items() if side > 1]
    named = {letters[axis]: axis for axis in reversed(long)}
    unnamed = [axis for axis in long if letters[axis] not in "TZC"]
    time = named.get("T", max(unnamed, key=sides.__getitem__, default=named.get("Z")))
    depth = named.get("Z") if named.get("Z") != time else None

    doubt = None
    if time is None and long:
        doubt = "it has channels but no time axis, so it is one frame"
    elif time is not None and letters[time] == "Z":
        doubt = f"it has no time axis, so its {sides[time]} slices are taken as frames"
    elif others := [axis for axis in unnamed if axis != time]:
        assert time is not None
        lengths = " x ".join(str(sides[axis]) for axis in others)
        doubt = (
            f"its axes are ambiguous, so the one of length {sides[time]} is taken as time, and {lengths} as channels"
        )
    first = [axis for axis in (time, depth) if axis is not None]
    frames, slices = (1 if axis is None else sides[axis] for axis in (time, depth))
    return np.moveaxis(planes, first, range(len(first))).reshape(
        frames, slices, planes.size // (frames * slices)
    ), doubt
