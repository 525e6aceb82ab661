"""The regions that `--ignore` and `--boxes` keep out of the alignment, and that `--remove` takes out of the picture."""

from __future__ import annotations

import warnings
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from ..alignment import Alignment
from ..errors import InputError, TrgmcWarning
from ..estimation.features import FrameBoxes
from ..media.clip import Clip
from ..media.masks import MaskFolder, MaskVideo, is_mask_video, lone_mask, of_size
from ..media.names import IMAGE_SUFFIXES
from ..trackers.files import read_tracks
from .job import Settings


class IgnoredRegions:
    """The mask and the boxes, read once for all clips."""

    def __init__(self, settings: Settings) -> None:
        self.tracks = None if settings.boxes is None else read_tracks(Path(settings.boxes))
        if self.tracks is not None and not len(self.tracks.frames):
            message = f"{settings.boxes}: holds no boxes, so nothing is ignored or tracked"
            warnings.warn(message, TrgmcWarning, stacklevel=1)
        self._path = None if settings.ignore is None else Path(settings.ignore)
        self._mask, self._video = None, None
        if self._path is not None and is_mask_video(self._path):
            if self.tracks is not None:
                raise InputError(f"{self._path}: a video of mattes cannot be combined with boxes; give one mask")
            self._video = lru_cache(maxsize=1)(partial(MaskVideo, self._path))  # by the size of the frames
        elif self._path is not None:
            self._mask = lone_mask(self._path)

    def for_clip(self, clip: Clip) -> FrameBoxes | np.ndarray | MaskVideo | None:
        """The aligner's `ignore` argument."""
        if self._video is not None:
            return self._video(clip.size)
        mask = None if self._mask is None else of_size(self._mask, clip.size, f"{clip.name}: the mask {self._path}")
        if self.tracks is None:
            return mask
        boxes = self.tracks.by_frame()
        boxes.mask = mask
        return boxes


def read_removal(path: Path, alignment: Alignment) -> np.ndarray | FrameBoxes | MaskFolder | MaskVideo:
    """As `render.clean_plate` takes `remove`."""
    if path.is_dir():
        return MaskFolder(path, alignment.size, int(alignment.frames[0]))
    if is_mask_video(path):
        return MaskVideo(path, alignment.size)
    if path.suffix.lower() in IMAGE_SUFFIXES | {".gif"}:
        return of_size(lone_mask(path), alignment.size, f"{path}: the mask")
    boxes = read_tracks(path).within(alignment).by_frame()
    if not boxes:
        warnings.warn(f"{path}: has no box in these frames, so nothing is removed", TrgmcWarning, stacklevel=1)
    return boxes
