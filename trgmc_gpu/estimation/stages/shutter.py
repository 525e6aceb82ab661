"""Calibrating each shot's rolling shutter, once the clip has been aligned without one.

A homography takes up most of a shutter, so the links are found all the same. The plain homographies stay as they are,
since they already come closest; the ideal poses are solved again.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...alignment import Alignment
from ...config import Config
from ...geometry import identities, invert, normalise
from ...geometry.camera import PINHOLE, Camera
from ...geometry.lens import Lens
from ...geometry.optics import Optics
from ...geometry.shutter import RollingShutter, neighbours_along
from ...runtime.indexing import runs
from ...runtime.timing import stage
from ..features.raster import Raster, Scaling
from ..features.window import Window
from .shutter_readout import find_readout
from .shutter_solving import recalibrated, solved, without_shear
from .shutter_ties import Ties

_MIN_FRAMES = 24  # of a shot; a shorter one has too few keyframes to tell a shutter from their own errors
_ROUNDS = 2  # of solving; the second has a better path for the rows


def seeks_shutter(config: Config, window: Window) -> bool:
    """Whether the window's ties are worth keeping."""
    return config.shutter == "auto" and config.model == "homography" and window.frame.max() + 1 >= _MIN_FRAMES


@stage("shutter")
def with_shutters(alignment: Alignment, ties: Ties, scaling: Scaling, sensor_down: tuple[int, int]) -> Alignment:
    """`sensor_down` is the direction in the picture from the sensor's first row to its last."""
    if not len(ties.frames):
        return alignment
    segments, measured = alignment.segments.numpy(), alignment.measured.numpy()
    ties = ties.at(np.argsort(ties.frames, kind="stable"))
    is_sound = (segments[ties.frames] == segments[ties.references]) & measured[ties.frames] & measured[ties.references]
    ties, scan = ties.at(is_sound), _scan(scaling, sensor_down)
    before = optics = alignment._optics or Optics.of(
        [PINHOLE] * len(alignment), alignment.homographies, alignment.steps
    )
    spans = np.where(measured, np.cumsum(~measured) + segments, -1)
    for shot in runs(alignment.shots.numpy()):
        if len(shot) < _MIN_FRAMES:
            continue
        parts, own = runs(segments[shot]), _within(ties, shot)
        old = alignment._poses(shot).rescaled(scaling.to_unit()).moved(scaling.to_unit())
        shutter = _first_shutter(old.matrices, parts, old.camera, scan)
        if readout := find_readout(own, old.matrices, spans[shot], shutter, scaling.raster):
            poses, shutter = _through(replace(shutter, readout=readout), old.matrices, parts, own, scaling.raster)
            optics = optics.put(shot, _optics_of(poses, parts, shutter, before.at(shot), scaling))
    return alignment if optics is before else replace(alignment, _optics=optics)


def _scan(scaling: Scaling, sensor_down: tuple[int, int]) -> tuple[float, float, float]:  # in units
    (width, height), (along_x, along_y) = scaling.size, sensor_down
    centred = [along_x / width, along_y / height, -(along_x * (1 - 1 / width) + along_y * (1 - 1 / height)) / 2]
    by_x, by_y, offset = (scaling.from_unit.new_tensor(centred) @ scaling.from_unit).tolist()
    return by_x, by_y, offset


def _within(ties: Ties, rows: np.ndarray) -> Ties:
    """Those of some consecutive frames, which are then numbered from 0."""
    own = ties.at(np.arange(*np.searchsorted(ties.frames, [rows[0], rows[-1] + 1])))
    return own._replace(frames=own.frames - rows[0], references=own.references - rows[0])


def _neighbours(poses: Tensor, parts: list[np.ndarray]) -> Tensor:  # [T, 3, 3] and the segments -> [T, 4, 3, 3]
    return torch.cat([neighbours_along(poses[rows]) for rows in parts])


def _first_shutter(
    poses: Tensor, parts: list[np.ndarray], lens: Camera, scan: tuple[float, float, float]
) -> RollingShutter:
    """From poses that were fitted with no shutter, and so follow a point from its own row's moment in each frame.

    That track is followed *back* by the row's delay, to the moment of the middle row.
    """
    return RollingShutter(lens, 0.0, scan, invert(_neighbours(poses, parts)).flip(1))


def _through(
    shutter: RollingShutter, poses: Tensor, parts: list[np.ndarray], ties: Ties, raster: Raster
) -> tuple[Tensor, RollingShutter]:
    """One shot's ideal poses `[T, 3, 3]`, and the shutter that follows from them."""
    poses, of_parts = without_shear(poses, shutter, raster), [_within(ties, rows) for rows in parts]
    longest = max(range(len(parts)), key=lambda number: len(parts[number]))
    for _ in range(_ROUNDS):
        shutter = replace(shutter, neighbours=_neighbours(poses, parts))
        links = [own.rectified(shutter.at(rows)) for rows, own in zip(parts, of_parts, strict=True)]
        if isinstance(shutter.lens, Lens):
            lens = recalibrated(poses[parts[longest]], of_parts[longest], links[longest], shutter.lens)
            shutter = replace(shutter, optics=lens)
        for rows, own, its_links in zip(parts, of_parts, links, strict=True):
            found = solved(poses[rows], own, its_links, shutter.lens)
            poses[rows] = normalise(invert(found[0]) @ found)
    return poses, replace(shutter, neighbours=_neighbours(poses, parts))


def _optics_of(
    poses: Tensor, parts: list[np.ndarray], shutter: RollingShutter, old: Optics, scaling: Scaling
) -> Optics:
    """Of one shot, whose `poses` and `shutter` are in units, and which had the `old` optics without it."""
    poses = scaling.in_input_pixels(poses)
    # Where a step departs from the poses, as under parallax, it goes on doing so.
    departures = invert(old.poses.roll(1, 0)) @ old.poses @ old.steps
    is_kept = (old.steps == identities()).flatten(1).all(1)
    is_kept[[rows[0] for rows in parts]] = True
    steps = torch.where(is_kept[:, None, None], old.steps, normalise(invert(poses) @ poses.roll(1, 0) @ departures))
    return Optics.of_shot(shutter.rescaled(scaling.from_unit), poses, steps)
