"""Training clips from a preprocessed folder."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Set
from pathlib import PurePath
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset

from ..alignment import Alignment
from ..errors import InputError, MissingFileError, TrgmcWarning
from ..geometry.shots import Shot
from ..media.sources import open_clip
from ..runtime.files import PathLike
from ..runtime.indexing import runs
from .content import is_unchanged, may_be
from .folders import read_stamp
from .job import OUTPUTS
from .labels import class_folders, class_names, in_order, other_classes, split_in
from .locating import Video, find_videos, in_split
from .shot_records import shots_in

_SEEK_FROM = 100  # frames; before this, decoding from the start is sooner done than finding a keyframe
_NO_LABEL = -1
_CHANGED = "has changed or been damaged since it was aligned; preprocess it again"


class ClipDataset(Dataset[Any]):
    """Clips of the videos that `preprocess` or the command has aligned into `folder`.

    An item is a dict of `video` (`(T, 3, H, W)` uint8), its `alignment` and its `label`, passed through `transform`.

    Args:
        frames: The length of a clip. It lies within one shot; if none is long enough, its last frame is repeated.
        stride: The step between its frames.
        train: Take a clip at random, by torch's seed; or with `False`, always the middle of the longest shot.
        root: Where the videos are, if they have moved.
        split: Take only these videos: a list file, or paths of videos and of their folders.
        classes: The names of all classes, in the order of their labels. By default, those in `folder`.
        where: Take only the shots for whose description, from `Alignment.describe`, this is true.
        views: With `train=False`, each video gives this many consecutive items, spread over it. They also hold its
            `index` in `samples`.

    Attributes:
        classes: The labels in the lists, or else the folders of the videos, sorted. A label is an index into it.
        samples: Each video's path and label. It may be filtered or reordered.
    """

    # For a pickle from before these options:
    views = 1
    _shots_of: Mapping[str, list[range]] = {}

    def __init__(
        self,
        folder: PathLike,
        frames: int = 16,
        stride: int = 1,
        transform: Callable[[dict[str, Any]], Any] | None = None,
        *,
        train: bool = True,
        root: PathLike | None = None,
        split: PathLike | Iterable[PathLike] | None = None,
        classes: Iterable[str] | None = None,
        where: Callable[[Shot], object] | None = None,
        views: int = 1,
    ) -> None:
        for name, value in (("frames", frames), ("stride", stride), ("views", views)):
            if not isinstance(value, int | np.integer) or value < 1:
                raise InputError(f"{name} must be a whole number from 1 up, not {value!r}")
        self.frames, self.stride, self.transform, self.train, self.views = frames, stride, transform, train, views
        self._folder = os.path.abspath(folder)
        videos = find_videos(self._folder, root)
        chosen = dict.fromkeys(videos) if split is None else in_split(split, videos)
        paths = _usable({path: video for path, video in videos.items() if path in chosen}, folder, root)
        if where is not None:
            self._shots_of = _chosen_shots(where, {path: videos[path] for path in paths}, self._folder)
            paths = list(self._shots_of)
        if split is None:
            _warn_of_mixed_splits({path: videos[path] for path in paths}, folder)
        # Classes come from the whole folder, with the clips that failed, so that its splits agree.
        listed = {path: chosen.get(path) or video.record.get("label") for path, video in videos.items()}
        labels = {path: str(label) for path, label in listed.items() if label is not None}
        self.classes, numbers = _classes(class_folders(videos), labels, paths, classes, folder)
        self.samples = list(zip(paths, numbers, strict=True))
        self._name_of = {path: videos[path].name for path in paths}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_names" in state:  # an earlier release's, in the order of its samples
            self._name_of = dict(zip((path for path, _ in self.samples), vars(self).pop("_names"), strict=False))

    def __len__(self) -> int:
        return len(self.samples) * self._views

    def __getitem__(self, index: int) -> Any:
        number, view = divmod(int(index), self._views)
        path, label = self.samples[number]
        if (name := self._name_of.get(os.fspath(path))) is None:
            raise InputError(f"{path}: is in samples, but is not among the videos that this dataset found")
        output = os.path.join(self._folder, name)
        _check_unchanged(os.fspath(path), output)
        whole = Alignment.load(os.path.join(output, OUTPUTS["alignment"].file))
        chosen = self._shots_of.get(os.fspath(path))
        alignment = whole[self._rows(list(map(np.array, chosen)) if chosen else runs(whole.shots.numpy()), view)]
        item = {"video": _decoded(path, alignment), "alignment": alignment, "label": label}
        if self._views > 1:
            item["index"] = number % len(self.samples)
        return item if self.transform is None else self.transform(item)

    @property
    def _views(self) -> int:
        return 1 if self.train else self.views

    def _rows(self, shots: list[np.ndarray], view: int) -> np.ndarray:  # [frames] from the rows of each shot
        offsets = self.stride * np.arange(self.frames)
        longest = max(shots, key=len)
        if len(longest) <= offsets[-1]:
            return longest[offsets.clip(max=offsets[offsets < len(longest)].max())]
        if not self.train and self.views == 1:
            return longest[(len(longest) - 1 - offsets[-1]) // 2 + offsets]
        starts = np.concatenate([shot[: max(0, len(shot) - offsets[-1])] for shot in shots])
        if not self.train:
            return starts[round(view * (len(starts) - 1) / (self.views - 1))] + offsets
        return starts[int(torch.randint(len(starts), (), device="cpu"))] + offsets


def _check_unchanged(path: str, output: str) -> None:
    """The stamps of formats 1 to 3 know a video only by its size and its time, and copying changes the time."""
    content = (read_stamp(output) or {}).get("content")
    if not os.path.exists(path):
        raise MissingFileError(f"{path}: no such file or folder")
    if not (is_unchanged(path, content) if "#" in str(content) else may_be(path, content)):
        raise InputError(f"{path}: {_CHANGED}")


def _decoded(path: str, alignment: Alignment) -> torch.Tensor:  # [T, 3, H, W]
    wanted, repeats = np.unique(alignment.frames.numpy(), return_inverse=True)
    clip = open_clip(path)
    if wanted[0] >= _SEEK_FROM:
        clip = clip.seek(float(alignment.times[0]), int(wanted[0]))
    pixels = [block.pixels for block in clip.read(wanted)]
    if clip.size != alignment.size or sum(map(len, pixels)) < len(wanted):
        raise InputError(f"{path}: {_CHANGED}")
    video = pixels[0] if len(pixels) == 1 else torch.cat(pixels)
    return video if len(wanted) == len(repeats) else video[repeats]


def _usable(videos: dict[str, Video], folder: PathLike, root: PathLike | None) -> list[str]:
    """Return the videos that have an alignment and are still as they were, and name one of those that are not."""
    aligned = [path for path, video in videos.items() if video.is_aligned]
    if not aligned:
        raise InputError(f"{folder}: no clip in its manifest has a saved alignment; preprocess with --write alignment")
    if lost := [path for path in aligned if not videos[path].is_found]:
        hint = "if the videos have moved, give their folder as root=" if root is None else f"nor is it below {root}"
        is_changed = os.path.exists(lost[0]) and (root is None or lost[0].startswith(os.path.abspath(root)))
        cause = f"{lost[0]}: {_CHANGED}" if is_changed else f"{lost[0]}: no such file or folder; {hint}"
        if len(lost) == len(aligned):
            raise (InputError if is_changed else MissingFileError)(cause)
        _warn(f"{cause}. {len(lost)} of {len(aligned)} videos are missing or changed, and are left out")
    return [path for path in aligned if videos[path].is_found]


def _chosen_shots(where: Callable[[Shot], object], videos: dict[str, Video], folder: str) -> dict[str, list[range]]:
    """Return the rows of the shots that pass, for each video that has any."""
    if not callable(where):
        raise InputError(f"where must be a function of a shot, not {where!r}")
    chosen: dict[str, list[range]] = {}
    for path, video in videos.items():
        for shot in filter(where, (Shot(**each) for each in shots_in(os.path.join(folder, video.name)))):
            chosen.setdefault(path, []).append(range(shot.start, shot.stop))
    if not chosen:
        raise InputError(f"{folder}: where= is true for none of its shots; read_shots shows what they are like")
    return chosen


def _warn_of_mixed_splits(videos: dict[str, Video], folder: PathLike) -> None:
    lists = {video.record["list"] for video in videos.values() if video.record.get("list")}
    parents = [PurePath(parent).parts for parent in set(map(os.path.dirname, videos))]
    splits = {"/".join(filter(None, map(split_in, parts))) for parts in parents} - {""}
    if len(sources := lists if len(lists) > 1 else splits) > 1:
        names = " and ".join(sorted(sources)[:3])
        _warn(f"{folder}: holds the videos of {names} as one dataset; to keep them apart, pass split=")


def _classes(
    folders: dict[str, str], labels: dict[str, str], paths: list[str], given: Iterable[str] | None, folder: PathLike
) -> tuple[list[str], list[int]]:
    """Return the names of the classes, and the label of each of `paths`."""
    names = class_names(folders, labels)
    found = {name for name in names.values() if name is not None}
    if given is not None:
        is_ordered = isinstance(given, Iterable) and not isinstance(given, str | Mapping | Set)
        classes = list(map(str, given)) if is_ordered else []
        if not classes or len(set(classes)) < len(classes):
            raise InputError(f"classes must be a list of distinct names, not {given!r}")
    else:
        is_by_folder = len(found) > 1 and all(name == os.path.basename(folders[path]) for path, name in names.items())
        empty, absent = other_classes(set(folders.values())) if is_by_folder else (set(), set())
        classes = in_order(found | empty, set() if is_by_folder else set(labels.values()))
        is_numbered = all(label.isdecimal() for label in labels.values())
        if absent:
            lacks = f"{folder}: has no video of the class {', '.join(sorted(absent)[:3])}"
            _warn(f"{lacks}, so its labels may differ from another split's; to fix them, pass classes=")
        elif not is_numbered and any(names[path] is None for path in names.keys() - set(paths)):
            _warn(f"{folder}: its other videos have no labels, so this split may lack classes; pass classes=")
        if len(found) == 1:
            hint = "give labels in a list, or a folder to each class; if that is meant, pass classes="
            _warn(f"{folder}: all its videos have the one class {min(found)!r}, so every label is the same; {hint}")
    numbers = {name: number for number, name in enumerate(classes)} | {None: _NO_LABEL}
    for path in paths:
        if names[path] not in numbers:
            raise InputError(f"{path}: its class {names[path]!r} is not in classes; add it, or narrow the split")
    if unlabelled := [path for path in paths if names[path] is None]:
        _warn(f"{unlabelled[0]}: has no label. The {len(unlabelled)} such videos get the label {_NO_LABEL}")
    return classes, [numbers[names[path]] for path in paths]


def _warn(message: str) -> None:
    warnings.warn(message, TrgmcWarning, stacklevel=4)
