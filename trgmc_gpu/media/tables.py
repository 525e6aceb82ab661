"""Tables of numbers, as people and spreadsheets save them."""

from __future__ import annotations

import csv
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from ..errors import InputError
from ..runtime.files import PathLike, is_totals_row, read_text, without_fences

_MAX_CSV_LINE = 10_000  # characters; the csv module raises on a very long field
_LOOKALIKES = str.maketrans("\u2212\udca0", "- ", "\u200b")  # the second is a code page's no-break space
_EITHER_WAY = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # its mark could be a decimal or a thousands separator
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}(?:([., '])[0-9]{3})(?:\1[0-9]{3})*(?!\1)(?:[.,][0-9]+)?")
_NUMBER = re.compile(r"[-+'(]?[0-9.][0-9.,' ]*(e[-+]?\d+)?[-)]?", re.IGNORECASE)


class Table(NamedTuple):
    titles: list[list[str]]  # the cells of each line above the first row, such as a header
    rows: dict[int, list[str]]  # by the number of their line
    decimal: str | None  # the mark, if any number shows it

    def numbers(self, cells: list[str], where: str) -> list[float]:
        try:
            return [_number(cell, self.decimal) for cell in cells]
        except ValueError as error:
            raise InputError(f"{where}: {error}") from None


def read_table(path: PathLike, columns: int) -> Table:
    """Of at least this many `columns`. Comments, empty lines and a row of totals are passed over."""
    text = without_fences(read_text(path, any_code_page=True))  # a code page can only be in titles and comments
    titles: list[list[str]] = []
    rows: dict[int, list[str]] = {}
    for number, line in enumerate(unicodedata.normalize("NFKC", text).translate(_LOOKALIKES).split("\n"), 1):
        cells = _cells(line, columns)
        if not cells or cells[0].startswith("#") or (rows and is_totals_row(cells[0])):
            continue
        if rows or is_number(cells[0]) or sum(map(is_number, cells)) >= columns:
            rows[number] = cells
        else:
            titles.append(cells)
    return Table(titles, rows, _decimal_mark(cell for cells in rows.values() for cell in cells))


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _cells(line: str, columns: int) -> list[str]:
    delimiter = next((mark for mark in ";\t|," if line.count(mark) >= columns - 1), None)
    if delimiter is None or len(line) > _MAX_CSV_LINE:
        cells = re.split(r"[,;\s]+", line.strip())
    else:
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    while cells and not cells[-1]:
        cells.pop()
    while cells and not cells[0]:
        cells.pop(0)
    return cells


def _decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark of the first number that can be read in only one way."""
    for cell in cells:
        match = re.search(r"([.,])[0-9]+$", cell)
        if match and cell.count(match[1]) == 1 and not _EITHER_WAY.fullmatch(cell):
            return match[1]
    return None


def _number(cell: str, decimal: str | None) -> float:
    """Spreadsheets may write a decimal comma, group thousands, and mark a negative as `(1)` or `1-`."""
    if len(cell) < 5 and cell.isdigit():  # most cells, so the patterns are spared
        return float(cell)
    cell = cell.lstrip("'")
    if negative := re.fullmatch(r"\(([0-9., ]+)\)|([0-9., ]+)-", cell):
        return -_number(negative[1] or negative[2], decimal)
    grouped = _GROUPED.fullmatch(cell)
    if grouped and _EITHER_WAY.fullmatch(cell):
        if decimal is None and grouped[1] == ",":
            raise ValueError(
                f"the comma in {cell!r} could be a decimal or a thousands separator; save the numbers with a point"
            )
        grouped = None if grouped[1] == (decimal or ".") else grouped
    digits = cell.replace(grouped[1], "") if grouped else cell
    return float(digits.replace(",", "."))
