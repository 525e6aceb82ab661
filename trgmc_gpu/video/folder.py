"""A folder of images, or a MOTChallenge sequence, as a clip."""

from __future__ import annotations

import configparser
import warnings
from abc import abstractmethod
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps

from ..errors import InputError, TrgmcWarning, unreadable
from ..runtime.files import code_page_readings, read_text, without_fences
from .clip import Block, Clip, Size, blocks_of, check_fps, check_size, picked
from .levels import DisplayRange
from .names import images_in, is_mot_sequence, stacks_among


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
    return in_plain_mode(image)


def in_plain_mode(image: Image.Image) -> Image.Image:
    if image.mode[0] in "IF":
        return Image.fromarray(np.asarray(image).astype(np.float32))
    if image.mode == "P":
        image = image.convert("RGBA")  # Pillow warns if a palette with transparency goes straight to RGB
    return image.convert("L" if image.mode in ("1", "L", "LA") else "RGB")


class Images(Clip):
    """Frames that Pillow reads."""

    on_disk = True
    _deep: bool  # grey of more than 8 bits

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
        self.size = image.size
        self._deep = image.mode == "F"
        if stacks := stacks_among(images, [path.name for path in self._paths]):
            message = f"only the first frame is read of {len(stacks)} files that hold several ({min(stacks)} first)"
            warnings.warn(f"{self.name}: {message}; give such a file as a clip of its own", TrgmcWarning, stacklevel=1)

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
