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
from ..media.names import (
    IMAGE_SUFFIXES,
    VIDEO_SUFFIXES,
    has_suffix,
    is_mot_sequence,
    is_shard,
    stack_format,
    stacks_among,
)
from ..media.tables import Row, as_on_disk, read_rows
from . import stores
from .labels import split_in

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
_LABEL_COLUMN = re.compile(r"(label|class|category|action|activity|target|tag)s?([ _]?(name|id|idx|index))?", re.I)
_NO_LABEL = ("", "-1", "-1.0", "NA", "N/A", "#N/A", "nan", "NaN", "null")
_BETWEEN_CELLS = ' \t,;|"`*'
_TOTAL = re.compile(r"(grand |sub-?)?totals?:?", re.IGNORECASE)


class Listed(NamedTuple):
    """A clip or a shard."""

    path: str
    name: str  # of its folder, or of the shard, under the output
    label: str | None = None
    listed_in: str | None = None  # the list that names it, absolute


class Found(NamedTuple):
    clips: list[Listed]
    single: bool  # the input is itself one clip, not a tree or a list


def find_clips(source: str, out: str, root: str | None = None) -> Found:
    if not source or "\0" in source:
        raise InputError(f"{source!r} is not a path")
    if source == STANDARD_INPUT:
        if os.isatty(0):
            raise InputError(f"{source}: standard input is a terminal; pipe a video into it")
        return Found([Listed("/dev/stdin", "stdin")], True)
    if is_shard(source) or (stores.is_url(source) and _names_a_folder(source)):
        return Found(_shards_at(source), False)
    if os.path.isdir(source):
        above = {os.path.realpath(out)} - {os.path.realpath(source)}
        below = _walk(source, "", above) or _shards_below(source, above)  # beside videos, archives are no shards
        if not below:
            raise InputError(f"{source}: holds no video and no folder of images")
        own = os.path.basename(os.path.abspath(source))
        return Found([Listed(path, name or own) for path, name in below], below == [(source, "")])
    if is_list(source):
        return Found([entry._replace(name=_without_suffix(entry)) for entry in read_list(source, root)], False)
    return Found([Listed(source, _stem(os.path.basename(source)))], True)


def is_list(path: str) -> bool:
    return has_suffix("_" + path, LIST_SUFFIXES)


def _names_a_folder(url: str) -> bool:
    """A web page or a live stream is no folder, and is not followed."""
    scheme, _, rest = url.partition("://")
    return not re.match("http|rt|udp|tcp", scheme) and not os.path.splitext(rest.partition("/")[2])[1]


def _shards_at(source: str) -> list[Listed]:
    """Find a shard, a range of them, or those of a pattern or a folder in an object store."""
    source = source.removeprefix("file://")
    if not is_shard(source):
        folder = source.rstrip("/*")
        paths = stores.matching(f"{folder}/**" if stores.is_url(folder) else f"file://{folder}/**")
    elif "*" in source and stores.is_url(source):
        paths = stores.matching(source)
    else:
        paths = [source] if os.path.exists(source) else stores.expanded(source)
    paths = [path for path in paths if is_shard(path) and not os.path.basename(path).startswith(".")]
    if not paths:
        raise InputError(f"{source}: holds no shard")
    common = len(os.path.commonprefix(paths).rpartition("/")[0])
    return [Listed(path, os.path.basename(path) if len(paths) == 1 else path[common:].lstrip("/")) for path in paths]


def _shards_below(folder: str, skipped: set[str]) -> list[tuple[str, str]]:
    found = []
    for parent, folders, files in os.walk(folder):
        folders[:] = (each for each in folders if os.path.realpath(os.path.join(parent, each)) not in skipped)
        found += [os.path.join(parent, name) for name in files if is_shard(name) and not name.startswith(".")]
    return [(path, os.path.relpath(path, folder)) for path in sorted(found)]


def _without_suffix(entry: Listed) -> str:
    folder, last = os.path.split(entry.name)
    is_file = has_suffix("_" + last, VIDEO_SUFFIXES) or stack_format(entry.path)
    return os.path.join(folder, _stem(last)) if is_file else entry.name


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


def read_list(path: str, root: str | None = None) -> list[Listed]:
    """Return each entry, with its name as it is written, or below the entries' common folder.

    The column of the paths, and the folder that they start from, are those under which most of them exist.
    """
    rows = read_rows(path, lambda cells: (len(cells) > 1) * (1 + any(map(_is_video, cells))))
    top = rows[:_PROBED_LINES]
    rows = [row for row in rows if not re.match(r"#( |#|$)", row.text)]
    readings: Callable[[Row], list[str]] = _possible_paths
    if header := next((row for row in rows[:_PROBED_LINES] if "youtube_id" in _names_in(row)), None):
        readings = partial(_kinetics_paths, _names_in(header))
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
    first = entries[0][0]
    header = next((row for row in top[::-1] if _is_header(row, first)), None)
    labels, whole_path = (_label(row, entry, header) for row, entry in entries), os.path.abspath(path)
    return [Listed(*each, whole_path) for each in zip(paths, map(os.path.normpath, listed), labels, strict=True)]


def _names_in(header: Row) -> list[str]:
    return ["_".join(cell.strip("#`* ").lower().split()) for cell in header.cells if cell != "#"]


def _is_header(row: Row, first: Row) -> bool:
    """Tell a header from a title above the `first` entry, which may well hold a word such as "videos"."""
    names = _names_in(row)
    has_paths = any(_COLUMN_NAME.fullmatch(name) or name == "youtube_id" for name in names)
    is_worded = " ".join(row.cells) == row.text and not _COLUMN_NAME.fullmatch(names[0] if names else "")
    is_labelled = any(map(_LABEL_COLUMN.fullmatch, names))
    return row.line < first.line and len(names) > 1 and (has_paths + is_labelled > is_worded)


def _label(row: Row, entry: str, header: Row | None) -> str | None:
    """Return the cell under a header such as `label`. With no header, it is all else in the row, or its last number."""
    if header is not None:
        names, cells = _names_in(header), row.cells
        if entry not in cells and len(cells) > len(names):  # spaces part the cells, and the path has some
            cells = row.text.replace(entry, "_").split()
        named = [cell for name, cell in zip(names, cells, strict=False) if _LABEL_COLUMN.fullmatch(name)]
        return _plain_label(named[0]) if named else None
    before, is_written_out, after = _BULLET.sub("", row.text).partition(entry)
    parts = (part.strip(_BETWEEN_CELLS) for part in (before, after) if is_written_out)
    rest = " ".join(part for part in parts if part)
    others = [cell for cell in row.cells if cell and entry not in cell and not split_in(cell)]
    if before and after and len(others) == 2 and others[0].isdecimal():  # the row's number
        return _plain_label(others[1])
    if counted := re.fullmatch(r"[0-9]+[\s,;|]+([0-9]+)", rest):  # the frames of a folder come before its label
        return _plain_label(counted[1])
    if entry in row.cells and len(others) == 1:
        return _plain_label(others[0])
    is_one_cell = rest in row.cells or not re.search(r"[\t,;|\]]", rest)
    return _plain_label(rest) if is_one_cell and not split_in(rest) else None


def _plain_label(text: str) -> str | None:
    """A spreadsheet may write the label 3 as 3.0 or 03."""
    text = " ".join(text.strip("`* ").split())
    if whole := re.fullmatch(r"0{0,3}([0-9]{1,5})([.,]0+)?", text):
        return whole[1]
    return None if text in _NO_LABEL else text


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
    base, column = max(product(roots, columns), key=lambda choice: score(*choice))
    if base not in roots[3:] or not split_in(os.path.basename(base)):
        return base, column
    # The clips of `train/` and `val/` may have the same names, and `val.txt` goes with `val/`.
    splits = {each: split for each in roots[3:] if (split := split_in(os.path.basename(each)))}
    alike = [each for each in splits if score(each, column) == score(base, column)]
    named = [each for each in alike if splits[each] in os.path.basename(path).lower()]
    if score(base, column)[0] and len(set(map(os.path.realpath, named or alike))) > 1:
        raise InputError(f"{path}: its paths exist below both {alike[0]} and {alike[1]}; choose one with --root")
    return (named or alike)[0], column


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
    if any(map(_TOTAL.fullmatch, (entry, row.cells[0]))) and not _is_video(entry) and not _exists(entry, base):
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
