"""MOTChallenge files: `frame, id, left, top, width, height` and up to four more columns, counted from 1."""

from __future__ import annotations

import csv
import math
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from ..alignment import Alignment
from ..errors import InputError
from ..files import PathLike, read_text
from ..pipeline.ignore import FrameBoxes

_FILLERS = (1.0, -1.0, -1.0, -1.0)  # confidence, and the three columns that only 3D tracking uses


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

    def common_text(self, alignment: Alignment) -> str:
        """The same file, with each box in the common coordinates of its frame's segment."""
        boxes = alignment.boxes_to_common(self.boxes, self.frames).numpy()
        table = np.c_[boxes[:, :2] + 1, boxes[:, 2:] - boxes[:, :2], self.rest].round(3)
        rows = zip((self.frames + 1).tolist(), self.ids.tolist(), table.tolist(), strict=True)
        return "".join(f"{frame},{track}," + ",".join(f"{n:.10g}" for n in row) + "\n" for frame, track, row in rows)


def read_tracks(path: PathLike) -> Tracks:
    rows: list[list[float]] = []
    titles = 0
    for number, line in enumerate(unicodedata.normalize("NFKC", read_text(path)).split("\n"), 1):
        cells = _cells(line.replace("\u2212", "-").replace("\u200b", ""))
        if not cells or cells[0].startswith("#"):
            continue
        if not rows and not re.match(r"[-+']?[0-9.]+(e[-+]?\d+)?$", cells[0], re.IGNORECASE):
            titles += 1
            continue
        rows.append(_numbers(cells, f"{path}: line {number}"))
    if titles and not rows:
        raise InputError(f"{path}: no row of the form frame, id, left, top, width, height")
    columns = max(map(len, rows), default=6)
    table = np.array([[*row, *_FILLERS[len(row) - 6 : columns - 6]] for row in rows]).reshape(-1, columns)
    corner = table[:, 2:4] - 1
    frames, ids = table[:, :2].astype(np.int64).T
    return Tracks(path, frames - 1, ids, np.c_[corner, corner + table[:, 4:6]], table[:, 6:])


def _cells(line: str) -> list[str]:
    """Spreadsheets that part cells with semicolons or tabs may write a decimal comma."""
    delimiter = next((mark for mark in ";\t|," if line.count(mark) >= 5), None)
    if delimiter is None or len(line) > 10_000:
        cells = re.split(r"[,;\s]+", line.strip())
    else:
        cells = [
            cell.strip().replace(",", ".")
            for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ]
    while cells and not cells[-1]:
        cells.pop()
    while cells and not cells[0]:
        cells.pop(0)
    return cells


def _numbers(cells: list[str], where: str) -> list[float]:
    if not 6 <= len(cells) <= 10:
        raise InputError(f"{where} has {len(cells)} columns; a MOTChallenge row has 6 to 10")
    try:
        values = [float(cell.lstrip("'")) for cell in cells]
    except ValueError as error:
        raise InputError(f"{where}: {error}") from None
    if not all(math.isfinite(value) and abs(value) < 1e12 for value in values[:6]):
        raise InputError(f"{where}: the frame, the id and the box must be finite")
    if values[0] < 1 or not values[0].is_integer():
        raise InputError(f"{where}: frame {cells[0]}; MOTChallenge frames are whole numbers from 1")
    if min(values[4:6]) < 0:
        raise InputError(f"{where}: a box has a negative width or height")
    return values
