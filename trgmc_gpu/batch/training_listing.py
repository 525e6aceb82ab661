"""The clips of a preprocessed folder and their classes, also after the folder or the videos have moved."""

from __future__ import annotations

import os
from pathlib import PurePath

from ..errors import InputError, MissingFileError
from ..runtime.files import PathLike
from .datasets_manifest import Manifest
from .folders import STAMP
from .job import OUTPUT_FILES

_NEEDED = ("input", "output", "status")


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
        if record["status"] == "done" and os.path.exists(os.path.join(folder, name, OUTPUT_FILES["alignment"])):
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
