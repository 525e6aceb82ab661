"""Noticing that frames were flipped or cropped after they were aligned.

Either leaves the background moving as the alignment says, but the other way or further. So a few pairs of frames are
compared under the alignment, and under such variants of it.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ... import kernels
from ...alignment import Alignment
from ...estimation.features import raster_of
from ...geometry import IDENTITY, distances, identities, invert, resizing
from ...geometry.camera import Size
from ...kernels import known_mean
from ...media.pixels import size_of, to_grey
from ...runtime.devices import take_frames, upload

_SIDE = 160  # pixels; frames are shrunk by a whole factor, to no less than this
_PAIRS = 6  # of frames
_PROBES = 20  # points along each side of a frame
_BEST_MOTION, _MIN_MOTION = 4.0, 0.4  # of those pixels; more lets errors add up, and with less, nothing can be told
# Of the motion along each axis, in a clip that was left alone, cropped, flipped or both:
_FACTORS = ((1, 1), (1.15, 1.15), (1.45, 1.1), (1.45, 1.45), (2, 2), (-1, 1), (-1.4, 1.2), (-2, 2), (1, -1))
_NOISE = 0.02  # of the frames' contrast; smaller errors all count alike
_CLEARLY_BETTER = 0.03  # the fall in the mean logarithm of the error, from which a variant is believed


def are_misfits(clips: Tensor, alignments: Sequence[Alignment]) -> np.ndarray:  # [B, T, C, H, W] -> [B] bool
    (count, length), (width, height) = clips.shape[:2], size_of(clips)
    if length < 2 or not count:
        return np.zeros(count, bool)
    factor = max(1, max(width, height) // _SIDE)
    size = max(1, width // factor), max(1, height // factor)
    raster = raster_of(*size)
    pairs, motions, moves = map(np.stack, zip(*(_pairs(alignment, size) for alignment in alignments), strict=True))
    if not moves.any():
        return np.zeros(count, bool)

    frames, places = np.unique(
        (pairs + length * np.arange(count)[:, None, None]).transpose(2, 0, 1), return_inverse=True
    )
    grey = to_grey(take_frames(clips.flatten(0, 1), upload(frames, clips.device)), size)
    first, second = grey.index_select(0, upload(places.ravel(), clips.device)).chunk(2)
    changes = _changes()
    variants = changes @ torch.from_numpy(motions).view(-1, 1, 3, 3) @ invert(changes)
    points = upload(raster.probes(_PROBES)[None], clips.device, torch.float32)
    before = kernels.sample(first, points, identities(len(first), 1, like=points), raster.pitch(0))
    after = kernels.sample(second, points, upload(variants, clips.device, torch.float32), raster.pitch(0))

    contrast = known_mean((before - known_mean(before)[..., None]).abs_())[..., None]
    errors = (after - before).abs_().add_(_NOISE * contrast).log_()
    gains = known_mean(errors[:, :1] - errors).nan_to_num(0.0, 0.0, 0.0).unflatten(0, (count, -1)).cpu().numpy()
    return (gains * moves[..., None]).sum(1).max(1) > _CLEARLY_BETTER * moves.sum(1)


def _pairs(alignment: Alignment, size: Size) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pick `[P, 2]` frames. Return them, their motion `[P, 3, 3]` in units, and whether it is large enough."""
    raster, segments = raster_of(*size), alignment.segments.numpy()
    poses = alignment.homographies.numpy() @ _from_unit(size, alignment.size)
    starts = np.linspace(0, len(alignment) - 1, _PAIRS).round().astype(int)
    motions = invert(poses) @ poses[starts, None]  # [P, T, 3, 3]
    pixels = distances(motions, IDENTITY, raster.probes(2)).mean(-1) * raster.unit
    pixels = np.nan_to_num(pixels) * (segments == segments[starts, None])
    ends = np.abs(np.log(pixels / _BEST_MOTION + 1e-9)).argmin(1)
    chosen = np.arange(_PAIRS), ends
    return np.c_[starts, ends], motions[chosen], pixels[chosen] > _MIN_MOTION


@lru_cache(maxsize=16)
def _from_unit(size: Size, aligned_size: Size) -> np.ndarray:  # [3, 3] to the pixels that were aligned
    return invert(raster_of(*size).to_unit() @ resizing(aligned_size, size)).numpy()


@lru_cache(maxsize=1)
def _changes() -> Tensor:  # [H, 3, 3] about the frame's centre; the first is the identity
    return torch.tensor([[x, y, 1] for x, y in _FACTORS], dtype=torch.float64, device="cpu").diag_embed()
