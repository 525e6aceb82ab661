"""Reading a TIFF stack one plane at a time, and writing one like it. Slices are seen as their maximum projection."""

import logging
import math
import re
import struct
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import reduce
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import tifffile
import torch
from PIL import Image
from tifffile import EXTRASAMPLE, PHOTOMETRIC, TiffFile, TiffPage
from torch import Tensor

from ..errors import InputError, TrgmcError, TrgmcWarning, unreadable
from ..runtime.files import PathLike, replacing
from .clip import Block, PixelFormat, Size, blocks_of, check_fps, check_size, picked
from .images import Images, resized
from .pixels import DisplayRange

_PREVIEW_OR_MASK = 0b101  # bits of a page's subfile type
_THUMBNAIL_SHARE = 0.5  # of the widest page; many writers do not mark their thumbnails
_IMAGEJ_AXES = {"T": "frames", "Z": "slices", "C": "channels"}  # from the slowest to the fastest
_UNNAMED = "IQ"  # tifffile's letters for an axis that the file does not describe
_MAX_PLANES = 1 << 24  # more is a damaged description, which must not exhaust the memory

_COLOURS = np.array([(1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 1), (0, 1, 1), (1, 0, 1), (1, 1, 0)])  # ImageJ's order
_CALIBRATION = ("finterval", "fps", "spacing", "unit", "tunit")  # of ImageJ's description
_OME_CALIBRATION = ("PhysicalSize", "TimeIncrement")
# By the orientation tag: whether to swap the axes, and then the steps along y and x.
_UPRIGHT = {2: (0, 1, -1), 3: (0, -1, -1), 4: (0, -1, 1), 5: (1, 1, 1), 6: (1, 1, -1), 7: (1, -1, -1), 8: (1, -1, 1)}

_IMAGEJ_TYPES = (np.uint8, np.uint16, np.float32)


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
    channels = planes.size // (frames * slices)
    return np.moveaxis(planes, first, range(len(first))).reshape(frames, slices, channels), doubt


class TiffStack(Images):
    def __init__(self, path: PathLike, fps: float | None = None, channel: int | None = None) -> None:
        self._path, self.name, self._fps = path, str(path), check_fps(fps)
        with self._open() as file:
            self._axes = read_axes(file)
            page = file.pages[int(self._axes.planes.flat[0])].aspage()
            self._is_rgb = page.photometric not in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)
            self.resolution, self.resolution_unit, self.is_ome = page.resolution, page.resolutionunit, file.is_ome
            self.calibration = _calibration(file)
        self.expected_frames, self.slices, pages = self._axes.planes.shape
        self._is_rgb &= pages == 1
        _, first = next(self._projections(), (0, None))
        if first is None:
            raise InputError(f"{path}: none of its frames can be decoded")
        self.channels, self.dtype = len(first), first.dtype
        self.is_hyperstack = self.slices > 1 or not (self._is_rgb and self.dtype == np.uint8)
        self._channel = self._checked(channel)
        self._levels = [DisplayRange() for _ in range(1 if self._is_rgb else self.channels)]
        self._describe(self._shown(first))
        if self._axes.doubt:
            warnings.warn(f"{self.name}: {self._axes.doubt}", TrgmcWarning, stacklevel=1)

    def read(
        self, frames: np.ndarray | None = None, form: PixelFormat = PixelFormat.RGB, size: Size | None = None
    ) -> Iterator[Block]:
        if form is not PixelFormat.GREY or self._channel is None:
            return super().read(frames, form, size)
        size, chosen = size or self.size, picked(self._projections(warn=frames is None), frames, self.first_number)
        return blocks_of(((resized(_image(frame[self._channel]), size), at / self._fps) for at, frame in chosen), size)

    def values(self, wanted: np.ndarray) -> Iterator[np.ndarray]:  # [channels, H, W]
        """Each slice of each wanted frame, as it is stored."""
        with self._open() as file:
            for position, _ in picked(self._projections(), wanted, self.first_number):
                yield from self._slices(file, position)

    def _checked(self, channel: int | None) -> int | None:
        """The channel to align by, or None for the brightness of the picture."""
        if channel is None:
            return None if self._is_rgb or self.channels == 1 else 0
        if not isinstance(channel, Integral) or not 0 <= channel < self.channels:
            raise InputError(f"{self.name}: has no channel {channel!r}; its channels are 0 to {self.channels - 1}")
        return channel

    @contextmanager
    def _open(self) -> Iterator[TiffFile]:
        try:
            with TiffFile(self._path, _multifile=False) as file:
                yield file
        except (TrgmcError, Warning, MemoryError):
            raise
        except OSError as error:
            raise unreadable(self._path, error) from None
        except Exception as error:  # tifffile fails in many ways
            raise InputError(f"{self.name}: the stack is damaged ({error})") from None

    def _images(self, *, warn: bool = False) -> Iterator[tuple[Image.Image, float]]:
        return ((self._shown(frame), position / self._fps) for position, frame in self._projections(warn=warn))

    def _projections(self, *, warn: bool = False) -> Iterator[tuple[int, np.ndarray]]:  # [channels, H, W]
        """Each frame that decodes, with its position in the stack."""
        kept, damaged = 0, self._axes.is_cut_short
        with self._open() as file:
            for position in range(self._skipped, len(self._axes.planes)):
                if position / self._fps >= self.stop_time:
                    break
                try:
                    frame = reduce(np.fmax, self._slices(file, position))
                except (TrgmcError, MemoryError):
                    raise
                except Exception:  # each codec has errors of its own; the warning below reports it
                    damaged = True
                    continue
                kept += 1
                yield position, frame
        if warn and damaged:
            warnings.warn(f"{self.name}: damaged or cut short; kept the {kept} frames that decode", TrgmcWarning, 1)

    def _slices(self, file: TiffFile, position: int) -> Iterator[np.ndarray]:  # [channels, H, W]
        for pages in self._axes.planes[position].tolist():
            yield np.concatenate([self._plane(file, number) for number in pages])

    def _plane(self, file: TiffFile, number: int) -> np.ndarray:  # [samples, H, W]
        page = file.pages[0 if self._axes.is_one_run else number].aspage()
        check_size(self.name, (page.imagewidth, page.imagelength))
        if not self._axes.is_one_run:
            return as_seen(page.asarray(maxworkers=1), page)
        assert page.dtype is not None
        file.filehandle.seek(page.dataoffsets[0] + number * page.nbytes)
        return as_seen(file.filehandle.read_array(file.byteorder + page.dtype.char, page.size), page)

    def _shown(self, frame: np.ndarray) -> Image.Image:  # [channels, H, W]
        if len(frame) == 1:
            return _image(frame[0])
        pixels = torch.from_numpy(frame if frame.dtype == np.uint8 else frame.astype(np.float32))
        if self._is_rgb:
            return Image.fromarray(self._levels[0](pixels[:3]).permute(1, 2, 0).numpy())
        levels = np.stack([scale(channel).numpy() for scale, channel in zip(self._levels, pixels, strict=False)], -1)
        colours = np.resize(_COLOURS, (levels.shape[-1], 3)).astype(np.float32)
        return Image.fromarray((levels @ colours).clip(max=255).astype(np.uint8))


def _calibration(file: TiffFile) -> dict[str, Any]:
    """The sizes of a pixel, a slice and a time step, as the file's own kind of description has them."""
    if file.is_ome:
        pixels = ElementTree.fromstring(file.ome_metadata or "").iterfind(".//{*}Pixels")
        return {key: value for key, value in next(pixels).items() if key.startswith(_OME_CALIBRATION)}
    entries = {key: value for key, value in (file.imagej_metadata or {}).items() if key in _CALIBRATION}
    # A description must be ASCII, and ImageJ reads this escape.
    return {
        key: re.sub("[^ -~]", lambda letter: f"\\u{ord(letter[0]):04X}", str(value)) for key, value in entries.items()
    }


def _image(plane: np.ndarray) -> Image.Image:  # [H, W]
    return Image.fromarray(plane if plane.dtype == np.uint8 else plane.astype(np.float32))


def as_seen(values: np.ndarray, page: TiffPage, *, alpha: bool = False) -> np.ndarray:  # -> [samples, H, W]
    """Upright, with its samples first, and with more for brighter."""
    separate, _, height, width, interleaved = page.shaped
    values = np.moveaxis(values.reshape(separate, height, width, interleaved), 3, 1).reshape(-1, height, width)
    if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
        values = (page.colormap[:, values[0].astype(int)] >> 8).astype(np.uint8)
    elif page.photometric == PHOTOMETRIC.SEPARATED and values.dtype == np.uint8:  # CMYK
        values = (~values[:3] * (~values[3] / 255)).astype(np.uint8)
    elif page.bitspersample < 8:
        values = values.astype(np.uint8) * np.uint8(255 // (2**page.bitspersample - 1))
    if page.photometric == PHOTOMETRIC.MINISWHITE and values.dtype == np.uint8:
        values = ~values
    if len(values) == 2 and not alpha and any(page.extrasamples) and EXTRASAMPLE.UNSPECIFIED not in page.extrasamples:
        values = values[:1]  # the other is transparency
    orientation: Any = page.tags.valueof("Orientation")
    swap, along_y, along_x = _UPRIGHT.get(orientation, (0, 1, 1))
    return (values.swapaxes(1, 2) if swap else values)[:, ::along_y, ::along_x]


def write_stack(path: Path, batches: Iterable[Tensor], frames: int, source: TiffStack) -> None:  # each [n, C, H, W]
    """`batches` hold every slice of every frame, in order."""
    # As bytes, since NumPy's own writing hides the cause of a failure.
    stored = (_stored(batch.flatten(0, 1).cpu().numpy(), source.dtype) for batch in batches)
    planes = (plane.tobytes() for batch in stored for plane in batch)
    is_imagej = source.dtype in _IMAGEJ_TYPES and not source.is_ome
    # Past 4 GB, tifffile warns that it writes one directory, as ImageJ itself does.
    with replacing(path) as temporary, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*truncating ImageJ file")
        tifffile.imwrite(
            temporary,
            planes,
            shape=(frames, source.slices, source.channels, *source.size[::-1]),
            dtype=source.dtype,
            imagej=is_imagej,
            ome=source.is_ome,
            bigtiff=not is_imagej,
            photometric="minisblack",
            resolution=source.resolution,
            resolutionunit=source.resolution_unit,
            metadata={"axes": "TZCYX"} | source.calibration,
        )


def _stored(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype.kind in "iu":
        values = values.astype(np.float64).round().clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    return values.astype(dtype)
