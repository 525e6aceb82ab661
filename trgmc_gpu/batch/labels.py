"""The classes of a dataset's videos: from the labels in its lists, and otherwise from the videos' own folders."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ..media.names import VIDEO_SUFFIXES, has_suffix

_SPLIT = re.compile(r"(train|val|valid|validation|test)(ing)?([-_ ]?(set|split|videos?|[0-9]+))?", re.IGNORECASE)
_NUMBER = re.compile(r"[0-9]{1,5}")  # a longer one is an identifier, and no index


def split_in(text: str) -> str | None:
    """Return `train`, `val` or `test` if that is what a folder's name says."""
    return match[1][:5].lower().replace("valid", "val") if (match := _SPLIT.fullmatch(text)) else None


def class_folders(videos: Iterable[str]) -> dict[str, str]:
    """Give each video the first folder in which the paths differ. It passes over `train/` and over groups below."""
    parents = {video: os.path.dirname(video) for video in videos}
    paths = {parent: Path(parent) for parent in set(parents.values())}
    levels = {
        parent: [each for each in (*reversed(path.parents), path) if not split_in(each.name)]
        for parent, path in paths.items()
    }
    names = [[each.name for each in folders] for folders in levels.values()]
    shared = min(len(os.path.commonprefix(names)), max(map(len, names)) - 1)
    chosen = {parent: str(folders[min(shared, len(folders) - 1)]) for parent, folders in levels.items()}
    return {video: chosen[parent] for video, parent in parents.items()}


def class_names(folders: dict[str, str], labels: dict[str, str]) -> dict[str, str | None]:
    """Name each video's class. One that has no label takes that of its folder, or None if the folder has several."""
    in_folder = defaultdict[str, set[str]](set)
    for video, label in labels.items():
        in_folder[os.path.basename(folders[video])].add(label)
    if _only_number_the_folders(in_folder, set(map(os.path.basename, folders.values()))):
        return {video: os.path.basename(folder) for video, folder in folders.items()}
    shared = {name: min(own) if len(own) == 1 else None for name, own in in_folder.items()}
    names = ((video, os.path.basename(folder)) for video, folder in folders.items())
    return {video: labels.get(video, shared.get(name, name)) for video, name in names}


def _only_number_the_folders(in_folder: dict[str, set[str]], names: set[str]) -> bool:
    """UCF101's training lists count its folders in the order of the alphabet, and its test lists have no numbers.

    A dataset may lack some of the folders, so a number can exceed its folder's place among the `names`.
    """
    if len(names) < 2 or not all(len(own) == 1 and _NUMBER.fullmatch(min(own)) for own in in_folder.values()):
        return False

    def is_counted(order: list[str]) -> bool:
        gaps = [int(min(in_folder[name])) - place for place, name in enumerate(order) if name in in_folder]
        return gaps == sorted(gaps) and min(gaps, default=0) >= 0

    return is_counted(sorted(names)) or is_counted(sorted(names, key=str.casefold))


def in_order(names: set[str], labels: set[str]) -> list[str]:
    """Sort the classes. If a list has numbered them, each keeps its number, even where a lower one is not used."""
    numbers = names & labels
    if not numbers or not all(_NUMBER.fullmatch(name) and name == str(int(name)) for name in numbers):
        return sorted(names)
    counted = list(map(str, range(max(map(int, numbers)) + 1)))
    return counted + sorted(names.difference(counted))


def other_classes(folders: set[str]) -> tuple[set[str], set[str]]:
    """Return the names of the empty folders beside these, and of those with videos there or in another split."""
    own = {os.path.basename(folder) for folder in folders}
    parents = {Path(folder).parent for folder in folders}
    splits = {each for parent in parents if split_in(parent.name) for each in _subfolders(parent.parent)}
    empty, filled = set(), set()
    for parent in parents | {each for each in splits if split_in(each.name)}:
        for folder in (each for each in _subfolders(parent) if each.name not in own and not split_in(each.name)):
            with suppress(OSError):
                files = [name for name in os.listdir(folder) if not name.startswith(".")]
                if not files and parent in parents:
                    empty.add(folder.name)
                elif any(has_suffix(name, VIDEO_SUFFIXES) for name in files):
                    filled.add(folder.name)
    return empty, filled - empty


def _subfolders(folder: Path) -> list[Path]:
    with suppress(OSError), os.scandir(folder) as entries:
        return [Path(entry) for entry in entries if entry.is_dir() and not entry.name.startswith(".")]
    return []
