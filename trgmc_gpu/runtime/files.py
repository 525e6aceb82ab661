"""Reading text as people save it, and writing files that are whole or absent."""

from __future__ import annotations

import codecs
import errno
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import DiskFullError, FileAccessError, InputError, TrgmcError, unreadable

PathLike = str | os.PathLike[str]
PARTIAL = ".partial-"  # begins the name of a file that is still being written
_MAX_TEXT_BYTES = 1 << 30  # a text is read whole, so a video given in its place must not fill the memory
_FENCE = re.compile(r"^[ \t]*(?:`{3,}|~{3,})[ \t]*[\w+-]*[ \t]*$", re.MULTILINE)
_TOTALS = re.compile(
    r"\W*(?:(?:grand |sub-?)?totals?|sum|summe|gesamt|average|mean|count|合计|合計)\b(?![./\\-])", re.I
)
# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Windows' code pages, then those of DOS and the classic Mac.
_CODE_PAGES = (*(f"cp{number}" for number in (*range(1250, 1259), 874, 932, 936, 949, 950, 437, 850, 866)), "mac_roman")


def read_text(path: PathLike, *, any_code_page: bool = False) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, with `\\n` for every kind of line end.

    With `any_code_page`, bytes that are not UTF-8 are kept as surrogates, for a caller that may not need them.
    """
    try:
        if os.path.getsize(path) > _MAX_TEXT_BYTES:
            raise InputError(f"{path}: over 1 GB, too large to be the text file that was expected")
        data = Path(path).read_bytes()
    except OSError as error:
        raise unreadable(path, error) from None
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding, "surrogateescape" if any_code_page and encoding == "utf-8" else "strict")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line} is not {encoding.upper()} text; save the file as UTF-8") from None
    if "\0" in text:
        raise InputError(f"{path}: not a text file")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def without_fences(text: str) -> str:
    """The text with the lines of Markdown's code fences emptied, which keeps the line numbers."""
    return _FENCE.sub("", text)


def is_totals_row(line: str) -> bool:
    """Whether it begins as the row that a spreadsheet adds below a table."""
    return _TOTALS.match(line) is not None


def is_undecoded(text: str) -> bool:
    """Whether `read_text` has left bytes of a code page in it."""
    return re.search("[\udc80-\udcff]", text) is not None


def code_page_readings(text: str) -> list[str]:
    """The text itself and, if it is undecoded, what it says in each common code page."""
    readings = [text]
    for code_page in _CODE_PAGES if is_undecoded(text) else ():
        with suppress(UnicodeDecodeError):
            readings.append(text.encode(errors="surrogateescape").decode(code_page))
    return list(dict.fromkeys(readings))


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turn the system's refusals inside the block into errors that name `path`."""
    try:
        yield
    except TrgmcError:
        raise
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise DiskFullError(f"{path}: the disk is full; free some space and run again") from None
        raise FileAccessError(f"{path}: cannot be written: {error.strerror or error}") from None


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Give a temporary path for a file or folder, which becomes `path` if the block succeeds."""
    path = Path(path)
    temporary = path.with_name(f"{PARTIAL}{secrets.token_hex(4)}{path.suffix}")
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield temporary
            if temporary.is_dir() and path.is_dir():
                shutil.rmtree(path)
            os.replace(temporary, path)
    finally:
        remove(temporary)


def remove(path: Path) -> None:
    """Delete a file or folder of our own, if it is there."""
    with suppress(OSError):
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink()


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="replace", newline="\n")
