"""Finding the clips that an input names: a file, a tree of folders, or a list."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError, unreadable
from ..media.names import IMAGE_SUFFIXES, VIDEO_SUFFIXES, has_suffix, is_mot_sequence, stack_format, stacks_among
from ..media.tables import Row, as_on_disk, read_rows

STANDARD_INPUT = "-"
# Images per other clip, for a folder to be a clip. A few posters among videos are none; a preview does not hide frames.
_MIN_IMAGE_RATIO = 2

LIST_SUFFIXES = frozenset((".txt", ".csv", ".tsv", ".lst", ".list", ".md"))
_PROBED_LINES = 40  # tried under each candidate root; a list may have a million
_PROBED_FOLDERS = 50  # candidate roots in each folder near the list, since each costs a look for every probed line
_BULLET = re.compile(r"^(?:[-*+\u2022]|[0-9]+[.)])\s+(?:\[[ xX]\]\s+)?")
_LINK = re.compile(r".*\]\(<?([^<>]+?)>?\)")  # Markdown's; the group is its target
_LABELS = re.compile(r"(?<=\.\w{3})\s.*|(\s+-?[0-9.]+)+$")  # what follows a file's name, or numbers at the end
_COLUMN_NAME = re.compile(r"#?\s*((video|clip|file|frame|folder|dir|directory|path|name|input|source)s?[ _]?)+", re.I)
_TOTAL = re.compile(r"(grand |sub-?)?totals?:?", re.IGNORECASE)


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
    """Return each entry's path, and its name: as it is written, or below the entries' common folder.

    The column of the paths, and the folder that they start from, are those under which most of them exist.
    """
    rows = read_rows(path, lambda cells: (len(cells) > 1) * (1 + any(map(_is_video, cells))))
    rows = [row for row in rows if not re.match(r"#( |#|$)", row.text)]
    readings: Callable[[Row], list[str]] = _possible_paths
    if header := next((row for row in rows[:_PROBED_LINES] if "youtube_id" in map(str.lower, row.cells)), None):
        readings = partial(_kinetics_paths, [cell.lower() for cell in header.cells])
        rows = [row for row in rows if row.line > header.line and row.cells != header.cells]
    base, column = _choose_column(path, root, list(map(readings, rows[:_PROBED_LINES])))
    entries = _without_headings([(row, (readings(row)[column:] or [row.text])[0]) for row in rows], base)
    if not entries:
        raise InputError(f"{path}: not a video, and lists no video or folder of images")
    listed = [_checked_entry(path, row, entry, base) for row, entry in entries]
    paths = [os.path.normpath(os.path.join(base, entry)) for entry in listed]
    if any(os.path.isabs(entry) or ".." in entry.split("/") for entry in listed):
        whole = [os.path.abspath(entry) for entry in paths]
        common = len(os.path.join(os.path.commonpath([os.path.dirname(entry) for entry in whole]), ""))
        listed = [entry[common:] for entry in whole]
    return list(zip(paths, map(os.path.normpath, listed), strict=True))


def _possible_paths(row: Row) -> list[str]:
    """Return the parts of a row that could be its path: all of it, what comes before its labels, and each cell."""
    text = _BULLET.sub("", row.text)
    parts = (part.strip('"`*') for part in (text, _LABELS.sub("", text), *row.cells))
    return [os.path.expanduser(_LINK.sub(r"\1", part)) for part in parts]


def _kinetics_paths(header: list[str], row: Row) -> list[str]:
    """Return the names that the usual downloaders give to a row's clip."""
    cells = dict(zip(header, row.cells, strict=False))
    video, label = cells.get("youtube_id", ""), cells.get("label", "")
    timed = video
    with suppress(KeyError, ValueError, OverflowError):
        timed += "".join(f"_{int(float(cells[time].replace(',', '.'))):06d}" for time in ("time_start", "time_end"))
    return [
        os.path.join(folder, f"{name}.mp4")
        for folder in ("", label, label.replace(" ", "_"))
        for name in (timed, video)
    ]


def _choose_column(path: str, root: str | None, rows: list[list[str]]) -> tuple[str, int]:
    """Return the root and the column. UCF101 keeps its lists in a folder beside that of the videos."""
    home = os.path.dirname(path)
    roots = [home, "", os.path.join(home, os.pardir)]
    for parent in (home or os.curdir, roots[-1]):
        with suppress(OSError), os.scandir(parent) as entries:
            roots += sorted(entry.path for entry in entries if entry.is_dir())[:_PROBED_FOLDERS]

    def score(base: str, column: int) -> tuple[int, int, int, int]:
        """A class's folder exists too, but is listed many times, and has a shorter name than its clips."""
        cells = {row[column] for row in rows if column < len(row) and row[column]}
        found = [cell for cell in cells if _exists(cell, base) and not cell.isdigit()]
        return len(found), sum(map(len, found)), sum(map(_is_video, cells)), -len(re.findall("[,;|\t]", "".join(cells)))

    columns = range(max(map(len, rows), default=1))
    if root is not None or max(score(home, column)[0] for column in columns) > len(rows) / 2:
        roots = [home if root is None else root]
    return max(product(roots, columns), key=lambda choice: score(*choice))


def _without_headings(entries: list[tuple[Row, str]], base: str) -> list[tuple[Row, str]]:
    """Drop comments, a title and a header. Anything else is kept, so that a missing folder is reported."""
    entries = [(row, entry) for row, entry in entries if entry and (entry[0] != "#" or _exists(entry, base))]
    first = next((n for n, (_, entry) in enumerate(entries) if _is_video(entry) or _exists(entry, base)), len(entries))

    def is_heading(row: Row, entry: str) -> bool:
        if _COLUMN_NAME.fullmatch(entry) or first == len(entries):
            return "/" not in entry
        model, listed = entries[first]
        has_fewer_cells = model.text != listed and row.text == entry and "/" not in entry
        is_worded = row.text != entry or " " in entry
        return has_fewer_cells or (_is_video(listed) and is_worded and not re.search(r"/|\W[0-9]+$", row.text))

    headings = {row.text for row, entry in entries[:first] if is_heading(row, entry)}
    return [(row, entry) for row, entry in entries if row.text not in headings]


def _checked_entry(path: str, row: Row, entry: str, base: str) -> str:
    if _TOTAL.fullmatch(entry) and not _exists(entry, base):
        raise InputError(f"{path}: line {row.line} is a row of totals; remove it")
    if (spelt := _spelt(entry, base)) is None:
        raise InputError(f"{path}: line {row.line} is not UTF-8 text, and its path is in doubt; save it as UTF-8")
    return spelt


def _spelt(entry: str, base: str) -> str | None:
    """Windows' separators become ours. In Shift JIS, that byte can also be half of a letter."""
    return as_on_disk(entry.replace("\\", "/"), base) or as_on_disk(entry, base)


def _exists(entry: str, base: str) -> bool:
    return (spelt := _spelt(entry, base)) is not None and os.path.exists(os.path.join(base, spelt))


def _is_video(text: str) -> bool:
    return text[text.rfind(".") :].lower() in VIDEO_SUFFIXES
