"""The regions that `--ignore` and `--boxes` keep out of the alignment, and that `--remove` takes out of the picture."""

from __future__ import annotations

import re
import warnings
from pathlib import Path

import numpy as np

from ..alignment import Alignment
from ..errors import InputError, TrgmcWarning
from ..estimation.features import FrameBoxes
from ..media.clip import Clip
from ..media.images import read_image
from ..media.names import IMAGE_SUFFIXES, images_in
from ..trackers.files import read_tracks
from .job import Settings

_BRIGHT = 0.45  # of the brightest value; just under a half, since palettes hold both 128 and 255

_NUMBER = re.compile(r"([0-9]+)[^0-9]*$")


class IgnoredRegions:
    """The mask and the boxes, read once for all clips."""

    def __init__(self, settings: Settings) -> None:
        self.tracks = None if settings.boxes is None else read_tracks(Path(settings.boxes))
        if self.tracks is not None and not len(self.tracks.frames):
            message = f"{settings.boxes}: holds no boxes, so nothing is ignored or tracked"
            warnings.warn(message, TrgmcWarning, stacklevel=1)
        self._mask = None if settings.ignore is None else read_mask(Path(settings.ignore))
        self._mask_path = settings.ignore

    def for_clip(self, clip: Clip) -> FrameBoxes | np.ndarray | None:
        """The aligner's `ignore` argument."""
        self._check_mask_size(clip)
        return self._mask if self.tracks is None else self.boxes()

    def boxes(self) -> FrameBoxes:
        """The tracks' boxes, along with the mask."""
        assert self.tracks is not None
        boxes = self.tracks.by_frame()
        boxes.mask = self._mask
        return boxes

    def _check_mask_size(self, clip: Clip) -> None:
        if self._mask is None:
            return
        mask_height, mask_width = self._mask.shape
        width, height = clip.size
        if (mask_width, mask_height) != (width, height):
            raise InputError(
                f"{clip.name}: the mask {self._mask_path} is {mask_width}x{mask_height}, "
                f"but the frames are {width}x{height}"
            )


def read_mask(path: Path) -> np.ndarray:  # [H, W] bool
    """True on bright pixels, whether the file holds 0 and 255, 0 and 1, or a JPEG's noise around them.

    The brightest channel counts, so that the colours which segmentation tools give their objects all do.
    """
    levels = np.atleast_3d(np.asarray(read_image(path))).max(2)
    return levels > levels.max() * _BRIGHT


def read_removal(path: Path, alignment: Alignment) -> np.ndarray | FrameBoxes | _MaskFolder:
    """As `render.clean_plate` takes `remove`."""
    if path.is_dir():
        return _MaskFolder(path, alignment.size, int(alignment.frames[0]))
    if path.suffix.lower() in IMAGE_SUFFIXES:
        return _mask_of_size(path, alignment.size)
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
        return _mask_of_size(self._paths[frame + self._first], self._size)


def _mask_of_size(path: Path, size: tuple[int, int]) -> np.ndarray:
    mask = read_mask(path)
    if mask.shape[::-1] != size:
        raise InputError(f"{path}: the mask is {mask.shape[1]}x{mask.shape[0]}, but the frames are {size[0]}x{size[1]}")
    return mask
