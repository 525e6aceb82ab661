"""Calibrating each shot's rolling shutter from pooled links, once the clip has been aligned without one.

A homography takes up most of a shutter, so the links are found all the same. The plain homographies stay as they are,
since they already come closest; the ideal poses are solved again.

A camera that turns, zooms or rolls does not shear the middle of its picture. A rolling shutter does, in proportion to
the camera's speed, so the shear between two frames follows the change in that speed. Parallax shears too, but with the
speed itself. The readout is read off the poses in this way, and then tried on the links, which had no say in it.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...alignment import Alignment
from ...config import Config
from ...geometry import identities, invert, normalise
from ...geometry.camera import PINHOLE, Camera
from ...geometry.lens import Lens
from ...geometry.optics import Optics
from ...geometry.shutter import RollingShutter, neighbours_along
from ...kernels import cell_sums, dot
from ...kernels.links import Links
from ...runtime.devices import upload
from ...runtime.indexing import chunks, runs
from ..congealing.cameras import Rows, through_each
from ..congealing.fitting import fit_frames, fit_probes, links_of
from ..congealing.joint import calibrate, congeal
from ..features import Raster, Scaling, Window
from ..keyframes import HORIZON, NONE, KeyframeMap

_MIN_FRAMES = 40  # of a shot; a shorter one has too few keyframes to tell a shutter from their own errors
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

_COLUMNS = 2, 2, 4, 1  # the fields of `Links` but the last, which follows from the weight

_CELLS = 4  # along each side of the frame; what a rolling shutter leaves of a homography is a cubic
POOLED = _CELLS**2
_POOLING_WIDTH = 8.0  # standard deviations; it keeps links that a shutter puts a pixel off, but none on a subject
_SHARED_ERROR = 0.05  # pixels that a cell's links share, and which pooling therefore cannot lower
_TINY = 1e-3  # of information, in units, so that an empty cell stays finite


def seeks_shutter(config: Config, window: Window) -> bool:
    """Tell whether the window's pooled links are worth keeping."""
    return config.shutter == "auto" and config.model == "homography" and window.frame.max() + 1 >= _MIN_FRAMES


def with_shutters(
    alignment: Alignment, pooled: PooledLinks, scaling: Scaling, sensor_down: tuple[int, int]
) -> Alignment:
    """Calibrate each shot. `sensor_down` is the direction in the picture from the first row read to the last."""
    if not len(pooled.frames):
        return alignment
    segments, measured = alignment.segments.numpy(), alignment.measured.numpy()
    pooled = pooled.at(np.argsort(pooled.frames, kind="stable"))
    share_segment = segments[pooled.frames] == segments[pooled.references]
    is_sound = (share_segment) & measured[pooled.frames] & measured[pooled.references]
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
    """Return the links of some consecutive frames, which are then numbered from 0."""
    own = pooled.at(np.arange(*np.searchsorted(pooled.frames, [rows[0], rows[-1] + 1])))
    return own._replace(frames=own.frames - rows[0], references=own.references - rows[0])


def _neighbours(poses: Tensor, parts: list[np.ndarray]) -> Tensor:  # [T, 3, 3] and the segments -> [T, 4, 3, 3]
    return torch.cat([neighbours_along(poses[rows]) for rows in parts])


def _first_shutter(
    poses: Tensor, parts: list[np.ndarray], lens: Camera, scan: tuple[float, float, float]
) -> RollingShutter:
    """Guess a shutter from poses fitted without one, which follow a point from its own row's moment.

    That track is followed *back* by the row's delay, to the moment of the middle row.
    """
    return RollingShutter(lens, 0.0, scan, invert(_neighbours(poses, parts)).flip(1))


def _through(
    shutter: RollingShutter, poses: Tensor, parts: list[np.ndarray], pooled: PooledLinks, raster: Raster
) -> tuple[Tensor, RollingShutter]:
    """Solve one shot's ideal poses `[T, 3, 3]`, and the shutter that follows from them."""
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
    """Replace one shot's `old` optics by those with the shutter. The `poses` and `shutter` are in units."""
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
    """Estimate the readout, or 0 if none is needed or seen. The `shutter`'s own readout is not used.

    The `poses` `[T, 3, 3]` were fitted with no shutter. `spans` `[T]` labels the unbroken runs of measured frames.
    """
    first = np.flatnonzero((spans[:-_LAG] == spans[_LAG:]) & (spans[_LAG:] >= 0))
    if not len(first) or not len(pooled.frames):
        return 0.0
    ends = (_some(first, _COMPARED_PAIRS) + np.array([[0], [_LAG]])).ravel()
    frames, places = np.unique(ends, return_inverse=True)
    seen = _shears(poses[ends])
    left = _shears(without_shear(poses[frames], replace(shutter.at(frames), readout=_TYPICAL_READOUT), raster)[places])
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
    """Measure the shear halfway along each motion, where a turn has none at all."""
    first, second = poses.chunk(2)
    motion = normalise(invert(second) @ first)
    (xx, xy), (yx, yy) = ((motion - invert(motion)) / 2).numpy()[:, :2, :2].transpose(1, 2, 0)
    return np.stack([xx - yy, xy + yx], 1)


def _slope(x: np.ndarray, y: np.ndarray) -> tuple[float, float]:  # [B, 2] each
    """Fit a robust line through the origin, and return its slope and standard error."""
    weight, sizes, products = np.ones(len(x)), np.square(x).sum(1), (x * y).sum(1)
    for _ in range(_SLOPE_ROUNDS):
        slope = weight @ products / (weight @ sizes + 1e-30)
        misses = np.square(y - slope * x).sum(1)
        weight = 1 / (misses + 2 * np.median(misses) + 1e-12)
    return float(slope), float((weight @ sizes + 1e-30) ** -0.5)


def _cost(links: Links, motions: Tensor, lens: Camera) -> float:
    """Return the links' robust cost, with each pair's homography free."""
    deviations = fit_frames(links, motions, lens, widths=_TRIAL_WIDTHS, bend_sigma=_FREE).deviations
    return float(torch.where(links.mask, (deviations / _LOSS_SCALE).square().log1p(), 0).nan_to_num(0.0, 0.0).sum())


def without_shear(poses: Tensor, camera: Camera, raster: Raster) -> Tensor:  # [T, 3, 3]
    """Take out the shear that poses which were fitted with no shutter have taken up."""

    def shears(rows: np.ndarray) -> Tensor:
        links = links_of(lambda probes: camera.lens.distort(camera.at(rows).undistort(probes))[:, None], raster)
        return fit_probes(links, identities(len(rows), 1), camera.lens)[:, 0]

    return normalise(poses @ invert(torch.cat([shears(rows) for rows in chunks(np.arange(len(poses)))])))


def solved(poses: Tensor, pooled: PooledLinks, links: Links, lens: Camera) -> Tensor:  # [T, 3, 3], and their links
    """Solve the keyframes together, `HORIZON` at a time, and then every other frame against them."""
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
    """Calibrate the lens again, since with no shutter it has taken up some of that too."""
    free = np.intersect1d(pooled.frames, pooled.references)[:HORIZON]
    if not len(free):
        return lens
    own, references, nodes = _laid_out(pooled, links, free)
    return calibrate(own, references, poses[None, nodes], lens, is_near=True)


def _laid_out(
    pooled: PooledLinks, links: Links, free: np.ndarray
) -> tuple[Links, Tensor, np.ndarray]:  # F frames, ascending
    """Return their links `[F, P, L]`, references `[1, F, P]` as nodes, and each node's frame, the free first."""
    first, stop = np.searchsorted(pooled.frames, free), np.searchsorted(pooled.frames, free, "right")
    table = first[:, None] + np.arange((stop - first).max())
    references = pooled.references[np.minimum(table, stop[:, None] - 1)]
    nodes = np.r_[free, np.setdiff1d(references, free)]
    order = nodes.argsort()
    padded = links.padded(torch.from_numpy(np.where(table < stop[:, None], table, NONE)))
    return padded, torch.from_numpy(order[nodes.searchsorted(references, sorter=order)])[None], nodes


class PooledLinks(NamedTuple):
    """E pairs of frames, on the CPU."""

    clip: np.ndarray  # [E]
    frames: np.ndarray  # [E]
    references: np.ndarray  # [E] frames that are keyframes
    packed: np.ndarray  # [E, 1, POOLED, 9] float32

    @classmethod
    def empty(cls) -> PooledLinks:
        nothing = np.zeros(0, np.int64)
        return cls(nothing, nothing, nothing, np.zeros((0, 1, POOLED, sum(_COLUMNS)), np.float32))

    def at(self, which: np.ndarray) -> PooledLinks:
        return PooledLinks(*(field[which] for field in self))

    def rectified(self, camera: Camera) -> Links:  # [E, 1, POOLED]
        """Return the links as a global shutter would have recorded them. Frames are numbered as the camera's."""
        source, target, sqrt_information, weight = torch.from_numpy(self.packed).split(_COLUMNS, -1)
        source = camera.lens.distort(camera.at(self.references).undistort(source))
        target = camera.lens.distort(camera.at(self.frames).undistort(target))
        return Links(source, target, sqrt_information, weight[..., 0], weight[..., 0] > 0)


def pool_links(
    keymap: KeyframeMap, frames: np.ndarray, references: np.ndarray, links: Links, fitted: Tensor
) -> PooledLinks:
    """Pool the `links` `[E, 1, L]` from E `frames` to their `references`, which lie near the `fitted` motion."""
    if not len(frames):
        return PooledLinks.empty()
    graph, homographies = keymap.graph, upload(fitted[:, None], keymap.device, torch.float32)

    def work(camera: Camera, rows: Rows) -> Tensor:
        own = links.at(rows.on_device)
        source, target, sqrt_information, weight, _ = pooled_by_cell(
            own, homographies[rows.on_device], camera, keymap.raster
        )
        return torch.cat([source, target, sqrt_information, weight[..., None]], -1)

    packed = through_each(graph.camera[references], work, keymap.device).cpu().numpy()
    return PooledLinks(graph.clip[references], frames, graph.frame[references], packed)


def pool_edges(keymap: KeyframeMap, keyframes: np.ndarray) -> PooledLinks:
    """Pool the links of these keyframes' edges."""
    used = np.flatnonzero(keymap.edges.of(keyframes))
    if not len(used):
        return PooledLinks.empty()
    pairs, index = keymap.edges.pairs[used], upload(used, keymap.device)
    links = keymap.edges.links.at(index)
    fitted = keymap.graph.relative(pairs.keyframes, pairs.references)
    return pool_links(keymap, keymap.graph.frame[pairs.keyframes], pairs.references, links, fitted)


def pooled_by_cell(
    links: Links, homographies: Tensor, camera: Camera, raster: Raster
) -> Links:  # [E, 1, L] and [E, 1, 3, 3]
    """Return one link for each cell of the reference, as far from the `homographies` as its links are."""
    sums = cell_sums(links, homographies, camera, _CELLS, *raster.extent, _POOLING_WIDTH)
    xx, xy, yy, pull_x, pull_y, sum_x, sum_y, _ = sums.unbind(-1)
    centres = torch.stack([sum_x, sum_y], -1) / (xx + yy + _TINY)[..., None]
    # A lone edge says nothing along itself. A little information there keeps the inverse tame.
    slack = 0.01 * (xx + yy) + _TINY
    covariance = _inverse(torch.stack([xx + slack, xy, yy + slack], -1))
    by_xx, by_xy, by_yy = covariance.unbind(-1)
    misses = torch.stack([dot(by_xx, pull_x, by_xy, pull_y), dot(by_xy, pull_x, by_yy, pull_y)], -1)
    shared = (_SHARED_ERROR * raster.pitch(0)) ** 2
    information = _inverse(torch.stack([by_xx + shared, by_xy, by_yy + shared], -1))
    target, is_filled = camera.transfer(homographies, centres) + misses, xx + yy > 1
    return Links(centres, target, _square_root(information), is_filled.float(), is_filled)


def _inverse(symmetric: Tensor) -> Tensor:  # [..., 3] xx, xy and yy
    xx, xy, yy = symmetric.unbind(-1)
    return torch.stack([yy, -xy, xx], -1) / (xx * yy - xy * xy)[..., None]


def _square_root(symmetric: Tensor) -> Tensor:  # [..., 3] -> [..., 4] Cholesky's upper triangle, by rows
    xx, xy, yy = symmetric.unbind(-1)
    top = torch.stack([xx, xy], -1) * xx.rsqrt()[..., None]
    return torch.cat([top, pad((yy - xy * xy / xx).clamp(min=0).sqrt()[..., None], (1, 0))], -1)
