"""Calibrating each shot's rolling shutter, once the clip has been aligned without one.

A homography takes up most of a shutter, so the links are found all the same. The plain homographies stay as they are,
since they already come closest; the ideal poses are solved again.

A camera that turns, zooms or rolls does not shear the middle of its picture. A rolling shutter does, in proportion to
the camera's speed, so the shear between two frames follows the change in that speed. Parallax shears too, but with the
speed itself. The readout is read off the poses in this way, and then tried on the links, which had no say in it.
"""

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
from ...runtime.indexing import chunks, runs
from ..congealing.fitting import fit_frames, fit_probes, links_of
from ..congealing.joint import calibrate, congeal
from ..congealing.links import Links
from ..features import Raster, Scaling, Window
from ..keyframes import HORIZON, NONE
from .pooled_links import PooledLinks

_MIN_FRAMES = 24  # of a shot; a shorter one has too few keyframes to tell a shutter from their own errors
_ROUNDS = 2  # of solving; the second has a better path for the rows

_LAG = 2  # frames between those that are compared; with more, parallax adds up, and with one, noise is a larger share
_TYPICAL_READOUT = 0.7  # frame periods; its shear is worked out, and that of any other readout is in proportion
_COMPARED_PAIRS = 256  # pairs of frames that are compared, at most
_SLOPE_ROUNDS = 5  # of reweighting
_MIN_READOUT = 0.1  # frame periods; a shorter one moves a point less than the noise does
_MAX_READOUT = 1.05  # no sensor takes longer than a frame period, so more is some other shear
_SIGNIFICANT = 5.0  # standard errors from 0

_TRIED_PAIRS = 128  # whose links are tried, at most
_TRIAL_WIDTHS = (100.0, 20.0, 6.0)  # standard deviations; a readout shears by pixels before the fit takes that up
_FREE = 1.0  # units of prior on a shear, which is as good as none
_LOSS_SCALE = 3.0  # standard deviations; beyond this a link's cost grows only with the logarithm
_MIN_GAIN = 0.01  # of the cost; without a shutter, chance gives a tenth of this

_LOSS_WIDTHS = (20.0, 6.0)  # standard deviations; the poses start within a pixel, and the links are all inliers


def seeks_shutter(config: Config, window: Window) -> bool:
    """Whether the window's pooled links are worth keeping."""
    return config.shutter == "auto" and config.model == "homography" and window.frame.max() + 1 >= _MIN_FRAMES


def with_shutters(
    alignment: Alignment, pooled: PooledLinks, scaling: Scaling, sensor_down: tuple[int, int]
) -> Alignment:
    """`sensor_down` is the direction in the picture from the sensor's first row to its last."""
    if not len(pooled.frames):
        return alignment
    segments, measured = alignment.segments.numpy(), alignment.measured.numpy()
    pooled = pooled.at(np.argsort(pooled.frames, kind="stable"))
    is_sound = (
        (segments[pooled.frames] == segments[pooled.references]) & measured[pooled.frames] & measured[pooled.references]
    )
    pooled, scan = pooled.at(is_sound), _scan(scaling, sensor_down)
    cameras = [PINHOLE] * len(alignment)
    before = optics = alignment._optics or Optics.of(cameras, alignment.homographies, alignment.steps)
    spans = np.where(measured, np.cumsum(~measured) + segments, -1)
    for shot in runs(alignment.shots.numpy()):
        if len(shot) < _MIN_FRAMES:
            continue
        parts, own = runs(segments[shot]), _within(pooled, shot)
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


def _within(pooled: PooledLinks, rows: np.ndarray) -> PooledLinks:
    """Those of some consecutive frames, which are then numbered from 0."""
    own = pooled.at(np.arange(*np.searchsorted(pooled.frames, [rows[0], rows[-1] + 1])))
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
    shutter: RollingShutter, poses: Tensor, parts: list[np.ndarray], pooled: PooledLinks, raster: Raster
) -> tuple[Tensor, RollingShutter]:
    """One shot's ideal poses `[T, 3, 3]`, and the shutter that follows from them."""
    poses, of_parts = without_shear(poses, shutter, raster), [_within(pooled, rows) for rows in parts]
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


def find_readout(
    pooled: PooledLinks, poses: Tensor, spans: np.ndarray, shutter: RollingShutter, raster: Raster
) -> float:
    """0 if none is needed or seen. The `shutter`'s own readout is not used.

    The `poses` `[T, 3, 3]` were fitted with no shutter. `spans` `[T]` labels the unbroken runs of measured frames.
    """
    first = np.flatnonzero((spans[:-_LAG] == spans[_LAG:]) & (spans[_LAG:] >= 0))
    if not len(first) or not len(pooled.frames):
        return 0.0
    ends = (_some(first, _COMPARED_PAIRS) + np.array([[0], [_LAG]])).ravel()
    seen = _shears(poses[ends])
    left = _shears(without_shear(poses[ends], replace(shutter.at(ends), readout=_TYPICAL_READOUT), raster))
    readout, error = _slope((seen - left) / _TYPICAL_READOUT, seen)
    if not max(_MIN_READOUT, _SIGNIFICANT * error) < abs(readout) < _MAX_READOUT:
        return 0.0
    shutter = replace(shutter, readout=float(np.clip(readout, -1, 1)))
    tried = pooled.at(_some(np.arange(len(pooled.frames)), _TRIED_PAIRS))
    motions = (invert(poses[tried.frames]) @ poses[tried.references]).float()[:, None]
    before, after = (_cost(tried.rectified(each), motions, shutter.lens) for each in (shutter.lens, shutter))
    return shutter.readout if after < (1 - _MIN_GAIN) * before else 0.0


def _some(items: np.ndarray, count: int) -> np.ndarray:
    return items[np.linspace(0, len(items) - 1, min(len(items), count)).round().astype(int)]


def _shears(poses: Tensor) -> np.ndarray:  # [2 * B, 3, 3] the first of each pair, and then the second -> [B, 2]
    """Taken halfway along each motion, where a turn has none at all."""
    first, second = poses.chunk(2)
    motion = normalise(invert(second) @ first)
    (xx, xy), (yx, yy) = ((motion - invert(motion)) / 2).numpy()[:, :2, :2].transpose(1, 2, 0)
    return np.stack([xx - yy, xy + yx], 1)


def _slope(x: np.ndarray, y: np.ndarray) -> tuple[float, float]:  # [B, 2] each
    """Of a robust line through the origin, and its standard error."""
    weight, sizes, products = np.ones(len(x)), np.square(x).sum(1), (x * y).sum(1)
    for _ in range(_SLOPE_ROUNDS):
        slope = weight @ products / (weight @ sizes + 1e-30)
        misses = np.square(y - slope * x).sum(1)
        weight = 1 / (misses + 2 * np.median(misses) + 1e-12)
    return float(slope), float((weight @ sizes + 1e-30) ** -0.5)


def _cost(links: Links, motions: Tensor, lens: Camera) -> float:
    """With each pair's homography free."""
    deviations = fit_frames(links, motions, lens, widths=_TRIAL_WIDTHS, bend_sigma=_FREE).deviations
    return float(torch.where(links.mask, (deviations / _LOSS_SCALE).square().log1p(), 0).nan_to_num(0.0, 0.0).sum())


def without_shear(poses: Tensor, camera: Camera, raster: Raster) -> Tensor:  # [T, 3, 3]
    """Poses that were fitted with no shutter have taken up as much of it as a homography can. This takes it out."""

    def shears(rows: np.ndarray) -> Tensor:
        links = links_of(lambda probes: camera.lens.distort(camera.at(rows).undistort(probes))[:, None], raster)
        return fit_probes(links, identities(len(rows), 1), camera.lens)[:, 0]

    return normalise(poses @ invert(torch.cat([shears(rows) for rows in chunks(np.arange(len(poses)))])))


def solved(poses: Tensor, pooled: PooledLinks, links: Links, lens: Camera) -> Tensor:  # [T, 3, 3], and their links
    """The keyframes together, `HORIZON` at a time, and then every other frame against them."""
    poses, linked = poses.clone(), np.unique(pooled.frames)
    is_keyframe = np.isin(linked, pooled.references)
    for free in np.split(linked[is_keyframe], range(HORIZON, is_keyframe.sum(), HORIZON)):
        if len(free):
            own, references, nodes = _laid_out(pooled, links, free)
            solution = congeal(own, references, poses[None, nodes], lens, model="homography", widths=_LOSS_WIDTHS)
            poses[free] = solution[0, : len(free)]
    for free in filter(len, chunks(linked[~is_keyframe])):
        own, references, nodes = _laid_out(pooled, links, free)
        keyframes = poses[nodes][references[0]]
        motions = fit_frames(
            own, (invert(poses[free, None]) @ keyframes).float(), lens, widths=_LOSS_WIDTHS
        ).homographies
        poses[free] = normalise(keyframes[:, 0] @ invert(motions[:, 0].double()))
    return poses


def recalibrated(poses: Tensor, pooled: PooledLinks, links: Links, lens: Lens) -> Lens:
    """A lens that was calibrated with no shutter has taken up some of it too."""
    free = np.intersect1d(pooled.frames, pooled.references)[:HORIZON]
    if not len(free):
        return lens
    own, references, nodes = _laid_out(pooled, links, free)
    return calibrate(own, references, poses[None, nodes], lens, is_near=True)


def _laid_out(
    pooled: PooledLinks, links: Links, free: np.ndarray
) -> tuple[Links, Tensor, np.ndarray]:  # F frames, ascending
    """Their links `[F, P, L]`; their references `[1, F, P]` as nodes; and the frame at each node, the free first."""
    first, stop = np.searchsorted(pooled.frames, free), np.searchsorted(pooled.frames, free, "right")
    table = first[:, None] + np.arange((stop - first).max())
    references = pooled.references[np.minimum(table, stop[:, None] - 1)]
    nodes = np.r_[free, np.setdiff1d(references, free)]
    order = nodes.argsort()
    padded = links.padded(torch.from_numpy(np.where(table < stop[:, None], table, NONE)))
    return padded, torch.from_numpy(order[nodes.searchsorted(references, sorter=order)])[None], nodes
