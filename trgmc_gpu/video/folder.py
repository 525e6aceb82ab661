"""A folder of images, or a MOTChallenge sequence, as a clip."""

from __future__ import annotations

import configparser
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps

from ..errors import InputError, TrgmcWarning, unreadable
from ..files import read_text
from .clip import Block, Clip, Size, blocks_of, check_fps, check_size, picked
from .levels import DisplayRange
from .names import images_in, is_mot_sequence


class UndecodableImageError(InputError):
    """A file that is not the image that its name promises."""


def read_image(path: Path) -> Image.Image:
    """The image, upright, in mode `L`, `RGB` or, for grey of more than 8 bits, `F`."""
    try:
        with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
            file = Image.open(path)
        with file:
            check_size(str(path), file.size)
            image = ImageOps.exif_transpose(file)
    except InputError:
        raise
    except Image.DecompressionBombError:
        raise InputError(f"{path}: the image is over the limit of 8192x8192 pixels") from None
    except (FileNotFoundError, PermissionError) as error:
        raise unreadable(path, error) from None
    except (OSError, ValueError, SyntaxError):
        raise UndecodableImageError(f"{path}: not an image, or damaged") from None
    if image.mode[0] in "IF":
        return Image.fromarray(np.asarray(image).astype(np.float32))
    if image.mode == "P":
        image = image.convert("RGBA")  # Pillow warns if a palette with transparency goes straight to RGB
    return image.convert("L" if image.mode in ("1", "L", "LA") else "RGB")


class ImageFolder(Clip):
    on_disk = True

    def __init__(self, folder: Path, fps: float | None = None) -> None:
        self.name = str(folder)
        images, stated_fps = _sequence_info(folder) if is_mot_sequence(folder) else (folder, None)
        self._fps = check_fps(fps or stated_fps)
        self._paths = images_in(images)
        self.expected_frames = len(self._paths)
        first = next(self._images(), None)
        if first is None:
            raise InputError(f"{images}: holds no image that can be read")
        self.size = first[0].size
        self._deep = first[0].mode == "F"

    def grey(self, size: Size) -> Iterator[Block]:
        mode = "F" if self._deep else "L"
        frames = ((_resized(image.convert(mode), size), time) for image, time in self._images(warn=True))
        return blocks_of(frames, size)

    def colour(self, wanted: np.ndarray | None = None) -> Iterator[Block]:
        levels = DisplayRange()

        def rgb(image: Image.Image) -> np.ndarray:
            if image.mode == "F":
                image = Image.fromarray(levels(torch.from_numpy(np.array(image))).numpy())
            return _resized(image.convert("RGB"), self.size)

        return blocks_of(((rgb(image), time) for image, time in picked(self._images(), wanted)), self.size)

    def _images(self, *, warn: bool = False) -> Iterator[tuple[Image.Image, float]]:
        lost = []
        for number, path in enumerate(self._paths):
            try:
                yield read_image(path), number / self._fps
            except UndecodableImageError:
                lost.append(path.name)
        if warn and lost:
            message = f"left out {len(lost)} damaged images ({lost[0]} first); kept {len(self._paths) - len(lost)}"
            warnings.warn(f"{self.name}: {message}", TrgmcWarning, stacklevel=1)


def _resized(image: Image.Image, size: Size) -> np.ndarray:
    return np.asarray(image.resize(size, Image.Resampling.BILINEAR))


def _sequence_info(folder: Path) -> tuple[Path, float | None]:
    """A MOTChallenge sequence's image folder and frame rate."""
    path = folder / "seqinfo.ini"
    if not path.is_file():
        return folder / "img1", None
    text, parser = read_text(path), configparser.ConfigParser(interpolation=None, strict=False)
    try:
        parser.read_string("\n".join(line.strip() for line in text.splitlines()))
        info = {key: value for section in parser.values() for key, value in section.items()}
        return folder / info.get("imdir", "img1"), check_fps(float(info["framerate"])) if "framerate" in info else None
    except (configparser.Error, ValueError) as error:
        raise InputError(f"{path}: not a MOTChallenge seqinfo.ini: {str(error).splitlines()[0]}") from None
