"""List files as people save them: plain, UCF101 splits, CSV with any delimiter, and Kinetics annotations."""

from __future__ import annotations

import csv
import os
import re
from collections.abc import Iterator
from contextlib import suppress

from ..errors import InputError
from ..files import read_text
from ..video.names import VIDEO_SUFFIXES

LIST_SUFFIXES = frozenset((".txt", ".csv", ".tsv", ".lst", ".list"))
_PROBED_LINES = 40
_INVISIBLE = " \t\u00a0\u200b"


def read_list(path: str, root: str | None = None) -> list[tuple[str, str]]:
    """Each entry's path, and its name below the list: as it is written, or below the entries' common folder."""
    lines = [line.strip(_INVISIBLE) for line in read_text(path).split("\n")]
    lines = [line for line in lines if line.strip(',;"| \t') and not line.startswith(("# ", "##"))]
    readings = list(_kinetics(lines)) if lines and "youtube_id" in lines[0] else [_readings(line) for line in lines]
    base = root if root is not None else _find_root(path, readings[:_PROBED_LINES])
    entries: list[str] = []
    for options in readings:
        videos = [option for option in options if _is_video(option)]
        if len(videos) == 1:
            found: str | None = videos[0]
        else:
            found = next((o for o in videos or options if os.path.exists(os.path.join(base, o))), None)
        if found is None and videos:
            found = min(videos, key=len)
        if found is not None and not (found.startswith("#") and not os.path.exists(os.path.join(base, found))):
            entries.append(found)
        elif entries and not options[0].startswith("#"):  # before the first entry, it is a title or a header
            entries.append(options[-1])
    if not entries:
        raise InputError(f"{path}: not a video, and lists no video or folder of images")
    paths = [os.path.normpath(os.path.join(base, entry)) for entry in entries]
    if any(os.path.isabs(entry) or ".." in entry.split("/") for entry in entries):
        whole = [os.path.abspath(entry) for entry in paths]
        common = len(os.path.join(os.path.commonpath([os.path.dirname(entry) for entry in whole]), ""))
        entries = [entry[common:] for entry in whole]
    return list(zip(paths, map(os.path.normpath, entries), strict=True))


def _is_video(text: str) -> bool:
    return text[text.rfind(".") :].lower() in VIDEO_SUFFIXES


def _readings(line: str) -> list[str]:
    """What might be the path on this line: all of it, one of its cells, or what comes before its labels."""
    options = [line]
    for delimiter in ",;\t|":
        if delimiter in line:
            with suppress(csv.Error):
                options += next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    if " " in line:
        options.append(re.sub(r"(\s+-?[0-9.]+)+$", "", line))
        options += [match[1] for match in re.finditer(r"^(.+?\.\w{2,4})\s", line)]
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
            candidates += sorted(entry.path for entry in entries if entry.is_dir())[:50]

    def hits(base: str) -> int:
        return sum(
            any(os.path.exists(os.path.join(base, o)) for o in options if not o.isdigit()) for options in readings
        )

    return home if hits(home) > len(readings) / 2 else max(candidates, key=hits)
