"""Training clips from a preprocessed folder."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset

from ..alignment import Alignment
from ..errors import InputError
from ..media.sources import open_clip
from ..runtime.files import PathLike
from ..runtime.indexing import runs
from .job import OUTPUT_FILES
from .training_listing import class_names, videos_by_name

_SEEK_FROM = 100  # frames; before this, decoding from the start is sooner done than finding a keyframe


class ClipDataset(Dataset[Any]):
    """Clips of the videos that `preprocess` or the command has aligned into `folder`.

    An item is a dict of `video` (`(T, 3, H, W)` uint8), its `alignment` and its `label`, passed through `transform`.

    Args:
        frames: The length of a clip. It lies within one shot; if none is long enough, its last frame is repeated.
        stride: The step between its frames.
        train: Take a clip at random, by torch's seed; or with `False`, always the middle of the longest shot.
        root: Where the videos are, if they have moved.

    Attributes:
        classes: The names of the folders that hold the videos, sorted. A label is an index into it.
        samples: Each video's path and label.
    """

    def __init__(
        self,
        folder: PathLike,
        frames: int = 16,
        stride: int = 1,
        transform: Callable[[dict[str, Any]], Any] | None = None,
        *,
        train: bool = True,
        root: PathLike | None = None,
    ) -> None:
        for name, value in (("frames", frames), ("stride", stride)):
            if not isinstance(value, int | np.integer) or value < 1:
                raise InputError(f"{name} must be a whole number from 1 up, not {value!r}")
        self.frames, self.stride, self.transform, self.train = frames, stride, transform, train
        self._folder = os.path.abspath(folder)
        videos = videos_by_name(self._folder, root)
        self._names = [name for name, video in videos.items() if video is not None]
        if not self._names:
            raise InputError(
                f"{folder}: no clip in its manifest has a saved alignment; preprocess with --write alignment"
            )
        # A class whose clips all failed keeps its number, so that a training and a test set agree.
        class_of = dict(zip(videos, class_names(list(videos)), strict=True))
        self.classes = sorted(set(class_of.values()))
        labels = {name: label for label, name in enumerate(self.classes)}
        self.samples = [(str(videos[name]), labels[class_of[name]]) for name in self._names]

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, index: int) -> Any:
        path, label = self.samples[index]
        whole = Alignment.load(os.path.join(self._folder, self._names[index], OUTPUT_FILES["alignment"]))
        alignment = whole[self._rows(whole.shots.numpy())]
        item = {"video": _decoded(path, alignment), "alignment": alignment, "label": label}
        return item if self.transform is None else self.transform(item)

    def _rows(self, shots: np.ndarray) -> np.ndarray:  # [T] -> [frames]
        offsets = self.stride * np.arange(self.frames)
        longest = max(runs(shots), key=len)
        if len(longest) <= offsets[-1]:
            return longest[offsets.clip(max=offsets[offsets < len(longest)].max())]
        if not self.train:
            return longest[(len(longest) - 1 - offsets[-1]) // 2 + offsets]
        starts = np.concatenate([shot[: max(0, len(shot) - offsets[-1])] for shot in runs(shots)])
        return starts[int(torch.randint(len(starts), (), device="cpu"))] + offsets


def _decoded(path: str, alignment: Alignment) -> torch.Tensor:  # [T, 3, H, W]
    wanted, repeats = np.unique(alignment.frames.numpy(), return_inverse=True)
    clip = open_clip(path)
    if wanted[0] >= _SEEK_FROM:
        clip = clip.seek(float(alignment.times[0]), int(wanted[0]))
    pixels = [block.pixels for block in clip.colour(wanted)]
    if clip.size != alignment.size or sum(map(len, pixels)) < len(wanted):
        raise InputError(f"{path}: has changed or been damaged since it was aligned; preprocess it again")
    video = pixels[0] if len(pixels) == 1 else torch.cat(pixels)
    return video if len(wanted) == len(repeats) else video[repeats]
