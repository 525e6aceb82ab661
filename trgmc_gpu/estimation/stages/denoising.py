"""Taking out of the frames what differs from each to the next and would be tracked in place of the scene.

Specks, such as snow and rain, have all the corners. Noise, as in a dim recording, hides the scene's own gradients.
"""

from dataclasses import replace
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from ... import kernels
from ...kernels import blur, dilate, erode, grey_levels
from ...runtime.devices import Batcher, as_arrays, upload
from ...runtime.indexing import runs
from ..features import Window, thumbnails

_RADIUS = 3  # pixels to the neighbours that a speck stands out from; a larger thing is a subject
_OPENING = 2  # pixels of radius; a wider one spreads the dark ringing that a codec puts around each flake
_SPECK_CONTRAST = 25  # grey levels; grain has less
_SAMPLED_ROWS = slice(None, None, 12)  # these cross a hundred flakes of a fall that matters
_MIN_SPECKS = 0.012  # of the pixels, over the dark specks; fine texture has as many dark ones as bright
_MIN_GROUND = 0.45  # the thumbnail's mean contrast without them; stars and beads are all that their picture has
_MAX_NOISE = 1.5  # of the contrast on the thumbnail; with more between neighbouring pixels, frames are blurred
_MAX_BLURS = 4  # times, over 3x3 pixels; more would leave a patch nothing to hold


class Denoiser:
    def __init__(self, batcher: Batcher, clips: int) -> None:
        self._batcher = batcher
        self._needs = np.zeros((clips, 2), np.int64)  # whether specks are taken out, and how often it is blurred

    def cleaned(self, window: Window, samples: np.ndarray) -> Window:
        """Clean each clip as most of its `samples`, which are positions, call for; with none, as before."""
        if len(samples):
            needs = _needs(window, samples)
            for rows in runs(window.clip[samples]):
                self._needs[window.clip[samples[rows[0]]]] = np.median(needs[rows], 0)
        if not self._needs.any():
            return window
        parts = [
            self._clean(window.pixels[rows[0] : rows[-1] + 1], *self._needs[window.clip[rows[0]]])
            for rows in runs(window.clip)
        ]
        return replace(window, pixels=torch.cat(parts))

    def _clean(self, pixels: Tensor, has_specks: int, blurs: int) -> Tensor:  # [T, h, w] uint8
        def work(part: slice) -> Tensor:
            frames = _despeckled(pixels[part]) if has_specks else pixels[part]
            if not blurs:
                return frames
            levels = grey_levels(frames)
            for _ in range(blurs):
                levels = blur(levels, 1)
            return levels.nan_to_num(0.0).round().to(torch.uint8)

        return self._batcher.run(work, len(pixels), 12 * pixels[0].numel())


def _needs(window: Window, positions: np.ndarray) -> np.ndarray:  # [B] -> [B, 2]
    frames = window.pixels[upload(positions, window.pixels.device)]
    centre, *around = (view[:, _SAMPLED_ROWS].short() for view in _with_neighbours(frames))
    darkest, brightest = reduce(torch.minimum, around), reduce(torch.maximum, around)
    excess = (centre > brightest + _SPECK_CONTRAST).float() - (centre < darkest - _SPECK_CONTRAST).float()
    pyramid = kernels.pyramid(frames, window.raster.top_level)
    noise, contrast = _roughness(grey_levels(frames[:, _SAMPLED_ROWS])), _roughness(pyramid[-1])
    specks, noisiness = as_arrays(excess.mean((1, 2)), (noise / contrast).nan_to_num(0.0))
    blurs = np.floor(np.square(noisiness / _MAX_NOISE)).clip(max=_MAX_BLURS)
    has_specks = (specks > _MIN_SPECKS) & (blurs == 0)
    if has_specks.any():
        ground = thumbnails(kernels.pyramid(_despeckled(frames), window.raster.top_level), window.raster)
        has_specks &= (ground.abs().mean((1, 2)) > _MIN_GROUND).cpu().numpy()
    return np.c_[has_specks, blurs]


def _roughness(images: Tensor) -> Tensor:  # [B, h, w] -> [B]
    return (images[..., 2:] + images[..., :-2] - 2 * images[..., 1:-1]).abs().nanmean((1, 2))


def _despeckled(pixels: Tensor) -> Tensor:  # [B, h, w] uint8
    """Apply a morphological opening. It also takes flakes that touch, which over a blank sky are all there is."""
    return dilate(erode(pixels, _OPENING), _OPENING)


def _with_neighbours(pixels: Tensor) -> list[Tensor]:  # [B, h, w] -> five views [B, h - 6, w - 6]
    inner, before, after = slice(_RADIUS, -_RADIUS), slice(-2 * _RADIUS), slice(2 * _RADIUS, None)
    places = (inner, inner), (inner, before), (inner, after), (before, inner), (after, inner)
    return [pixels[:, rows, columns] for rows, columns in places]
