"""Whether an output is still whole, told without decoding it."""

from __future__ import annotations

import os
import zipfile
from pathlib import Path

_PNG_END = b"IEND\xaeB`\x82"


def stored_bytes(paths: list[Path]) -> int:
    return sum(path.stat().st_size for path in _files(paths))


def is_whole(paths: list[Path], written_bytes: int) -> bool:
    """`written_bytes` is 0 for an output that was empty, or whose stamp is too old to say.

    An alignment or a picture that the user has edited may be smaller, so those are judged by how they end.
    """
    files = _files(paths)
    size = sum(path.stat().st_size for path in files)
    if size >= written_bytes > 0:
        return True
    if files and all(path.suffix in (".npz", ".png") for path in files):
        return all(zipfile.is_zipfile(path) if path.suffix == ".npz" else _is_whole_png(path) for path in files)
    return not written_bytes and (size > 0 or paths[0].suffix == ".txt")  # there may have been no boxes


def _files(paths: list[Path]) -> list[Path]:
    return [path for path in (paths[0].glob("[!.]*") if paths[0].is_dir() else paths) if path.is_file()]


def _is_whole_png(path: Path) -> bool:
    with open(path, "rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - len(_PNG_END)))
        return file.read() == _PNG_END
