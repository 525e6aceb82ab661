"""Where a clip lies in the world: by a file of landmarks, `frame, x, y, X, Y` counted from 0, or by a map."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import torch

from ..alignment import Alignment
from ..errors import InputError, TrgmcWarning
from ..geometry import frame_lattice, invert, project
from ..geometry.ground import Patch, Site, checked_landmarks
from ..media.reference import Georeference
from ..media.tables import read_table
from ..runtime.files import PathLike
from ..runtime.indexing import runs

_DEGREES = {"X": "lon|lng|long|longitude", "Y": "lat|latitude"}
_ROLES = {  # where both pairs are called x and y, in either case, the pixels come first
    "frame": "frame(id|no|num|number|index|idx)?",
    "x": "(pixel|px|image|img)?x(px|pixel)?|u|col|column",
    "y": "(pixel|px|image|img)?y(px|pixel)?|v|row",
    "X": f"(world|ground|map)?x(m|world)?|{_DEGREES['X']}|east|easting",
    "Y": f"(world|ground|map)?y(m|world)?|{_DEGREES['Y']}|north|northing",
}
_MAX_DEGREES = 0.1  # from the middle of a site to its typical point, which is 11 km
_MIN_OFFSET = 100  # times that; local coordinates have their origin nearby
_RADIUS, _ECCENTRICITY = 6_378_137.0, 0.00669438  # of WGS 84: metres at the equator, and the square of the other
_FRAMES, _PROBES = 64, 5  # that are searched for the part of a map which they see; points along each side of one


class LandmarkFile(NamedTuple):
    path: PathLike
    table: np.ndarray  # [N, 5] with the source's frame numbers
    names: list[str]  # as messages call each row
    says_degrees: bool

    def site(self, alignment: Alignment) -> Site:
        """It warns of landmarks that do not fit."""
        frames = alignment.frames.numpy()
        if not (is_held := np.isin(self.table[:, 0], frames)).all():
            first = int(is_held.argmin())
            cause = f"is in frame {self.table[first, 0]:g}, but frames {frames[0]} to {frames[-1]} were aligned"
            raise InputError(f"{self.path}: {self.names[first]} {cause}")
        rows = np.searchsorted(frames, self.table[:, 0])
        try:
            ground = alignment._ground(np.c_[rows, self.table[:, 1:]])
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        ground._warn(self.names, f"{self.path}: ")
        covered = np.flatnonzero((alignment.segments == alignment.segments[rows[0]]).numpy())
        patch = Patch(ground, covered, *(np.delete(each, ground.rejected, 0) for each in (rows, self.table[:, 3:])))
        if self.says_degrees and not _is_on_earth(patch.places):
            raise InputError(f"{self.path}: its header says longitude and latitude, but they lie beyond 360° or 90°")
        if self.says_degrees and not patch.is_y_up():
            message = f"{self.path}: shows the ground as in a mirror; are its longitudes and latitudes swapped?"
            warnings.warn(message, TrgmcWarning, stacklevel=1)
        return _site(self.path, [patch], "degrees" if self.says_degrees else None)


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
    return LandmarkFile(path, landmarks, [f"the landmark on line {line}" for line in table.rows], table.has(_DEGREES))


def site_on_map(path: PathLike, georeference: Georeference, alignment: Alignment) -> Site:
    """Of the frames that are placed on that picture."""
    to_world, patches = torch.from_numpy(georeference.matrix), []
    ground, probes = alignment._picture_ground(invert(to_world)), frame_lattice(alignment.size, _PROBES)
    for segment in runs(alignment.segments.numpy()):
        if len(covered := segment[alignment.on_reference.numpy()[segment]]):
            rows = covered[:: math.ceil(len(covered) / _FRAMES)]
            pixels = alignment.to_reference(probes.expand(len(rows), -1, -1), rows).flatten(0, 1)
            is_inside = ((pixels > -1) & (pixels < torch.tensor(georeference.size))).all(1).numpy()
            if is_inside.any():
                places = project(to_world, pixels[is_inside]).numpy()
                patches.append(Patch(ground, covered, rows.repeat(len(probes))[is_inside], places))
    return _site(path, patches, georeference.system) if patches else Site([])


def _site(path: PathLike, patches: list[Patch], system: str | None) -> Site:
    places = np.concatenate([patch.places for patch in patches])
    middle = np.median(places, 0)
    if system == "mercator":
        latitude = math.atan(math.sinh(middle[1] / _RADIUS))
        return Site(patches, _metres(latitude) / _RADIUS * (1, math.cos(latitude)))
    if system is None and np.median(np.abs(places - middle)) < min(_MAX_DEGREES, np.abs(middle).max() / _MIN_OFFSET):
        # Seen from above, north lies to the left of east, so a mirrored view means that the latitude comes first.
        is_swapped = not patches[0].is_y_up()
        if _is_on_earth(places[:, ::-1] if is_swapped else places):
            names = "latitude and longitude" if is_swapped else "longitude and latitude"
            hint = "a header of lon and lat, or a .prj beside a map, says so; if they are not, move their origin nearer"
            message = f"{path}: X and Y are taken as degrees of {names}, and speeds are in metres a second ({hint})"
            warnings.warn(message, TrgmcWarning, stacklevel=1)
            return _in_degrees([patch.swapped() for patch in patches] if is_swapped else patches, is_swapped)
    return _in_degrees(patches, False) if system == "degrees" else Site(patches)


def _in_degrees(patches: list[Patch], is_swapped: bool) -> Site:
    latitude = math.radians(np.median(patches[0].places[:, 1]))
    return Site(patches, _metres(latitude) * math.radians(1), is_degrees=True, is_swapped=is_swapped)


def _metres(latitude: float) -> np.ndarray:  # [2] in a radian of longitude, and in one of latitude
    flattened = 1 - _ECCENTRICITY * math.sin(latitude) ** 2
    return _RADIUS / math.sqrt(flattened) * np.array([math.cos(latitude), (1 - _ECCENTRICITY) / flattened])


def _is_on_earth(places: np.ndarray) -> bool:  # [N, 2]
    return bool((np.abs(places) <= (360, 90)).all())
