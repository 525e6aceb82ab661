"""Masks as people and programs save them: an image, a folder of images, or a video."""

import math
import re
import warnings
import zlib
from pathlib import Path

import numpy as np
from PIL import Image

from ..errors import InputError, TrgmcWarning
from .clip import PixelFormat, Size
from .images import read_image, resized
from .names import VIDEO_SUFFIXES, images_in, stack_format
from .sources import open_clip

_BRIGHT = 0.45  # of the brightest value; just under a half, since palettes hold both 128 and 255
_NOISE = 32  # the least that counts as the brightest value of a matte, so that an empty one's noise is not
_MIN_CLEAR = 0.05  # of a layer; less transparency is a margin or a rounding error
_NEARLY_ALL = 0.9  # of a mask
_FLAT = 0.6  # of the faint pixels equal their neighbours in labels, even of small objects
_SAME_SHAPE = 0.03  # between two aspect ratios; models round each side to a multiple of 8 or 16

_NUMBER = re.compile(r"([0-9]+)[^0-9]*$")


def read_mask(path: Path) -> np.ndarray:  # [H, W] bool
    return _marked(np.asarray(read_image(path, alpha=True)))


def lone_mask(path: Path) -> np.ndarray:
    mask = read_mask(path)
    if mask.mean() > _NEARLY_ALL:
        warnings.warn(f"{path}: marks {mask.mean():.0%} of the frame; should it be inverted?", TrgmcWarning, 1)
    return mask


def _marked(image: np.ndarray, *, is_lossy: bool = False) -> np.ndarray:  # [H, W] or [H, W, C] -> [H, W] bool
    """Where a layer has transparency, that is the mask. Otherwise the brightest channel counts.

    Object numbers and dark palette colours are faint but flat. Noise and a matte's soft edge are faint and uneven.
    """
    image = np.atleast_3d(image)
    has_alpha = image.shape[2] == 4 and (image[..., 3] < 128).mean() > _MIN_CLEAR
    levels = np.nan_to_num(image[..., 3] if has_alpha else image[..., :3].max(2))
    top = 255 if is_lossy else levels.max()
    is_bright = levels > _BRIGHT * (max(top, _NOISE) if top > 1 else top)
    is_marked = levels > levels.min()
    is_faint = (is_marked & ~is_bright)[1:, 1:]
    is_flat = (levels[1:, 1:] == levels[:-1, 1:]) & (levels[1:, 1:] == levels[1:, :-1])
    are_labels = not is_lossy and (is_faint & is_flat).sum() > _FLAT * is_faint.sum()
    return is_marked if are_labels else is_bright


def of_size(mask: np.ndarray, size: Size, name: str) -> np.ndarray:
    height, width = mask.shape
    if abs(math.log(width * size[1] / (height * size[0]))) > _SAME_SHAPE:
        raise InputError(f"{name} is {width}x{height}, which is not the shape of frames of {size[0]}x{size[1]}")
    return resized(Image.fromarray(mask.astype(np.float32)), size) > 0.5 if (width, height) != size else mask


def is_mask_video(path: Path) -> bool:
    return path.suffix.lower() in VIDEO_SUFFIXES - {".gif"} or stack_format(path) is not None


class MaskFolder:
    """Read as they are asked for. A mask's name ends in its frame's number, from 0, or from 1 if that is the first."""

    def __init__(self, folder: Path, size: tuple[int, int], first_frame: int) -> None:
        self._folder, self._size = folder, size
        self._paths: dict[int, Path] = {}
        for path in images_in(folder):
            number = _NUMBER.search(path.stem)
            if number is None or self._paths.setdefault(int(number[1]), path) != path:
                raise InputError(f"{path}: each mask's name must end in the number of its own frame, as in 000012.png")
        if not self._paths:
            raise InputError(f"{folder}: holds no masks")
        self._first = int(min(self._paths) == 1 != first_frame)  # our own masks of a range may start at 1 too

    def __len__(self) -> int:
        return max(self._paths) + 1 - self._first

    def __getitem__(self, frame: int) -> np.ndarray:  # [H, W] bool
        if frame + self._first not in self._paths:
            raise InputError(f"{self._folder}: has no mask numbered {frame + self._first}")
        path = self._paths[frame + self._first]
        return of_size(read_mask(path), self._size, f"{path}: the mask")


class MaskVideo:
    """A video or a stack with a mask for each frame. They are asked for in any order, so all are kept, compressed."""

    def __init__(self, path: Path, size: Size) -> None:
        clip, self._size = open_clip(path), size
        if getattr(clip, "has_alpha", False):
            raise InputError(f"{path}: has transparency, which is not read in a video; export the matte as grey")
        blocks = clip.read(None, PixelFormat.GREY if clip.is_deep_grey else PixelFormat.RGB)
        frames = (frame for block in blocks for frame in block.pixels.numpy())
        images = frames if clip.is_deep_grey else (frame.max(0) for frame in frames)
        masks = (_marked(image, is_lossy=getattr(clip, "is_lossy", False)) for image in images)
        self._packed = [zlib.compress(np.packbits(of_size(mask, size, f"{path}: the matte")).data) for mask in masks]

    def __len__(self) -> int:
        return len(self._packed)

    def __getitem__(self, frame: int) -> np.ndarray:  # [H, W] bool
        bits = np.frombuffer(zlib.decompress(self._packed[frame]), np.uint8)
        return np.unpackbits(bits, count=math.prod(self._size)).view(bool).reshape(self._size[::-1])
