"""On the ground: a file of landmarks, `frame, x, y, X, Y` counted from 0, and the tracks' places and speeds."""

import warnings
from typing import NamedTuple

import numpy as np

from ..alignment import Alignment
from ..errors import InputError, TrgmcWarning
from ..geometry.ground import Ground, checked_landmarks
from ..media.tables import read_table
from ..runtime.files import PathLike
from .files import MotTracks

_ROLES = {  # where both pairs are called x and y, in either case, the pixels come first
    "frame": "frame(id|no|num|number|index|idx)?",
    "x": "(pixel|px|image|img)?x(px|pixel)?|u|col|column",
    "y": "(pixel|px|image|img)?y(px|pixel)?|v|row",
    "X": "(world|ground|map)?x(m|world)?|lon|lng|long|longitude|east|easting",
    "Y": "(world|ground|map)?y(m|world)?|lat|latitude|north|northing",
}

_TRAJECTORY_COLUMNS = "frame,time,id,X,Y,speed,measured"
_SPEED_SECONDS = 0.5  # on each side; about a stride, over which a box's swaying with the legs cancels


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
    """Other columns are passed over if they are text, as a name for each is, or if a header names the five."""
    table = read_table(path, len(_ROLES))
    columns = table.columns(_ROLES) if table.rows else list(range(len(_ROLES)))
    if len(table.names) > len(_ROLES) and not (table.has(_ROLES) and all(table.names)):
        raise InputError(f"{path}: has {len(table.names)} columns of numbers; name the five of frame, x, y, X, Y")
    if table.rows and [table.names[column] for column in columns[1:]] == ["X", "Y", "x", "y"]:
        raise InputError(f"{path}: its header has X, Y before x, y; put the pixels first, and call them x, y")
    if short := [line for line, row in table.rows.items() if len(row) <= max(columns)]:
        raise InputError(f"{path}: line {short[0]} lacks one of frame, x, y, X, Y")
    try:
        landmarks = checked_landmarks([[row[column] for column in columns] for row in table.rows.values()])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return LandmarkFile(path, landmarks, [f"the landmark on line {line}" for line in table.rows])


def trajectories_text(tracks: MotTracks, alignment: Alignment, ground: Ground, row: int) -> str:
    """Of the boxes in that row's segment, by track and then by time."""
    tracks, segments = tracks.within(alignment), alignment.segments.numpy()
    is_covered = segments[tracks.rows(alignment)] == segments[row]
    if not is_covered.all():
        first, last = alignment.frames.numpy()[segments == segments[row]][[0, -1]]
        cause = (
            f"the landmarks hold only for frames {first} to {last}, so {(~is_covered).sum()} boxes have no trajectory"
        )
        warnings.warn(f"{tracks.path}: {cause}", TrgmcWarning, stacklevel=1)
    tracks = tracks.at(is_covered).in_order()
    rows, times = tracks.rows(alignment), alignment.times.numpy()[tracks.rows(alignment)]
    places = ground.to_world(tracks.feet, rows).numpy()
    # Where the frame cuts a box off, its lower edge is not at the feet.
    is_whole = tracks.boxes[:, 3] < alignment.size[1] - 1
    is_measured = alignment.measured.numpy()[rows] & is_whole & np.isfinite(places).all(1)
    speeds = _speeds(times, places, tracks.starts_path().cumsum(), is_measured)
    values = np.c_[places, speeds]
    cells = np.where(np.isfinite(values), np.char.mod("%.10g", values.round(_decimals(places))), "")
    columns = tracks.frames.astype(str), np.char.mod("%.6f", times), tracks.ids.astype(str), *cells.T
    return (
        "\n".join([_TRAJECTORY_COLUMNS, *map(",".join, zip(*columns, np.where(is_measured, "1", "0"), strict=True))])
        + "\n"
    )


def _decimals(places: np.ndarray) -> int:
    """Three, or more where the unit is large, as a kilometre or a degree is."""
    known = places[np.isfinite(places).all(1)]
    spread = np.median(np.abs(known - np.median(known, 0))) if len(known) else 0
    return max(3, 3 - int(np.floor(np.log10(spread)))) if spread else 3


def _speeds(times: np.ndarray, places: np.ndarray, paths: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """`[N]`: the slope of a straight line through the places near each in time, on its path and where one `counts`."""
    sums, index = np.zeros((7, len(times))), np.arange(len(times))
    for distance in range(len(times)):
        is_any_near = False
        for others in {-distance: index - distance, distance: index + distance}.values():
            is_near, others = (others >= 0) & (others < len(index)), others.clip(0, len(index) - 1)
            gap = times[others] - times
            # The next sample counts however late it comes, so that a sparse track has a speed too.
            is_near &= (paths[others] == paths) & ((np.abs(gap) <= _SPEED_SECONDS) | (distance == 1))
            x, y = (places[others] - places).T
            terms = [gap * 0 + 1, gap, gap * gap, x, y, gap * x, gap * y]
            sums += np.where(is_near & counts & counts[others], terms, 0)
            is_any_near |= bool(is_near.any())
        if not is_any_near:
            break
    count, gap, gap_squared, x, y, gap_x, gap_y = sums
    spread = count * gap_squared - gap * gap
    return np.hypot(count * gap_x - gap * x, count * gap_y - gap * y) / np.where(spread > 0, spread, np.nan)
