"""A folder of images, or a MOTChallenge sequence, as a clip."""

from __future__ import annotations

import configparser
import math
import warnings
from abc import abstractmethod
from collections.abc import Iterator
from copy import copy
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps

from ..errors import InputError, TrgmcWarning, unreadable
from ..runtime.files import code_page_readings, read_text, without_fences
from .clip import Block, Clip, Size, blocks_of, check_fps, check_size, picked
from .levels import DisplayRange
from .names import images_in, is_mot_sequence, stacks_among
from .span import SAME_TIME

# Both come only above our own limit. The warning is not silenced, which would reset those that the user has seen.
TOO_LARGE = Image.DecompressionBombError, Image.DecompressionBombWarning


class UndecodableImageError(InputError):
    """A file that is not the image that its name promises."""


def read_image(path: Path) -> Image.Image:
    """The image, upright, in mode `L`, `RGB` or, for grey of more than 8 bits, `F`."""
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
    return in_plain_mode(image)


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

    def grey(self, size: Size, wanted: np.ndarray | None = None) -> Iterator[Block]:
        mode = "F" if self.is_deep_grey else "L"
        images = picked(self._images(warn=wanted is None), wanted, self.first_number)
        return blocks_of(((resized(image.convert(mode), size), time) for image, time in images), size)

    def deep(self, wanted: np.ndarray | None = None) -> Iterator[Block]:
        images = picked(self._images(), wanted, self.first_number)
        frames = ((resized(image.convert("F"), self.size)[..., None], time) for image, time in images)
        return blocks_of(frames, self.size)

    def seek(self, time: float, number: int | None = None) -> Clip:
        clip = copy(self)
        clip._skipped = math.ceil((time - SAME_TIME) * self._fps)
        clip.first_number = self._count_before(clip._skipped)
        return clip if number in (None, clip.first_number) else self

    def colour(self, wanted: np.ndarray | None = None) -> Iterator[Block]:
        levels = DisplayRange()

        def rgb(image: Image.Image) -> np.ndarray:
            if image.mode == "F":
                image = Image.fromarray(levels(torch.from_numpy(np.array(image))).numpy())
            return resized(image.convert("RGB"), self.size)

        images = picked(self._images(), wanted, self.first_number)
        return blocks_of(((rgb(image), time) for image, time in images), self.size)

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
        images, stated_fps = _sequence_info(folder) if is_mot_sequence(folder) else (folder, None)
        self._fps = check_fps(fps or stated_fps)
        self._paths = images_in(images)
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


def _sequence_info(folder: Path) -> tuple[Path, float | None]:
    """A MOTChallenge sequence's image folder and frame rate."""
    path = folder / "seqinfo.ini"
    if not path.is_file():
        return folder / "img1", None
    text = without_fences(read_text(path, any_code_page=True))
    parser = configparser.ConfigParser(interpolation=None, strict=False, inline_comment_prefixes=(";", "#"))
    try:
        parser.read_string("\n".join(line.strip() for line in text.splitlines()))
        info = {key: value.strip("\"'") for section in parser.values() for key, value in section.items()}
        fps = check_fps(float(info["framerate"].replace(",", "."))) if "framerate" in info else None
    except (configparser.Error, ValueError) as error:
        raise InputError(f"{path}: not a MOTChallenge seqinfo.ini: {str(error).splitlines()[0]}") from None
    names = code_page_readings(info.get("imdir", "img1"))
    existing = [name for name in names if (folder / name).is_dir()]
    if len(names) > 1 and len(existing) != 1:
        raise InputError(f"{path}: imDir is not UTF-8 text; save the file as UTF-8")
    return folder / (existing or names)[0], fps
