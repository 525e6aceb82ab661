"""A file of landmarks: rows of `frame, x, y, X, Y`, with frames and pixels counted from 0."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from ..alignment import Alignment
from ..errors import InputError
from ..geometry.ground_top import Ground, checked_landmarks
from ..media.tables import Table, is_number, read_table
from ..runtime.files import PathLike

_COLUMNS = ("frame", "x", "y", "X", "Y")
_UNIT = re.compile(r"\s*[(\[].*[)\]]$")  # as in "X (m)"


class LandmarkFile(NamedTuple):
    path: PathLike
    table: np.ndarray  # [N, 5] with the source's frame numbers
    names: list[str]  # as messages call each row

    def in_alignment(self, alignment: Alignment) -> tuple[np.ndarray, np.ndarray]:  # [N] and [N, 2]
        """Each landmark's row of the alignment, and its place on the ground."""
        frames = alignment.frames.numpy()
        if not (is_held := np.isin(self.table[:, 0], frames)).all():
            first = int(is_held.argmin())
            cause = f"is in frame {self.table[first, 0]:g}, but frames {frames[0]} to {frames[-1]} were aligned"
            raise InputError(f"{self.path}: {self.names[first]} {cause}")
        return np.searchsorted(frames, self.table[:, 0]), self.table[:, 3:]

    def ground(self, alignment: Alignment) -> Ground:
        """It warns of landmarks that do not fit."""
        rows, _ = self.in_alignment(alignment)
        try:
            ground = alignment._ground(np.c_[rows, self.table[:, 1:]])
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        ground._warn(self.names, f"{self.path}: ")
        return ground

    def residuals_text(self, ground: Ground) -> str:
        if len(self.table) == 4:
            return "Four landmarks always fit exactly; add two more to have them checked."
        residuals = ", ".join(f"{residual:.1f}" for residual in ground.residuals.tolist())
        return f"The landmarks' residuals, in pixels and in the file's order: {residuals}."


def read_landmarks(path: PathLike) -> LandmarkFile:
    """Other columns, such as a name for each, are passed over if they are text, or if a header names the five."""
    table = read_table(path, len(_COLUMNS))
    named, rows = _named_columns(table, path), []
    for line, cells in table.rows.items():
        if named is None:
            numbers = [cell for cell in cells if is_number(cell)]
        else:
            numbers = [cells[column] for column in named if column < len(cells)]
        if len(numbers) != len(_COLUMNS):
            raise InputError(f"{path}: line {line} has {len(numbers)} numbers, not the five of frame, x, y, X, Y")
        rows.append(table.numbers(numbers, f"{path}: line {line}"))
    try:
        landmarks = checked_landmarks(np.array(rows).reshape(-1, len(_COLUMNS)))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return LandmarkFile(path, landmarks, [f"the landmark on line {line}" for line in table.rows])


def _named_columns(table: Table, path: PathLike) -> list[int] | None:
    """Where a header puts the five columns. The pixels come before the place, since people write either in capitals."""
    for header in reversed(table.titles):
        names = [_UNIT.sub("", cell) for cell in header]
        places = {name: [n for n, each in enumerate(names) if each.lower() == name] for name in ("frame", "x", "y")}
        if list(map(len, places.values())) == [1, 2, 2]:
            (x, big_x), (y, big_y) = places["x"], places["y"]
            if names[x] < names[big_x] or names[y] < names[big_y]:  # a capital sorts first
                raise InputError(f"{path}: its header has X, Y before x, y; put the pixels first, and call them x, y")
            return [*places["frame"], x, y, big_x, big_y]
    return None
