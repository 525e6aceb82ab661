"""Finding the clips that an input names: a file, a tree of folders, or a list.

A *reading* of a line is a part of it that might be the path. File names and the files that exist decide among them.
"""

from __future__ import annotations

import csv
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError, unreadable
from ..media.names import IMAGE_SUFFIXES, VIDEO_SUFFIXES, has_suffix, is_mot_sequence, stack_format, stacks_among
from ..runtime.files import code_page_readings, is_totals_row, is_undecoded, read_text, without_fences

STANDARD_INPUT = "-"
# Images per other clip, for a folder to be a clip. A few posters among videos are none; a preview does not hide frames.
_MIN_IMAGE_RATIO = 2

LIST_SUFFIXES = frozenset((".txt", ".csv", ".tsv", ".lst", ".list", ".md"))
_PROBED_LINES = 40  # tried under each candidate root; a list may have a million
_PROBED_FOLDERS = 50  # candidate roots in each folder near the list, since each costs a look for every probed line
_INVISIBLE = " \t\u00a0\u200b"
# A whole cell in quotes, whichever the delimiter. It may span lines.
_QUOTED = re.compile(r'(?<![^\n,;\t| ])"(?:[^"]|"")*+"(?= *(?:[\n,;\t|]|\Z))')
_RULE = re.compile(r"[-=_*:+,;\"| \t]*")  # an empty row, or a line drawn across a table
_BULLET = re.compile(r"(?:[-*+\u2022]|[0-9]+[.)])\s+(?:\[[ xX]\]\s+)?")
_MARKED_UP = re.compile(r"`([^`]+)`|\*\*(.+?)\*\*|\]\(<?([^<>]+?)>?\)(?!\S)")  # code, bold, a link's target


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


def read_list(path: str, root: str | None = None) -> list[tuple[str, str]]:
    """Each entry's path, and its name below the list: as it is written, or below the entries' common folder."""
    rows = dict(_rows(read_text(path, any_code_page=True)))
    lines = list(rows.values())
    if lines and "youtube_id" in lines[0]:
        rows.pop(next(iter(rows)))
        readings = list(_kinetics(lines))
    else:
        readings = [_readings_in_any_code_page(line) for line in lines]
    base = root if root is not None else _find_root(path, readings[:_PROBED_LINES])
    entries: list[str] = []
    headers: set[str] = set()
    for (number, line), options in zip(rows.items(), readings, strict=False):
        entry = _entry(options, base)
        if entry is None and not entries:
            headers.add(line)
            continue
        if entry is None and (line in headers or line.startswith("#") or is_totals_row(line)):
            continue
        entry = entry or options[-1]  # it fails as a clip, and so is reported
        if is_undecoded(line) and not _is_certain(entry, options, base):
            raise InputError(f"{path}: line {number} is not UTF-8 text, and its path is in doubt; save it as UTF-8")
        entries.append(entry)
    if not entries:
        raise InputError(f"{path}: not a video, and lists no video or folder of images")
    paths = [os.path.normpath(os.path.join(base, entry)) for entry in entries]
    if any(os.path.isabs(entry) or ".." in entry.split("/") for entry in entries):
        whole = [os.path.abspath(entry) for entry in paths]
        common = len(os.path.join(os.path.commonpath([os.path.dirname(entry) for entry in whole]), ""))
        entries = [entry[common:] for entry in whole]
    return list(zip(paths, map(os.path.normpath, entries), strict=True))


def _rows(text: str) -> Iterator[tuple[int, str]]:
    """Each row that holds anything, on one line, with the number of the line on which it starts."""
    # `read_text` leaves no carriage return, so one can stand for a line break inside a cell.
    joined = _QUOTED.sub(lambda cell: cell[0].replace("\n", "\r"), without_fences(text))
    number = 1
    for row in joined.split("\n"):
        line = row.replace("\r", " ").strip(_INVISIBLE)
        if not _RULE.fullmatch(line) and not line.startswith(("# ", "##")):
            yield number, line
        number += 1 + row.count("\r")


def _entry(options: list[str], base: str) -> str | None:
    """The reading that names a clip, if any does."""
    videos = [option for option in options if _is_video(option)]
    found = videos[0] if len(videos) == 1 else next(_existing(videos or options, base), None)
    if found is None and videos:
        # A caption can end as a video's name does, while the path is that of a stack.
        found = next(filter(_is_image, _existing(options, base)), None) or min(videos, key=len)
    is_comment = found is not None and found.startswith("#") and not any(_existing([found], base))
    return None if is_comment else found


def _existing(options: list[str], base: str) -> Iterator[str]:
    return (option for option in options if os.path.exists(os.path.join(base, option)))


def _is_certain(entry: str, options: list[str], base: str) -> bool:
    """Whether a path is the same in every code page, or exists in only one of them."""
    rivals = [option for option in options if not option.isascii() and _is_video(option) == _is_video(entry)]
    return entry.isascii() or list(_existing(rivals, base)) == [entry]


def _readings_in_any_code_page(line: str) -> list[str]:
    """The readings of the bytes as they are come last, since the last names an entry that is missing."""
    texts = code_page_readings(line)
    if not line.isascii() and not is_undecoded(line):  # macOS stores an accent apart from its letter
        texts += [unicodedata.normalize(form, line) for form in ("NFC", "NFD")]
    readings = [option for text in reversed(texts) for option in _readings(text)]
    return list(dict.fromkeys(reversed(readings)))[::-1]


def _is_image(text: str) -> bool:
    return text[text.rfind(".") :].lower() in IMAGE_SUFFIXES


def _is_video(text: str) -> bool:
    return text[text.rfind(".") :].lower() in VIDEO_SUFFIXES


def _readings(line: str) -> list[str]:
    """What might be the path on this line: all of it, one of its cells, or what comes before its labels."""
    options = [line]
    if bullet := _BULLET.match(line):
        line = line[bullet.end() :]
        options.append(line)
    for delimiter in ",;\t|":
        if delimiter in line:
            with suppress(csv.Error):
                options += next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    if " " in line:
        options.append(re.sub(r"(\s+-?[0-9.]+)+$", "", line))
        options += [match[1] for match in re.finditer(r"^(.+?\.\w{2,4})\s", line)]
    options += [match[1] or match[2] or match[3] for match in _MARKED_UP.finditer(line)]
    cleaned = (option.strip(_INVISIBLE).strip('"').replace("\\", "/") for option in options)
    return [os.path.expanduser(option) for option in dict.fromkeys(cleaned) if option] or [line]


def _kinetics(lines: list[str]) -> Iterator[list[str]]:
    """The names that the usual downloaders give to a row's clip."""
    delimiter = max(",;\t", key=lines[0].count)
    for row in csv.DictReader(lines, delimiter=delimiter, skipinitialspace=True):
        video = (row.get("youtube_id") or "").strip()
        names = [f"{video}.mp4"]
        with suppress(KeyError, TypeError, ValueError, OverflowError):
            names.insert(0, f"{video}_{int(float(row['time_start'])):06d}_{int(float(row['time_end'])):06d}.mp4")
        label = (row.get("label") or "").strip()
        yield [
            os.path.join(folder, name)
            for folder in dict.fromkeys(("", label, label.replace(" ", "_")))
            for name in names
        ]


def _find_root(path: str, readings: list[list[str]]) -> str:
    """The folder under which most entries exist. UCF101 keeps its lists in a folder beside the videos'."""
    home = os.path.dirname(path)
    candidates = [home, "", os.path.join(home, os.pardir)]
    for parent in (home or os.curdir, candidates[-1]):
        with suppress(OSError), os.scandir(parent) as entries:
            candidates += sorted(entry.path for entry in entries if entry.is_dir())[:_PROBED_FOLDERS]

    def hits(base: str) -> int:
        paths = ([option for option in options if not option.isdigit()] for options in readings)  # less the labels
        return sum(next(_existing(options, base), None) is not None for options in paths)

    return home if hits(home) > len(readings) / 2 else max(candidates, key=hits)
