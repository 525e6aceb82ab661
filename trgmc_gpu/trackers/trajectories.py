"""The tracks' places and speeds on the ground."""

import json
import math
import warnings
from typing import NamedTuple

import numpy as np

from ..alignment import Alignment
from ..errors import TrgmcWarning
from ..geometry.ground import Site
from ..runtime.indexing import run_starts
from .adapters import centres_of
from .files import MotTracks

_COLUMNS = "frame,time,id,X,Y,speed,measured"
_SPEED_SECONDS = 0.5  # on each side; about a stride, over which a box's swaying with the legs cancels
_FROM_ABOVE = 0.9  # of the ground's length that perspective leaves; the camera is then within 25° of straight down


class Trajectories(NamedTuple):
    tracks: MotTracks  # N boxes, by track and then by time
    times: np.ndarray  # [N]
    places: np.ndarray  # [N, 2]
    speeds: np.ndarray  # [N]
    is_measured: np.ndarray  # [N] bool
    starts_path: np.ndarray  # [N] bool

    def csv_text(self, site: Site) -> str:
        places = self.places[:, ::-1] if site.is_swapped else self.places
        values = np.c_[places.round(_decimals(places)), self.speeds.round(_decimals(self.places * site.metres))]
        cells = np.where(np.isfinite(values), np.char.mod("%.12g", values), "")
        columns = self.tracks.frames.astype(str), np.char.mod("%.6f", self.times), self.tracks.ids.astype(str), *cells.T
        rows = zip(*columns, np.where(self.is_measured, "1", "0"), strict=True)
        return "\n".join([_COLUMNS, *map(",".join, rows)]) + "\n"

    def geojson_text(self) -> str:
        """A feature for each unbroken path, with its measured places as longitude and latitude."""
        features, rows = [], np.flatnonzero(self.is_measured)
        places = self.places.round(_decimals(self.places))
        for path in filter(len, np.split(rows, np.flatnonzero(np.diff(self.starts_path.cumsum()[rows])) + 1)):
            points = places[path].tolist()
            kind, coordinates = ("LineString", points) if len(path) > 1 else ("Point", points[0])
            properties = {
                "id": int(self.tracks.ids[path[0]]),
                "times": self.times[path].round(6).tolist(),
                "speeds": [speed if math.isfinite(speed) else None for speed in self.speeds[path].round(3).tolist()],
            }
            geometry = {"type": kind, "coordinates": coordinates}
            features.append({"type": "Feature", "geometry": geometry, "properties": properties})
        return json.dumps({"type": "FeatureCollection", "features": features}) + "\n"


def follow(tracks: MotTracks, alignment: Alignment, site: Site, anchor: str) -> Trajectories:
    """Follow the `anchor` of each box, which is its `feet` or its `centre`, where the site has ground."""
    tracks, patch_of = tracks.within(alignment), np.full(len(alignment), -1)
    for number, patch in enumerate(site.patches):
        patch_of[patch.covered] = number
    if not (is_covered := patch_of[tracks.rows(alignment)] >= 0).all():
        first, last = alignment.frames.numpy()[patch_of >= 0][[0, -1]]
        known = f"{(patch_of >= 0).sum()} of the frames {first} to {last}"
        _warn(tracks, f"the ground is known only for {known}, so {(~is_covered).sum()} boxes have no trajectory")
    tracks = tracks.at(is_covered).in_order()
    rows, times = tracks.rows(alignment), alignment.times.numpy()[tracks.rows(alignment)]
    # Where the frame cuts a box off, its lower edge is not at the feet, nor its middle at the centre.
    points, is_whole = tracks.feet, tracks.boxes[:, 3] < alignment.size[1] - 1
    if anchor == "centre":
        points = centres_of(tracks.boxes)
        is_whole = np.c_[tracks.boxes[:, :2], np.subtract(alignment.size, 1) - tracks.boxes[:, 2:]].min(1) > 0
    elif len(rows) and _is_from_above(site):
        _warn(tracks, "the view is from above, where a box's lower edge is not under its object; try --anchor centre")
    places = np.zeros_like(points)
    for number in np.unique(patch_of[rows]):
        own = patch_of[rows] == number
        places[own] = site.patches[number].ground.to_world(points[own], rows[own]).numpy()
    is_measured = alignment.measured.numpy()[rows] & is_whole & np.isfinite(places).all(1)
    starts = tracks.starts_path() | run_starts(alignment.shots.numpy()[rows])  # time may jump at a cut
    speeds = _speeds(times, places * site.metres, starts.cumsum(), is_measured)
    return Trajectories(tracks, times, places, speeds, is_measured, starts)


def _is_from_above(site: Site) -> bool:
    slopes = np.concatenate([patch.slopes() for patch in site.patches]) / site.metres
    longest, shortest = np.linalg.svd(slopes, compute_uv=False).T
    return bool(np.median(shortest / longest) > _FROM_ABOVE)


def _warn(tracks: MotTracks, message: str) -> None:
    warnings.warn(f"{tracks.path}: {message}", TrgmcWarning, stacklevel=1)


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
