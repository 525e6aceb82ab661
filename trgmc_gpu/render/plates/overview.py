"""All sampled frames on a thumbnail of the canvas, where their exposure and flare are evened out."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from ...geometry.camera import Maps, Size
from ...kernels.filters import blur, erode
from ...media.memory import resize
from ...runtime.batching import Batcher
from ..canvas import CanvasGeometry
from ..exposure import joint_gains, joint_glare
from ..warping import enlarge, inset, resample
from .consensus import MIN_AGREEMENT, agreement
from .samples import Samples, stored_size

_PIXELS, _MAX_SCALE = 12_000, 0.25  # small enough to hold every view of the whole canvas
_POWER = 4  # of a view's agreement, which gives its prior weight
_GLARE_PARTS = 10  # glare is smooth over one such part of a frame's short side
_FADE = 0.15  # of a frame's short side, over which its weight falls to the edge so as to leave no seam
_MIN_FADE = 1e-3  # the very edge still counts where no other frame reaches
_SUBJECT_WEIGHT = 1e-4  # a view of something that moves counts only where there is no other
_BYTES_PER_PIXEL = 50  # of a view, while it is placed


class Overview(NamedTuple):
    gains: Tensor  # [S, 3, 1, 1]
    glare: Tensor  # [S, 3, h, w] over the whole canvas
    prior: Tensor  # [S, 1, h, w] each view's quality, and its agreement over areas as large as a person


def overview_of(samples: Samples, canvas: CanvasGeometry, graphics: Tensor | None, batcher: Batcher) -> Overview:
    scale = min(_MAX_SCALE, math.sqrt(_PIXELS / math.prod(canvas.size)))
    even_width, even_height = (2 * math.ceil(side * scale / 2) for side in canvas.size)
    small = canvas.resized((even_width, even_height))
    width, height = (max(2, round(side * scale)) for side in stored_size(canvas))

    def place(some: slice) -> tuple[Tensor, Tensor]:
        maps = small.into_frames(samples.rows[some], small.whole, samples.previews.device)
        views = resample(resize(samples.previews[some], (width, height)).float(), maps)
        weights = view_weights(view_depths(maps, graphics, canvas.frame_size), canvas.frame_size)
        return views, without_subjects(weights, resample(samples.subjects[some], maps))

    views, weights = batcher.run(place, len(samples.rows), _BYTES_PER_PIXEL * math.prod(small.size))
    gains = joint_gains(views[..., ::2, ::2], weights[..., ::2, ::2])  # three gains a frame need few pixels
    views *= gains
    glare = joint_glare(views, weights, max(1, min(width, height) // _GLARE_PARTS))
    views -= enlarge(glare, views)

    # Each strip of two rows is a tile, since comparing views takes the square of their number in memory.
    strips, strip_weights = (images.unflatten(2, (-1, 2)).movedim(2, 0) for images in (views, weights))
    strip_bytes = 2 * even_width * len(views) ** 2
    agreeing = batcher.run(lambda part: agreement(strips[part], strip_weights[part]), len(strips), strip_bytes)
    agreeing = blur(erode(agreeing.movedim(0, 2).flatten(2, 3), 1), 2).clamp_(min=MIN_AGREEMENT)
    return Overview(gains, glare, agreeing.pow_(_POWER).mul_(samples.quality.view(-1, 1, 1, 1)))


def view_depths(maps: Maps, graphics: Tensor | None, size: Size) -> Tensor:  # [B, 1, h, w]
    """How far inside a frame each sample lies, in its pixels. It is negative outside, and on its graphics."""
    depths = inset(maps, size)
    return depths if graphics is None else depths.sub_(resample(graphics, maps, "nearest"), alpha=max(size))


def without_subjects(weights: Tensor, subjects: Tensor) -> Tensor:  # each [B, 1, h, w]; it overwrites `weights`
    return weights.mul_((1 - subjects).clamp_(min=_SUBJECT_WEIGHT))


def view_weights(depths: Tensor, size: Size) -> Tensor:  # [B, 1, h, w]
    """Weights that fade towards a frame's edge, and are 0 where the depth is negative."""
    return (depths / (_FADE * min(size))).clamp_(_MIN_FADE, 1).mul_(depths.sign().clamp_(min=0))
