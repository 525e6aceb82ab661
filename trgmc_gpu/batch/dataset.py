"""Training clips from a preprocessed folder, also after the folder or the videos have moved."""

import os
from collections.abc import Callable
from pathlib import PurePath
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset

from ..alignment import Alignment
from ..errors import InputError, MissingFileError
from ..media.sources import open_clip
from ..runtime.files import PathLike
from ..runtime.indexing import runs
from .folders import STAMP, Manifest
from .job import OUTPUTS

_SEEK_FROM = 100  # frames; before this, decoding from the start is sooner done than finding a keyframe

_NEEDED = ("input", "output", "status")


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
        whole = Alignment.load(os.path.join(self._folder, self._names[index], OUTPUTS["alignment"].file))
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
    pixels = [block.pixels for block in clip.read(wanted)]
    if clip.size != alignment.size or sum(map(len, pixels)) < len(wanted):
        raise InputError(f"{path}: has changed or been damaged since it was aligned; preprocess it again")
    video = pixels[0] if len(pixels) == 1 else torch.cat(pixels)
    return video if len(wanted) == len(repeats) else video[repeats]


def videos_by_name(folder: str, root: PathLike | None) -> dict[str, str | None]:
    """Each clip's video, or None if it has no alignment, by the path of its outputs below `folder`; sorted."""
    records = list(Manifest(folder).read(warn=True).values())
    if not records:
        raise MissingFileError(f"{folder}: has no manifest.jsonl; give the folder that a dataset was preprocessed into")
    damaged = [record for record in records if not all(isinstance(record.get(key), str) for key in _NEEDED)]
    if damaged:
        cause = f"the line for {damaged[0]['input']} lacks its output or status; preprocess again to mend it"
        raise InputError(f"{os.path.join(folder, 'manifest.jsonl')}: {cause}")
    videos: dict[str, tuple[str, str] | None] = {}  # and the folder, as each was; a later record replaces an earlier
    old_folder = folder  # where it was when a record was written
    for record in sorted(records, key=lambda record: record["status"] != "done"):
        output = record["output"]
        if not output.startswith(old_folder + os.sep):
            name = _found_below(folder, output, STAMP)
            if name is None:
                continue
            old_folder = output.removesuffix(os.sep + name)
        name = output[len(old_folder) + 1 :]
        if record["status"] == "done" and os.path.exists(os.path.join(folder, name, OUTPUTS["alignment"].file)):
            videos[name] = record["input"], old_folder
        else:
            videos.setdefault(name, None)
    return {name: None if old is None else _located(*old, folder, root) for name, old in sorted(videos.items())}


def _located(video: str, old_folder: str, folder: str, root: PathLike | None) -> str:
    """Below `root`; or where it was; or else where it would be if it had moved along with the folder."""
    if root is not None:
        name = _found_below(os.fspath(root), video)
        candidates = [] if name is None else [os.path.abspath(os.path.join(root, name))]
    else:
        candidates = [video, os.path.normpath(os.path.join(folder, os.path.relpath(video, old_folder)))]
    for candidate in filter(os.path.exists, candidates):
        return candidate
    hint = "if the videos have moved, give their folder as root=" if root is None else f"nor is it below {root}"
    raise MissingFileError(f"{video}: no such file or folder; {hint}")


def _found_below(folder: str, path: str, marker: str = "") -> str | None:
    """The longest end of `path` that is in `folder` too, with the file `marker` in it."""
    parts = PurePath(path).parts
    ends = (os.path.join(*parts[start:]) for start in range(1, len(parts)))
    return next((end for end in ends if os.path.exists(os.path.normpath(os.path.join(folder, end, marker)))), None)


def class_names(names: list[str]) -> list[str]:
    """The first folder in which the clips' paths differ, which passes over a `train/` above and groups below."""
    folders = [PurePath(name).parts[:-1] for name in names]
    shared = min(len(os.path.commonprefix(folders)), max(map(len, folders)) - 1)
    return ["".join(parts[shared : shared + 1]) for parts in folders]
