"""Finding the videos of a preprocessed folder again, also after the folder or the videos have moved."""

import os
import warnings
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from pathlib import PurePath
from typing import NamedTuple

from ..errors import InputError, InputTypeError, MissingFileError, TrgmcWarning
from ..runtime.files import PathLike
from .content import may_be
from .finding import Listed, is_list, read_list
from .folders import STAMP, Manifest
from .job import OUTPUTS, Record

_NEEDED = ("input", "output", "status")
_ALIGNMENT = OUTPUTS["alignment"].file


class Video(NamedTuple):
    name: str  # of its outputs' folder, below the dataset's
    record: Record
    is_aligned: bool
    is_found: bool  # and has the size that it was aligned with


def find_videos(folder: str, root: PathLike | None) -> dict[str, Video]:
    """Return the videos by their paths, in the order of their names. One that is lost has the path it should have."""
    records = read_records(folder)
    if any("shard" in record for record in records):
        raise InputError(f"{folder}: holds shards, which the webdataset package reads; see 'Train from shards'")
    videos: dict[str, Video] = {}
    lost: dict[str, Video] = {}
    moved = "", ""  # the start of the last found video's old path, and of its new one
    for name, (record, old_folder) in sorted(records_by_name(records, folder).items()):
        is_aligned = record["status"] == "done" and os.path.exists(os.path.join(folder, name, _ALIGNMENT))
        places = _places(record["input"], old_folder, folder, root)
        path = next((place for place in places if may_be(place, record.get("content"))), None)
        if path is None:
            lost[record["input"]] = Video(name, record, is_aligned, False)
            continue
        if path in videos and is_aligned and videos[path].is_aligned:
            both = f"{videos[path].record['input']} and {record['input']}"
            raise InputError(f"{path}: would stand for both {both}; give the folder that holds all classes as root=")
        if is_aligned or path not in videos:
            videos[path] = Video(name, record, is_aligned, True)
        tail = len(os.path.commonprefix([path[::-1], record["input"][::-1]]))
        moved = record["input"][:-tail], path[:-tail]
    gone = {moved[1] + old.removeprefix(moved[0]) if old.startswith(moved[0]) else old: lost[old] for old in lost}
    return dict(sorted((gone | videos).items(), key=lambda item: item[1].name))


def read_records(folder: str) -> list[Record]:
    if not (records := list(Manifest(folder).read(warn=True).values())):
        raise MissingFileError(f"{folder}: has no manifest.jsonl; give the folder that a dataset was preprocessed into")
    return records


def records_by_name(records: list[Record], folder: str) -> dict[str, tuple[Record, str]]:
    """Return each clip's latest record and where `folder` then was, by the path of its outputs below `folder`."""
    damaged = [record for record in records if not all(isinstance(record.get(key), str) for key in _NEEDED)]
    if damaged:
        cause = f"the line for {damaged[0]['input']} lacks its output or status; preprocess again to mend it"
        raise InputError(f"{os.path.join(folder, 'manifest.jsonl')}: {cause}")
    named: dict[str, tuple[Record, str]] = {}
    old_folder = folder
    for record in sorted(records, key=lambda record: record["status"] != "done"):
        output = record["output"]
        if not output.startswith(old_folder + os.sep):
            name = next((end for end in _ends(output) if os.path.exists(os.path.join(folder, end, STAMP))), None)
            if name is None:
                continue
            old_folder = output.removesuffix(os.sep + name)
        name = output[len(old_folder) + 1 :]
        if record["status"] == "done" or name not in named:
            named[name] = record, old_folder
    return named


def _places(video: str, old_folder: str, folder: str, root: PathLike | None) -> Iterable[str]:
    """Look below `root`; or else where it was, and where it would be if it had moved along with the folder."""
    if root is not None:
        yield from (os.path.abspath(os.path.join(root, end)) for end in _ends(video))
    else:
        yield video
        yield os.path.normpath(os.path.join(folder, os.path.relpath(video, old_folder)))


def _ends(path: str) -> list[str]:
    """Return the ends of an absolute path, the longest first."""
    parts = PurePath(path).parts
    return [os.path.join(*parts[start:]) for start in range(1, len(parts))]


def in_split(split: PathLike | Iterable[PathLike], videos: dict[str, Video]) -> dict[str, str | None]:
    """Return the videos that a split names, each with the label that its list gives it."""
    by_file = defaultdict[str, list[str]](list)
    for path in videos:
        by_file[os.path.basename(path)].append(path)
    by_input = {video.record["input"]: path for path, video in videos.items()} | {path: path for path in videos}

    chosen: dict[str, str | None] = {}
    unknown: list[str] = []
    for entry in _entries(split, videos):
        whole, end = os.path.abspath(entry.path), os.sep + os.path.normpath(entry.name)
        alike = [path for path in by_file.get(os.path.basename(whole), ()) if path.endswith(end)]
        if whole in by_input:
            alike = [by_input[whole]]
        if len(alike) > 1:
            raise InputError(f"the split's {entry.name} could be {alike[0]} or {alike[1]}; give more of its path")
        if alike:
            chosen.setdefault(alike[0], entry.label)
        else:
            unknown.append(entry.name)
    if not chosen:
        raise InputError(f"none of the split's videos was preprocessed; it names {', '.join(unknown[:3]) or 'none'}")
    if unknown:
        message = f"{len(unknown)} of the split's videos were not preprocessed, such as {unknown[0]}"
        warnings.warn(message, TrgmcWarning, stacklevel=3)
    return chosen


def _entries(split: PathLike | Iterable[PathLike], videos: dict[str, Video]) -> Iterable[Listed]:
    for each in split if isinstance(split, Iterable) and not isinstance(split, str) else [split]:
        if not isinstance(each, str | os.PathLike):
            raise InputTypeError(f"split must be a list file or paths, not {type(each).__name__}")
        source = os.fspath(each)
        inside = os.path.join(os.path.abspath(source), "")
        if is_list(source):
            yield from _read_split(source, videos)
        elif os.path.isdir(source) and inside[:-1] not in videos:
            yield from (Listed(path, path) for path in videos if path.startswith(inside))
        else:
            yield Listed(source, source)


def _read_split(path: str, videos: dict[str, Video]) -> list[Listed]:
    """Read a list whose paths start near it, or else from the folder of all the videos."""
    with suppress(InputError):
        entries = read_list(path)
        if any(os.path.abspath(entry.path) in videos for entry in entries):
            return entries
    return read_list(path, os.path.commonpath(list(map(os.path.dirname, videos))))
