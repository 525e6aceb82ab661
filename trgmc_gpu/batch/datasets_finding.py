"""The clips below an input, and their names."""

from __future__ import annotations

import os
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError, unreadable
from ..media.names import IMAGE_SUFFIXES, VIDEO_SUFFIXES, has_suffix, is_mot_sequence, stack_format, stacks_among
from .finding import LIST_SUFFIXES, read_list

STANDARD_INPUT = "-"
# Images per other clip, for a folder to be a clip. A few posters among videos are none; a preview does not hide frames.
_MIN_IMAGE_RATIO = 2


class Found(NamedTuple):
    clips: list[tuple[str, str]]  # each one's path, and the name of its folder under the output
    single: bool  # the input is itself one clip, not a tree or a list


def find_clips(source: str, out: str, root: str | None = None) -> Found:
    if not source or "\0" in source:
        raise InputError(f"{source!r} is not a path")
    if source == STANDARD_INPUT:
        if os.isatty(0):
            raise InputError(f"{source}: standard input is a terminal; pipe a video into it")
        return Found([("/dev/stdin", "stdin")], True)
    if os.path.isdir(source):
        below = _walk(source, "", {os.path.realpath(out)} - {os.path.realpath(source)})
        if not below:
            raise InputError(f"{source}: holds no video and no folder of images")
        own = os.path.basename(os.path.abspath(source))
        return Found([(path, name or own) for path, name in below], below == [(source, "")])
    if has_suffix("_" + source, LIST_SUFFIXES):
        return Found([(path, _without_suffix(path, name)) for path, name in read_list(source, root)], False)
    return Found([(source, _stem(os.path.basename(source)))], True)


def _without_suffix(path: str, name: str) -> str:
    folder, last = os.path.split(name)
    is_file = has_suffix("_" + last, VIDEO_SUFFIXES) or stack_format(path)
    return os.path.join(folder, _stem(last)) if is_file else name


def _stem(name: str) -> str:
    stem = os.path.splitext(name)[0]
    return stem if stem.strip(".") else "clip"


def _walk(folder: str, name: str, visited: set[str]) -> list[tuple[str, str]]:
    """`visited` holds the folders above, against loops of links, and the output."""
    real = os.path.realpath(folder)
    if real in visited:
        return []
    try:
        with os.scandir(folder) as scan:
            entries = sorted((entry.name, entry.is_dir()) for entry in scan if not entry.name.startswith("."))
    except OSError as error:
        if not name:
            raise unreadable(folder, error) from None
        return [(folder, name)]  # it fails as a clip, and so is reported
    if ("img1", True) in entries and is_mot_sequence(Path(folder)):
        return [(folder, name)]
    inside = os.path.join(folder, "")
    prefix = name and name + os.sep
    videos, below, images = [], [], 0
    stacks = stacks_among(folder, [entry for entry, is_folder in entries if not is_folder])
    for entry, is_folder in entries:
        if is_folder:
            below += _walk(inside + entry, prefix + entry, visited | {real})
        elif has_suffix(entry, VIDEO_SUFFIXES) or entry in stacks:
            videos.append((inside + entry, prefix + _stem(entry)))
        else:
            images += has_suffix(entry, IMAGE_SUFFIXES)
    others = len(videos) + len(below)
    if images > _MIN_IMAGE_RATIO * others and (images > 1 or not name):
        return [(folder, name)] if others <= 1 else [(folder, name), *videos, *below]
    return videos + below
