"""Telling images and videos from stray files by name, without importing anything heavy."""

from __future__ import annotations

import os
import re
from pathlib import Path

from ..errors import unreadable

IMAGE_SUFFIXES = frozenset(".jpg .jpeg .png .bmp .tif .tiff .webp .ppm .pgm .pnm .jp2".split())
VIDEO_SUFFIXES = frozenset(
    ".mp4 .m4v .mov .avi .mkv .webm .mpg .mpeg .ts .mts .m2ts .wmv .flv .3gp .ogv .gif .ivf .h264 .h265 .264 .hevc "
    ".y4m .mxf .vob .asf .dv".split()
)


def has_suffix(name: str, suffixes: frozenset[str]) -> bool:
    """Hidden files never count: macOS leaves a `._` twin beside each real one."""
    return not name.startswith(".") and os.path.splitext(name)[1].lower() in suffixes


def natural_key(name: str) -> tuple[list[str | int], str]:
    """Sorts `2.png` before `10.png`."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def images_in(folder: Path) -> list[Path]:
    try:
        with os.scandir(folder) as entries:
            names = [entry.name for entry in entries if has_suffix(entry.name, IMAGE_SUFFIXES) and entry.is_file()]
    except OSError as error:
        raise unreadable(folder, error) from None
    return [folder / name for name in sorted(_without_strays(names), key=natural_key)]


def _without_strays(names: list[str]) -> list[str]:
    """Among numbered frames, a `cover.jpg` or `Thumbnail.png` is not a frame."""
    numbered = [name for name in names if re.search(r"[0-9]", os.path.splitext(name)[0])]
    return numbered if len(numbered) >= max(2, 0.6 * len(names)) else names


def is_mot_sequence(folder: Path) -> bool:
    return os.path.isfile(folder / "seqinfo.ini") or (os.path.isdir(folder / "img1") and os.path.isdir(folder / "det"))
