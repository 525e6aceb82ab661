"""Each track's feet on the ground, and its speed."""

from __future__ import annotations

import warnings

import numpy as np

from ..alignment import Alignment
from ..errors import TrgmcWarning
from ..geometry.ground_top import Ground
from .mot import Tracks

_COLUMNS = "frame,time,id,X,Y,speed,measured"
_SPEED_SECONDS = 0.5  # on each side; about a stride, over which a box's swaying with the legs cancels


def trajectories_text(tracks: Tracks, alignment: Alignment, ground: Ground, row: int) -> str:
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
    return "\n".join([_COLUMNS, *map(",".join, zip(*columns, np.where(is_measured, "1", "0"), strict=True))]) + "\n"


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
            sums += np.where(
                is_near & counts & counts[others], [gap * 0 + 1, gap, gap * gap, x, y, gap * x, gap * y], 0
            )
            is_any_near |= bool(is_near.any())
        if not is_any_near:
            break
    count, gap, gap_squared, x, y, gap_x, gap_y = sums
    spread = count * gap_squared - gap * gap
    return np.hypot(count * gap_x - gap * x, count * gap_y - gap * y) / np.where(spread > 0, spread, np.nan)
