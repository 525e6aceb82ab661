"""Reading text and tables as people and spreadsheets save them. Nothing here imports torch."""

import csv
import json
import math
import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from encodings.aliases import aliases
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError, unreadable
from ..runtime.files import PathLike

_MAX_TEXT_BYTES = 1 << 30  # a text is read whole, so a video given in its place must not fill the memory
_CODE_PAGES = {codec for codec in aliases.values() if re.match("cp[48]..$|cp9|cp125|gbk|mac_roman", codec)}
_SEPARATORS = {"\t": 2, ";": 2, "|": 2, ",": 2, " ": 1}  # and their weights; titles and names hold spaces too
_SAMPLED_ROWS = 200  # that choose the separator
_PADDING = " \t\n\u00a0\u200b"
_NO_CONTENT = re.compile(r"[\W_]*|(```|~~~).*")  # an empty row, a ruled line, or one of Markdown's fences
_NUMBER = re.compile(r"[-+\u2212']?\.?[0-9][0-9.,' \u00a0\u202f]*(e[-+]?\d+)?", re.IGNORECASE)
_EITHER_WAY = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # its mark could be a decimal or a thousands separator
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}(?:([., '])[0-9]{3})(?:\1[0-9]{3})*(?!\1)(?:[.,][0-9]+)?")
_NOT_IN_A_NAME = re.compile(r"[(\[].*[)\]]|[\W_]")  # a unit, as in "X (m)", and whatever parts two words


def read_text(path: PathLike) -> str:
    """Read UTF-8, UTF-16 or UTF-32. The bytes of a legacy code page become surrogates, as in Python's file names."""
    try:
        if os.path.getsize(path) > _MAX_TEXT_BYTES:
            raise InputError(f"{path}: over 1 GB, too large to be the text file that was expected")
        data = Path(path).read_bytes()
        text = data.decode(json.detect_encoding(data), "surrogateescape")
    except OSError as error:
        raise unreadable(path, error) from None
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: not a text file, or damaged ({error.reason}); save it as UTF-8") from None
    if "\0" in text:
        raise InputError(f"{path}: not a text file")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def as_on_disk(name: str, folder: PathLike) -> str | None:
    """Spell a path from a text as it exists below `folder`. Return None if its code page leaves that in doubt."""
    if name.isascii() or os.path.exists(os.path.join(folder, name)):
        return name
    spellings, is_legacy = {name}, re.search("[\udc80-\udcff]", name)
    if is_legacy:
        spellings = {name.encode(errors="surrogateescape").decode(codec, "replace") for codec in _CODE_PAGES}
    forms = {unicodedata.normalize(form, each) for each in spellings for form in ("NFD", "NFC")}  # macOS stores NFD
    found = {unicodedata.normalize("NFC", each): each for each in forms if os.path.exists(os.path.join(folder, each))}
    return found.popitem()[1] if len(found) == 1 else None if is_legacy else name


class Row(NamedTuple):
    line: int  # on which it starts
    text: str
    cells: list[str]


def read_rows(path: PathLike, score: Callable[[list[str]], int]) -> list[Row]:
    """Read the rows that hold anything, split at the separator under which their cells get the best `score`."""
    lines = [line.strip(_PADDING.replace("\t", "")) + "\n" for line in read_text(path).split("\n")]

    def total(separator: str) -> int:
        sample = islice(_rows(path, lines, separator, strict=False), _SAMPLED_ROWS)
        return _SEPARATORS[separator] * sum(score(row.cells) for row in sample)

    return list(_rows(path, lines, max(_SEPARATORS, key=total), strict=True))


def _rows(path: PathLike, lines: list[str], separator: str, *, strict: bool) -> Iterator[Row]:
    reader, start = csv.reader(lines, delimiter=separator, skipinitialspace=True), 0
    try:
        for cells in reader:
            own = lines[start : reader.line_num]
            if strict and len(own) > 1:  # a quote that is never closed would swallow the next rows
                next(csv.reader(own, delimiter=separator, skipinitialspace=True, strict=True))
            if not _NO_CONTENT.fullmatch(text := "".join(own).strip(_PADDING)):
                yield Row(start + 1, text, [cell.strip(_PADDING + "`*") for cell in cells])
            start = reader.line_num
    except csv.Error as error:
        if strict:
            raise InputError(f"{path}: line {start + 1}: a quote is not closed, or a cell is huge ({error})") from None


class Table(NamedTuple):
    """The columns of a file that hold numbers."""

    path: PathLike
    names: list[str]  # of the columns, as letters and digits; empty where the header gives none
    rows: dict[int, list[float]]  # by line; a row may lack its last numbers

    def has(self, roles: dict[str, str]) -> bool:
        return all(any(re.fullmatch(each, name, re.IGNORECASE) for name in self.names) for each in roles.values())

    def columns(self, roles: dict[str, str]) -> list[int]:
        """Find the column of each role by a pattern for its name. A role that is not named keeps its usual place."""
        named: dict[str, int] = {}
        for role, pattern in roles.items():
            found = (n for n, name in enumerate(self.names) if re.fullmatch(pattern, name, re.IGNORECASE))
            if (column := next((n for n in found if n not in named.values()), None)) is not None:
                named[role] = column
        for place, role in enumerate(roles):
            if role not in named and (place in named.values() or len(self.names) <= place):
                raise InputError(f"{self.path}: has no column for {role}; name the columns {', '.join(roles)}")
        return [named.get(role, place) for place, role in enumerate(roles)]


def read_table(path: PathLike, width: int) -> Table:
    """Read rows of at least `width` numbers. Titles, comments, columns of text and pandas' index are passed over."""
    rows = read_rows(path, lambda cells: _count_numbers(cells) >= width)
    has_names = not any(_NUMBER.fullmatch(row.cells[0]) for row in rows)
    data = [row for row in rows if not _is_comment(path, row, width, has_names)]
    first = next((row.line for row in data if _count_numbers(row.cells) > 2 and not _counts_up(row.cells)), math.inf)
    if data and first == math.inf:
        raise InputError(
            f"{path}: has no row of {width} numbers; line {data[-1].line} has {_count_numbers(data[-1].cells)}"
        )
    header = next((row.cells for row in rows[::-1] if row.line < first and len(row.cells) >= width), [])
    data = [row for row in data if row.line >= first and row.cells != header]
    columns = sorted({n for row in data[:_SAMPLED_ROWS] for n, cell in enumerate(row.cells) if _NUMBER.fullmatch(cell)})
    if data and header[:1] == ["#"] and len(header) > len(data[0].cells):  # a comment's sign, and no column's name
        header = header[1:]
    if len(columns) > width and header[columns[0] : columns[0] + 1] in ([""], ["Unnamed: 0"]):
        del columns[0]
    decimal = _decimal_mark(cell for row in data for cell in row.cells)
    names = [_NOT_IN_A_NAME.sub("", header[column]) if column < len(header) else "" for column in columns]
    return Table(path, names, {row.line: _numbers(path, row, columns, width, decimal) for row in data})


def _count_numbers(cells: list[str]) -> int:
    return sum(_NUMBER.fullmatch(cell) is not None for cell in cells)


def _counts_up(cells: list[str]) -> bool:
    """Tell whether this is the header that pandas gives to columns without names."""
    return [cell for cell in cells if cell] == [str(number) for number in range(len(cells) - (not cells[0]))]


def _is_comment(path: PathLike, row: Row, width: int, has_names: bool) -> bool:
    """Where rows begin with a name, `#2 cone` is one, and `# cone` starts a comment."""
    if not re.match(r"#\S", row.cells[0]) or not has_names or _count_numbers(row.cells) < width:
        return row.cells[0].startswith("#")
    if not row.cells[0][1].isdigit():
        raise InputError(f"{path}: line {row.line} could be a comment or a name; put a space after the #, or remove it")
    return False


def _numbers(path: PathLike, row: Row, columns: list[int], width: int, decimal: str | None) -> list[float]:
    cells = [row.cells[column] for column in columns if column < len(row.cells)]
    while len(cells) > width and not cells[-1]:
        cells.pop()
    try:
        if len(cells) < width:
            raise ValueError(f"it has {len(cells)} numbers, where {width} are needed")
        return [_number(cell, decimal) for cell in cells]
    except ValueError as error:
        raise InputError(f"{path}: line {row.line}: {error}") from None


def _decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the mark of the first number that can be read in only one way."""
    for cell in filter(_NUMBER.fullmatch, cells):
        match = re.search(r"([.,])[0-9]+$", cell)
        if match and cell.count(match[1]) == 1 and not _EITHER_WAY.fullmatch(cell):
            return match[1]
    return None


def _number(cell: str, decimal: str | None) -> float:
    """Spreadsheets may write a decimal comma, and group the thousands."""
    if len(cell) < 5 and cell.isdecimal():  # most cells, so the patterns are spared
        return float(cell)
    cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").lstrip("'")
    grouped = _GROUPED.fullmatch(cell)
    if grouped and _EITHER_WAY.fullmatch(cell):
        if decimal is None and grouped[1] == ",":
            raise ValueError(f"the comma in {cell!r} could part decimals or thousands; save the numbers with a point")
        grouped = None if grouped[1] == (decimal or ".") else grouped
    return float((cell.replace(grouped[1], "") if grouped else cell).replace(",", "."))
