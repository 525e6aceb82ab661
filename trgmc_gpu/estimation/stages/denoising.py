"""Taking out of the frames what differs from each to the next and would be tracked in place of the scene.

Specks and streaks, such as snow and rain, have all the corners.
Noise, as in a dim recording, hides the scene's own gradients.
Hot pixels and a sensor's pattern stay in place, but are sharper than any lens draws, so the same filters serve.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ... import kernels
from ...kernels import blur, dilate, erode, grey_levels, known_mean
from ...runtime.devices import Batcher, as_arrays, upload
from ...runtime.indexing import run_ends, run_starts, runs
from ..features import Raster, Window, thumbnails

_RADIUS = 3  # pixels to the neighbours that a speck stands out from; a larger thing is a subject
_OPENING = 2  # pixels of radius; a wider one spreads the dark ringing that a codec puts around each flake
_SPECK_CONTRAST = 25  # grey levels; grain has less
_SAMPLED_ROWS = slice(None, None, 12)  # these cross a hundred flakes of a fall that matters
_MIN_SPECKS = 0.012  # of the pixels, over the dark specks; fine texture has as many dark ones as bright
_MIN_GROUND = 0.45  # the thumbnail's mean contrast without them; stars and beads are all that their picture has
_MAX_NOISE = 1.5  # of the contrast on the thumbnail; with more between neighbouring pixels, frames are blurred
_MAX_SPIKES = 1.0  # the root mean square of the finest detail that lasts, over the thumbnail's; a lens leaves less
_MAX_STRIPES = 0.25  # the correlation of that detail's sign down the columns; a scene has next to none
_STRIPE_RADIUS = 24  # columns; a slower change across the frame is the scene's
_MAX_BLURS = 4  # times, over 3x3 pixels; more would leave a patch nothing to hold


class Denoiser:
    def __init__(self, batcher: Batcher, clips: int) -> None:
        self._batcher = batcher
        self._needs = np.zeros((clips, 4), np.int64)  # whether it has stripes, spikes and specks; and its blurs
        self._last: Tensor | None = None  # the finest detail of each clip's last sample

    def cleaned(self, window: Window, samples: np.ndarray) -> Window:
        """Clean each clip as most of its `samples`, which are positions, call for; with none, as before."""
        if len(samples):
            self._judge(window, samples)
        if not self._needs.any():
            return window
        parts = [
            self._clean(window.pixels[rows[0] : rows[-1] + 1], *self._needs[window.clip[rows[0]]])
            for rows in runs(window.clip)
        ]
        return replace(window, pixels=torch.cat(parts))

    def _judge(self, window: Window, samples: np.ndarray) -> None:
        clip, device = window.clip[samples], window.pixels.device
        frames = window.frames(samples)
        detail = _bends(grey_levels(frames[:, _SAMPLED_ROWS]))
        self._last = detail.new_zeros(len(self._needs), *detail.shape[1:]) if self._last is None else self._last
        before = np.where(run_starts(clip), len(clip) + clip, np.arange(len(clip)) - 1)
        needs = _needs(frames, detail, torch.cat([detail, self._last])[upload(before, device)], window.raster)
        owners, lasts = upload(np.stack([clip[run_ends(clip)], np.flatnonzero(run_ends(clip))]), device)
        self._last[owners] = detail[lasts]
        for rows in runs(clip):
            self._needs[clip[rows[0]]] = np.median(needs[rows], 0) + [0.5, 0.5, 0, 0]  # the first has none before it

    def _clean(
        self, pixels: Tensor, has_stripes: int, has_spikes: int, has_specks: int, blurs: int
    ) -> Tensor:  # [T, h, w] uint8
        def work(part: slice) -> Tensor:
            frames = _without_stripes(pixels[part]) if has_stripes else pixels[part]
            frames = _without_spikes(frames) if has_spikes else frames
            frames = _despeckled(frames) if has_specks else frames
            if not blurs:
                return frames
            levels = grey_levels(frames)
            for _ in range(blurs):
                levels = blur(levels, 1)
            return levels.nan_to_num(0.0).round().to(torch.uint8)

        return self._batcher.run(work, len(pixels), 12 * pixels[0].numel())


def _needs(frames: Tensor, fine: Tensor, earlier: Tensor, raster: Raster) -> np.ndarray:  # [B, h, w] uint8 -> [B, 4]
    """`fine` is the finest detail along some rows, and `earlier` that of the sample before."""
    rows = frames[:, _SAMPLED_ROWS].short()
    left, centre, right = rows[..., : -2 * _RADIUS], rows[..., _RADIUS:-_RADIUS], rows[..., 2 * _RADIUS :]
    darkest, brightest = torch.minimum(left, right), torch.maximum(left, right)  # along the row, which crosses rain too
    excess = (centre > brightest + _SPECK_CONTRAST).float() - (centre < darkest - _SPECK_CONTRAST).float()
    coarse = _bends(kernels.pyramid(frames, raster.top_level)[-1])
    in_columns = (fine[:, 1:] * fine[:, :-1]).sign()
    terms = excess, in_columns, fine.abs(), coarse.abs(), fine * earlier, coarse.square()
    (means,) = as_arrays(torch.stack([known_mean(each, 2) for each in terms]).nan_to_num_(0.0))
    specks, stripes, noise, contrast, lasting, energy = means
    blurs = np.floor(np.square(noise / (_MAX_NOISE * contrast).clip(1e-6))).clip(max=_MAX_BLURS) * (contrast > 0)
    has_spikes, has_specks = lasting > _MAX_SPIKES**2 * energy, (specks > _MIN_SPECKS) & (blurs == 0)
    if has_specks.any():
        ground = thumbnails(kernels.pyramid(_despeckled(frames), raster.top_level)[-1])
        has_specks &= (ground.abs().mean((1, 2)) > _MIN_GROUND).cpu().numpy()
    return np.c_[has_spikes & (stripes > _MAX_STRIPES), has_spikes, has_specks, blurs]


def _bends(images: Tensor) -> Tensor:  # [B, h, w] -> [B, h, w - 2]
    return images[..., 2:] + images[..., :-2] - 2 * images[..., 1:-1]


def _without_stripes(pixels: Tensor) -> Tensor:  # [B, h, w] uint8
    """Subtract each column's own offset, as a thermal sensor has."""
    levels = grey_levels(pixels)
    columns = levels.nanmean(1, True).nan_to_num(0.0)
    return (levels - columns + blur(columns, _STRIPE_RADIUS)).clamp_(1, 255).nan_to_num_(0.0).round_().to(torch.uint8)


def _without_spikes(pixels: Tensor) -> Tensor:  # [B, h, w] uint8
    """Take the median of three pixels along the rows, and then along the columns. What is ignored stays so."""
    medians = pixels
    for axis in (1, 2):
        before, after = medians.roll(1, axis), medians.roll(-1, axis)
        medians = medians.clamp(torch.minimum(before, after), torch.maximum(before, after))
    return medians * pixels.clamp(max=1)


def _despeckled(pixels: Tensor) -> Tensor:  # [B, h, w] uint8
    """Apply a morphological opening. It also takes flakes that touch, which over a blank sky are all there is."""
    return dilate(erode(pixels, _OPENING), _OPENING)
