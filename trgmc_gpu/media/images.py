"""Images: folders, MOTChallenge sequences and animations as clips, and writing PNG files."""

import math
import os
import warnings
import zlib
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from fractions import Fraction
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from ..errors import InputError, TrgmcWarning, unreadable
from ..runtime.devices import download_later
from ..runtime.files import PathLike, remove, replacing
from ..runtime.queues import write_behind
from .clip import Block, Clip, PixelFormat, Size, blocks_of, check_fps, check_size, picked
from .names import NUMBERED_IMAGE, images_in, is_mot_sequence, one_series, sequence_info, stacks_among
from .options import SAME_TIME
from .pixels import DisplayRange

# Both come only above our own limit. The warning is not silenced, which would reset those that the user has seen.
TOO_LARGE = Image.DecompressionBombError, Image.DecompressionBombWarning

# What Pillow raises for a damaged frame.
_DAMAGE = (OSError, ValueError, SyntaxError, EOFError, TypeError, KeyError)

# Matching only runs of bytes is as quick as zlib's lowest level, and masks come out under half the size.
_PNG = {"compress_type": zlib.Z_RLE}


class UndecodableImageError(InputError):
    """A file that is not the image that its name promises."""


def read_image(path: Path, *, alpha: bool = False) -> Image.Image:
    """The image, upright, in mode `L`, `RGB` or, for grey of more than 8 bits, `F`. `alpha` allows `RGBA` too."""
    try:
        with Image.open(path) as file:
            check_size(str(path), file.size)
            image = ImageOps.exif_transpose(file)
    except InputError:
        raise
    except TOO_LARGE:
        raise InputError(f"{path}: the image is over the limit of 8192x8192 pixels") from None
    except (FileNotFoundError, PermissionError) as error:
        raise unreadable(path, error) from None
    except (OSError, ValueError, SyntaxError):
        raise UndecodableImageError(f"{path}: not an image, or damaged") from None
    is_layer = "A" in image.mode or "transparency" in image.info
    return image.convert("RGBA") if alpha and is_layer else in_plain_mode(image)


def in_plain_mode(image: Image.Image) -> Image.Image:
    if image.mode[0] in "IF":
        return Image.fromarray(np.asarray(image).astype(np.float32))
    if image.mode == "P":
        image = image.convert("RGBA")  # Pillow warns if a palette with transparency goes straight to RGB
    return image.convert("L" if image.mode in ("1", "L", "LA") else "RGB")


class Images(Clip):
    """Frames that come as Pillow's images."""

    on_disk = True
    _fps: float
    _skipped = 0  # files or pages, damaged ones included

    def read(
        self, frames: np.ndarray | None = None, form: PixelFormat = PixelFormat.RGB, size: Size | None = None
    ) -> Iterator[Block]:
        levels, size = DisplayRange(), size or self.size

        def converted(image: Image.Image) -> np.ndarray:
            if form is PixelFormat.GREY:
                return resized(image.convert("F" if self.is_deep_grey else "L"), size)
            if form is PixelFormat.DEEP:
                return resized(image.convert("F"), size)[..., None]
            if image.mode == "F":
                image = Image.fromarray(levels(torch.from_numpy(np.array(image))).numpy())
            return resized(image.convert("RGB"), size)

        images = picked(self._images(warn=frames is None and form is PixelFormat.GREY), frames, self.first_number)
        return blocks_of(((converted(image), time) for image, time in images), size)

    def seek(self, time: float, number: int | None = None) -> Clip:
        clip = copy(self)
        clip._skipped = math.ceil((time - SAME_TIME) * self._fps)
        clip.first_number = self._count_before(clip._skipped)
        return clip if number in (None, clip.first_number) else self

    def _describe(self, first: Image.Image) -> None:
        self.size = first.size
        self.is_deep_grey = first.mode == "F"
        self.deep_bits = 16 if self.is_deep_grey else 0

    def _count_before(self, position: int) -> int:
        """How many frames the files or pages before this one hold."""
        return position

    @abstractmethod
    def _images(self, *, warn: bool = False) -> Iterator[tuple[Image.Image, float]]:
        """Each image that decodes, in a plain mode, with its time."""


class ImageFolder(Images):
    def __init__(self, folder: Path, fps: float | None = None) -> None:
        self.name = str(folder)
        images, stated_fps = sequence_info(folder) if is_mot_sequence(folder) else (folder, None)
        self._fps = check_fps(fps or stated_fps)
        self._paths, others = one_series(images_in(images))
        if others:
            how = "then" if others[0] in self._paths else "not"
            kept = f"those like {self._paths[0].name} are read, and {how} those like {others[0].name}"
            warnings.warn(f"{self.name}: holds several series of images; {kept}", TrgmcWarning, stacklevel=1)
        self.expected_frames = len(self._paths)
        first = next(self._images(), None)
        if first is None:
            raise InputError(f"{images}: holds no image that can be read")
        image, _ = first
        self._describe(image)
        if stacks := stacks_among(images, [path.name for path in self._paths]):
            message = f"only the first frame is read of {len(stacks)} files that hold several ({min(stacks)} first)"
            warnings.warn(f"{self.name}: {message}; give such a file as a clip of its own", TrgmcWarning, stacklevel=1)

    def _images(self, *, warn: bool = False) -> Iterator[tuple[Image.Image, float]]:
        lost, kept = [], 0
        for number, path in enumerate(self._paths[self._skipped :], self._skipped):
            if number / self._fps >= self.stop_time:
                break
            try:
                yield read_image(path), number / self._fps
                kept += 1
            except UndecodableImageError:
                lost.append(path.name)
        if warn and lost:
            message = f"left out {len(lost)} damaged images ({lost[0]} first); kept {kept}"
            warnings.warn(f"{self.name}: {message}", TrgmcWarning, stacklevel=1)

    def _count_before(self, position: int) -> int:
        return sum(map(_looks_intact, self._paths[:position]))


def _looks_intact(path: Path) -> bool:
    """By its header and checksums, without decoding it."""
    try:
        with Image.open(path) as file:
            file.verify()
    except (OSError, ValueError, SyntaxError, *TOO_LARGE):
        return False
    return True


def resized(image: Image.Image, size: Size) -> np.ndarray:
    return np.asarray(image.resize(size, Image.Resampling.BILINEAR))


class Animation(Images):
    def __init__(self, path: PathLike, fps: float | None = None) -> None:
        self._path, self.name, self._fps = path, str(path), check_fps(fps)
        with self._open() as file:
            check_size(self.name, file.size)
            self.expected_frames = self._length = getattr(file, "n_frames", 1)
        first = next(self._images(), None)
        if first is None:
            raise InputError(f"{path}: none of its frames can be decoded")
        self._describe(first[0])

    def seek(self, time: float, number: int | None = None) -> Clip:
        """The frames are drawn over one another, and have times of their own."""
        return self

    def _open(self) -> Image.Image:
        try:
            return Image.open(self._path)
        except TOO_LARGE:
            raise InputError(f"{self.name}: the frames are over the limit of 8192x8192 pixels") from None
        except _DAMAGE:
            raise InputError(f"{self.name}: the animation is damaged") from None

    def _images(self, *, warn: bool = False) -> Iterator[tuple[Image.Image, float]]:
        kept, milliseconds, damaged = 0, 0.0, False
        with self._open() as file:
            for number in range(self._length):
                if milliseconds / 1000 >= self.stop_time:
                    break
                image = _frame(file, number)
                damaged |= image is None
                if image is not None:
                    kept += 1
                    yield image, milliseconds / 1000
                milliseconds += file.info.get("duration") or 1000 / self._fps
        if warn and damaged:
            warnings.warn(f"{self.name}: damaged or cut short; kept the {kept} frames that decode", TrgmcWarning, 1)


def _frame(file: Image.Image, number: int) -> Image.Image | None:
    """None if it is damaged."""
    try:
        file.seek(number)
        return in_plain_mode(ImageOps.exif_transpose(file))
    except _DAMAGE:
        return None


def write_image(path: Path, image: Tensor | Image.Image) -> None:  # [1, 3 or 4, H, W] uint8
    with replacing(path) as temporary:
        (to_pillow(image) if isinstance(image, Tensor) else image).save(temporary, None, **_PNG)


@contextmanager
def folder_writer(path: Path, numbers: Sequence[int]) -> Iterator[Callable[[Tensor], None]]:
    """Give a function that takes batches `[n, C, H, W]`. A thread writes one image for each of `numbers`."""
    written = [f"{number:06d}.png" for number in numbers]
    names = iter(written)

    def write(download: Iterator[tuple[Tensor, ...]]) -> None:
        for image in next(download)[0]:
            to_pillow(image).save(folder / next(names), None, **_PNG)

    with replacing(path) as folder, write_behind(write) as put:
        folder.mkdir()
        yield lambda batch: put(download_later([batch]), batch[:, 0].numel())
    for name in filter(NUMBERED_IMAGE.fullmatch, set(os.listdir(path)).difference(written)):  # of an earlier alignment
        remove(path / name)


def with_square_pixels(image: Tensor | Image.Image, pixel_aspect: Fraction, max_side: int) -> Image.Image:
    """Few viewers heed a picture's pixel shape, so it is stretched as a player would, up to `max_side`."""
    image = to_pillow(image) if isinstance(image, Tensor) else image
    if pixel_aspect == 1:
        return image
    width, height = image.width * max(float(pixel_aspect), 1), image.height / min(float(pixel_aspect), 1)
    scale = min(1, max_side / max(width, height))
    return image.resize((max(1, round(width * scale)), max(1, round(height * scale))), Image.Resampling.BICUBIC)


def to_pillow(image: Tensor) -> Image.Image:
    bands = [Image.fromarray(band) for band in image.cpu().numpy()]  # Pillow interleaves them sooner than torch
    return bands[0] if len(bands) == 1 else Image.merge("RGBA"[: len(bands)], bands)
