"""Taking snow out of the frames, and with it rain, dust and sparks.

Flakes have all the corners, and few patches of the ground are free of them, so no robust fit is enough.
"""

from __future__ import annotations

from dataclasses import replace
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..features.correlation import thumbnails
from ..features.filters import dilate, erode
from ..features.window import Window
from ..runtime.batching import Batcher
from ..runtime.devices import upload
from ..runtime.timing import stage

_RADIUS = 3  # pixels to the neighbours that a speck stands out from; a larger thing is a subject
_OPENING = 2  # pixels of radius; a wider one spreads the dark ringing that a codec puts around each flake
_SPECK_CONTRAST = 25  # grey levels; grain has less
_SAMPLED_ROWS = slice(None, None, 12)  # these cross a hundred flakes of a fall that matters
_MIN_SPECKS = 0.012  # of the pixels, over the dark specks; fine texture has as many dark ones as bright
_MIN_GROUND = 0.45  # the thumbnail's mean contrast without them; stars and beads are all that their picture has


@stage("snow")
def without_snow(window: Window, samples: np.ndarray, batcher: Batcher) -> Window:
    """Each clip goes by most of its `samples`, which are positions."""
    votes = np.where(_is_snowing(window, samples), 1, -1)
    snowing = np.bincount(window.clip[samples], votes)[window.clip] > 0
    if not snowing.any():
        return window
    pixels, is_chosen = window.pixels, upload(snowing[:, None, None], window.pixels.device)

    def work(part: slice) -> Tensor:
        return torch.where(is_chosen[part], _despeckled(pixels[part]), pixels[part])

    return replace(window, pixels=batcher.run(work, len(window), 4 * pixels[0].numel()))


def _is_snowing(window: Window, positions: np.ndarray) -> np.ndarray:  # [B] -> [B] bool
    index = upload(positions, window.pixels.device)
    centre, *around = (
        view[:, _SAMPLED_ROWS].index_select(0, index).short() for view in _with_neighbours(window.pixels)
    )
    darkest, brightest = reduce(torch.minimum, around), reduce(torch.maximum, around)
    excess = (centre > brightest + _SPECK_CONTRAST).float() - (centre < darkest - _SPECK_CONTRAST).float()
    has_specks = (excess.mean((1, 2)) > _MIN_SPECKS).cpu().numpy()
    if not has_specks.any():
        return has_specks
    ground = thumbnails(kernels.pyramid(_despeckled(window.pixels[index]), window.raster.top_level), window.raster)
    return has_specks & (ground.abs().mean((1, 2)) > _MIN_GROUND).cpu().numpy()


def _despeckled(pixels: Tensor) -> Tensor:  # [B, h, w] uint8
    """A morphological opening. It also takes the flakes that touch, which over a blank sky would be all there is."""
    return dilate(erode(pixels, _OPENING), _OPENING)


def _with_neighbours(pixels: Tensor) -> list[Tensor]:  # [B, h, w] -> five views [B, h - 6, w - 6]
    inner, before, after = slice(_RADIUS, -_RADIUS), slice(-2 * _RADIUS), slice(2 * _RADIUS, None)
    places = (inner, inner), (inner, before), (inner, after), (before, inner), (after, inner)
    return [pixels[:, rows, columns] for rows, columns in places]
