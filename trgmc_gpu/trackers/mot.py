"""MOTChallenge files: `frame, id, left, top, width, height` and up to four more columns, counted from 1."""

from __future__ import annotations

import csv
import math
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..alignment import Alignment
from ..errors import InputError
from ..features.ignore import FrameBoxes
from ..runtime.files import PathLike, is_totals_row, read_text, without_fences

_FILLERS = (1.0, -1.0, -1.0, -1.0)  # confidence, and the three columns that only 3D tracking uses
_MIN_COLUMNS = 6  # the frame, the id and the box
_MAX_COLUMNS = _MIN_COLUMNS + len(_FILLERS)
_MAX_MAGNITUDE = 1e12  # of those six; frames and ids must fit an integer
_MAX_CSV_LINE = 10_000  # characters; the csv module raises on a very long field
_LOOKALIKES = str.maketrans("\u2212\udca0", "- ", "\u200b")  # the second is a code page's no-break space
_EITHER_WAY = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # its mark may part decimals or thousands
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}(?:([., '])[0-9]{3})(?:\1[0-9]{3})*(?!\1)(?:[.,][0-9]+)?")


class Tracks(NamedTuple):
    path: PathLike
    frames: np.ndarray  # [N] from 0
    ids: np.ndarray  # [N]
    boxes: np.ndarray  # [N, 4] x1, y1, x2, y2 from 0
    rest: np.ndarray  # [N, up to 4]

    def by_frame(self) -> FrameBoxes:
        order = np.argsort(self.frames, kind="stable")
        frames, starts = np.unique(self.frames[order], return_index=True)
        return FrameBoxes(zip(frames.tolist(), np.split(self.boxes[order], starts[1:]), strict=False))

    def check_length(self, frames: int) -> None:
        if self.frames.max(initial=0) >= frames:
            raise InputError(f"{self.path}: has boxes in frame {self.frames.max() + 1}, but the clip ends at {frames}")

    def within(self, alignment: Alignment) -> Tracks:
        """The boxes of the frames that it holds."""
        kept = np.isin(self.frames, alignment.frames.numpy())
        return Tracks(self.path, self.frames[kept], self.ids[kept], self.boxes[kept], self.rest[kept])

    def rows(self, alignment: Alignment) -> np.ndarray:  # [N]
        """Each box's row in an alignment that holds its frame."""
        return np.searchsorted(alignment.frames.numpy(), self.frames)

    def common_text(self, alignment: Alignment) -> str:
        """The same file, with each box in the common coordinates of its frame's segment."""
        boxes = alignment.boxes_to_common(self.boxes, self.rows(alignment)).numpy()
        top_left, bottom_right = np.split(boxes, 2, axis=1)
        table = np.c_[top_left + 1, bottom_right - top_left, self.rest].round(3)
        rows = zip((self.frames + 1).tolist(), self.ids.tolist(), table.tolist(), strict=True)
        return "".join(f"{frame},{track}," + ",".join(f"{n:.10g}" for n in row) + "\n" for frame, track, row in rows)


def read_tracks(path: PathLike) -> Tracks:
    text = without_fences(read_text(path, any_code_page=True))  # a code page can only be in titles and comments
    lines: dict[int, list[str]] = {}
    titles = 0
    for number, line in enumerate(unicodedata.normalize("NFKC", text).translate(_LOOKALIKES).split("\n"), 1):
        cells = _cells(line)
        if not cells or cells[0].startswith("#") or (lines and is_totals_row(cells[0])):
            continue
        if not lines and not re.match(r"[-+']?[0-9.][0-9., ]*(e[-+]?\d+)?$", cells[0], re.IGNORECASE):
            titles += 1
            continue
        lines[number] = cells
    decimal = _decimal_mark(cell for cells in lines.values() for cell in cells)
    rows = [_numbers(cells, decimal, f"{path}: line {number}") for number, cells in lines.items()]
    if titles and not rows:
        raise InputError(f"{path}: no row of the form frame, id, left, top, width, height")
    columns = max(map(len, rows), default=_MIN_COLUMNS)
    padded = [[*row, *_FILLERS[len(row) - _MIN_COLUMNS : columns - _MIN_COLUMNS]] for row in rows]
    table = np.array(padded).reshape(-1, columns)
    labels, top_left, extent, rest = np.split(table, [2, 4, _MIN_COLUMNS], axis=1)
    frames, ids = labels.astype(np.int64).T
    top_left = top_left - 1  # the file counts from 1
    return Tracks(path, frames - 1, ids, np.c_[top_left, top_left + extent], rest)


def _cells(line: str) -> list[str]:
    delimiter = next((mark for mark in ";\t|," if line.count(mark) >= _MIN_COLUMNS - 1), None)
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
            raise ValueError(f"the comma in {cell!r} may part decimals or thousands; save the numbers with a point")
        grouped = None if grouped[1] == (decimal or ".") else grouped
    digits = cell.replace(grouped[1], "") if grouped else cell
    return float(digits.replace(",", "."))


def _numbers(cells: list[str], decimal: str | None, where: str) -> list[float]:
    if not _MIN_COLUMNS <= len(cells) <= _MAX_COLUMNS:
        raise InputError(f"{where} has {len(cells)} columns; a MOTChallenge row has {_MIN_COLUMNS} to {_MAX_COLUMNS}")
    try:
        values = [_number(cell, decimal) for cell in cells]
    except ValueError as error:
        raise InputError(f"{where}: {error}") from None
    if not all(math.isfinite(value) and abs(value) < _MAX_MAGNITUDE for value in values[:_MIN_COLUMNS]):
        raise InputError(f"{where}: the frame, the id and the box must be finite")
    frame, _id, _left, _top, width, height = values[:_MIN_COLUMNS]
    if frame < 1 or not frame.is_integer():
        raise InputError(f"{where}: frame {cells[0]}; MOTChallenge frames are whole numbers from 1")
    if min(width, height) < 0:
        raise InputError(f"{where}: a box has a negative width or height")
    return values


def detection_rows(frames: np.ndarray, boxes: np.ndarray, scores: np.ndarray) -> np.ndarray:  # [N], [N, 4] and [N]
    """The columns of a `det.txt`, in which a box has no identity."""
    unknown = np.full((len(frames), 3), -1)
    return np.c_[frames + 1, unknown[:, 0], boxes[:, :2] + 1, boxes[:, 2:] - boxes[:, :2], scores, unknown].round(2)
