"""The regions that `--ignore` and `--boxes` keep out of the alignment, and that `--remove` takes out of the picture."""

from __future__ import annotations

import math
import re
import warnings
import zlib
from pathlib import Path

import numpy as np
from PIL import Image

from ..alignment import Alignment
from ..errors import InputError, TrgmcWarning
from ..estimation.features import FrameBoxes
from ..media.clip import Clip, PixelFormat, Size
from ..media.images import read_image, resized
from ..media.names import IMAGE_SUFFIXES, VIDEO_SUFFIXES, images_in, stack_format
from ..media.sources import open_clip
from ..trackers.files import read_tracks
from .job import Settings

_BRIGHT = 0.45  # of the brightest value; just under a half, since palettes hold both 128 and 255
_NOISE = 32  # the least that counts as the brightest value of a matte, so that an empty one's noise is not
_MIN_CLEAR = 0.05  # of a layer; less transparency is a margin or a rounding error
_NEARLY_ALL = 0.9  # of a mask
_FLAT = 0.6  # of the faint pixels equal their neighbours in labels, even of small objects
_SAME_SHAPE = 0.03  # between two aspect ratios; models round each side to a multiple of 8 or 16

_NUMBER = re.compile(r"([0-9]+)[^0-9]*$")


class IgnoredRegions:
    """The mask and the boxes, read once for all clips."""

    def __init__(self, settings: Settings) -> None:
        self.tracks = None if settings.boxes is None else read_tracks(Path(settings.boxes))
        if self.tracks is not None and not len(self.tracks.frames):
            message = f"{settings.boxes}: holds no boxes, so nothing is ignored or tracked"
            warnings.warn(message, TrgmcWarning, stacklevel=1)
        self._path = None if settings.ignore is None else Path(settings.ignore)
        self._is_video = self._path is not None and _is_video(self._path)
        if self._is_video and self.tracks is not None:
            raise InputError(f"{self._path}: a video of mattes cannot be combined with boxes; give one mask")
        self._mask = None if self._path is None or self._is_video else _one_mask(self._path)

    def for_clip(self, clip: Clip) -> FrameBoxes | np.ndarray | _MaskVideo | None:
        """The aligner's `ignore` argument."""
        if self._path is not None and self._is_video:
            return _MaskVideo(self._path, clip.size)
        mask = None if self._mask is None else _of_size(self._mask, clip.size, f"{clip.name}: the mask {self._path}")
        if self.tracks is None:
            return mask
        boxes = self.tracks.by_frame()
        boxes.mask = mask
        return boxes


def read_mask(path: Path) -> np.ndarray:  # [H, W] bool
    return _marked(np.asarray(read_image(path, alpha=True)))


def _one_mask(path: Path) -> np.ndarray:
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


def _of_size(mask: np.ndarray, size: Size, name: str) -> np.ndarray:
    height, width = mask.shape
    if abs(math.log(width * size[1] / (height * size[0]))) > _SAME_SHAPE:
        raise InputError(f"{name} is {width}x{height}, which is not the shape of frames of {size[0]}x{size[1]}")
    return resized(Image.fromarray(mask.astype(np.float32)), size) > 0.5 if (width, height) != size else mask


def _is_video(path: Path) -> bool:
    return path.suffix.lower() in VIDEO_SUFFIXES - {".gif"} or stack_format(path) is not None


def read_removal(path: Path, alignment: Alignment) -> np.ndarray | FrameBoxes | _MaskFolder | _MaskVideo:
    """As `render.clean_plate` takes `remove`."""
    if path.is_dir():
        return _MaskFolder(path, alignment.size, int(alignment.frames[0]))
    if _is_video(path):
        return _MaskVideo(path, alignment.size)
    if path.suffix.lower() in IMAGE_SUFFIXES | {".gif"}:
        return _of_size(_one_mask(path), alignment.size, f"{path}: the mask")
    boxes = read_tracks(path).within(alignment).by_frame()
    if not boxes:
        warnings.warn(f"{path}: has no box in these frames, so nothing is removed", TrgmcWarning, stacklevel=1)
    return boxes


class _MaskFolder:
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
        return _of_size(read_mask(path), self._size, f"{path}: the mask")


class _MaskVideo:
    """A video or a stack with a mask for each frame. They are asked for in any order, so all are kept, compressed."""

    def __init__(self, path: Path, size: Size) -> None:
        clip, self._size = open_clip(path), size
        if getattr(clip, "has_alpha", False):
            raise InputError(f"{path}: has transparency, which is not read in a video; export the matte as grey")
        blocks = clip.read(None, PixelFormat.GREY if clip.is_deep_grey else PixelFormat.RGB)
        frames = (frame for block in blocks for frame in block.pixels.numpy())
        images = frames if clip.is_deep_grey else (frame.max(0) for frame in frames)
        masks = (_marked(image, is_lossy=getattr(clip, "is_lossy", False)) for image in images)
        self._packed = [zlib.compress(np.packbits(_of_size(mask, size, f"{path}: the matte")).data) for mask in masks]

    def __len__(self) -> int:
        return len(self._packed)

    def __getitem__(self, frame: int) -> np.ndarray:  # [H, W] bool
        bits = np.frombuffer(zlib.decompress(self._packed[frame]), np.uint8)
        return np.unpackbits(bits, count=math.prod(self._size)).view(bool).reshape(self._size[::-1])
