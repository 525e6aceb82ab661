"""The pixels that `--ignore` and `--boxes` keep out of the alignment."""

from __future__ import annotations

import warnings
from pathlib import Path

import numpy as np

from ..errors import InputError, TrgmcWarning
from ..estimation.features.ignore import FrameBoxes
from ..media.clip import Clip
from ..media.images import read_image
from ..trackers.mot import read_tracks
from .job import Settings

_BRIGHT = 0.45  # of the brightest value; just under a half, since palettes hold both 128 and 255


class IgnoredRegions:
    """The mask and the boxes, read once for all clips."""

    def __init__(self, settings: Settings) -> None:
        self.tracks = None if settings.boxes is None else read_tracks(Path(settings.boxes))
        if self.tracks is not None and not len(self.tracks.frames):
            warnings.warn(
                f"{settings.boxes}: holds no boxes, so nothing is ignored or tracked", TrgmcWarning, stacklevel=1
            )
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
