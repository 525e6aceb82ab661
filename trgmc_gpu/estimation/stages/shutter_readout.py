"""Finding a shot's readout.

A camera that turns, zooms or rolls does not shear the middle of its picture. A rolling shutter does, in proportion to
the camera's speed, so the shear between two frames follows the change in that speed. Parallax shears too, but with the
speed itself. The readout is read off the poses in this way, and then tried on the links, which had no say in it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...geometry import invert, normalise
from ...geometry.camera import Camera
from ...geometry.shutter import RollingShutter
from ..congealing.congealing_single import fit_frames
from ..congealing.links import Links
from ..features.raster import Raster
from .shutter_solving import without_shear
from .shutter_ties import Ties

_LAG = 2  # frames between those that are compared; with more, parallax adds up, and with one, noise is a larger share
_TYPICAL = 0.7  # frame periods; the readout whose shear is worked out, to which that of any other is in proportion
_FRAMES = 256  # pairs of frames that are compared, at most
_ROUNDS = 5  # of reweighting
_MIN_READOUT = 0.1  # frame periods; a shorter one moves a point less than the noise does
_MAX_READOUT = 1.05  # no sensor takes longer than a frame period, so more is some other shear
_SIGNIFICANT = 5.0  # standard errors from 0

_PAIRS = 128  # whose links are tried, at most
_KERNELS = (100.0, 20.0, 6.0)  # standard deviations; a readout shears the frame by pixels before the fit takes that up
_FREE = 1.0  # units of prior on a shear, which is as good as none
_SCALE = 3.0  # standard deviations; beyond this a link's cost grows only with the logarithm
_MIN_GAIN = 0.01  # of the cost; without a shutter, chance gives a tenth of this


def find_readout(ties: Ties, poses: Tensor, spans: np.ndarray, shutter: RollingShutter, raster: Raster) -> float:
    """0 if none is needed or seen. The `shutter`'s own readout is not used.

    The `poses` `[T, 3, 3]` were fitted with no shutter. `spans` `[T]` labels the unbroken runs of measured frames.
    """
    first = np.flatnonzero((spans[:-_LAG] == spans[_LAG:]) & (spans[_LAG:] >= 0))
    if not len(first) or not len(ties.frames):
        return 0.0
    ends = (_some(first, _FRAMES) + np.array([[0], [_LAG]])).ravel()
    seen = _shears(poses[ends])
    left = _shears(without_shear(poses[ends], replace(shutter.at(ends), readout=_TYPICAL), raster))
    readout, error = _slope((seen - left) / _TYPICAL, seen)
    if not max(_MIN_READOUT, _SIGNIFICANT * error) < abs(readout) < _MAX_READOUT:
        return 0.0
    shutter = replace(shutter, readout=float(np.clip(readout, -1, 1)))
    tried = ties.at(_some(np.arange(len(ties.frames)), _PAIRS))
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
    for _ in range(_ROUNDS):
        slope = weight @ products / (weight @ sizes + 1e-30)
        misses = np.square(y - slope * x).sum(1)
        weight = 1 / (misses + 2 * np.median(misses) + 1e-12)
    return float(slope), float((weight @ sizes + 1e-30) ** -0.5)


def _cost(links: Links, motions: Tensor, lens: Camera) -> float:
    """With each pair's homography free."""
    deviations = fit_frames(links, motions, lens, kernels=_KERNELS, bend_sigma=_FREE).deviations
    return float(torch.where(links.mask, (deviations / _SCALE).square().log1p(), 0).nan_to_num(0.0, 0.0).sum())
