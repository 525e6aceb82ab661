"""Following the background's layer from step to step, and from one window into the next."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..congealing.layers import Footprint, best_path, has_switched, switch_costs
from ..runtime.devices import upload
from ..runtime.indexing import run_ends, run_starts
from .to_neighbour import Layer, Layers

_MIN_WEIGHT, _MIN_WEIGHT_SHARE = 3, 0.1  # blocks, and of the other layer's; a layer with less is chance
_FRAMES_PER_SCORE = 8  # a layer's score counts by the time that it holds
# In a score's units:
_UNVIABLE_COST = 20.0  # more than leaving a layer and coming back to it costs
_UNSEEN_COST = 0.25  # a step; the background is waited for behind something for about two seconds
_LOYALTY = 0.03  # for the layer that was followed, so that a tie does not flip an answer already given
_MEMORY = 4.0  # frames over which a block's having moved is forgotten; about half a stride


class Background(NamedTuple):
    """Of each of T - 1 steps."""

    layer: Layer
    is_seen: Tensor  # [T - 1] bool; if not, something else fills the view
    switched: Tensor  # [T - 1] bool: it follows other things than in the step before
    moving: Tensor  # [T - 1, N] how lately each block was seen to move otherwise, from 1 down to 0


class _Standing(NamedTuple):
    """How the choice stands in each of T frames, or at the end of each clip's last window."""

    scores: Tensor  # [T, H] 0 for the best layer so far, and less for the others
    agrees: Tensor  # [T, H, cells] of a `Footprint` in that frame
    tested: Tensor  # [T, H, cells]


class _Clips(NamedTuple):
    """Where the C clips of a window lie."""

    numbers: Tensor  # [C]
    firsts: Tensor  # [C] positions
    lasts: Tensor  # [C]


class BackgroundFollower:
    def __init__(self, clips: int, device: torch.device) -> None:
        self._device, self._clip_count = device, clips
        self._followed = torch.zeros(clips, dtype=torch.int64, device=device)
        self._standing: _Standing | None = None
        self._moving: Tensor | None = None

    def choose(self, clip: np.ndarray, layers: Layers) -> Background:
        """`clip` `[T]` is that of each frame; `layers` lead from each to the next."""
        indices = np.unique(clip), np.flatnonzero(run_starts(clip)), np.flatnonzero(run_ends(clip))
        clips = _Clips(*(upload(index, self._device) for index in indices))
        hypothesis, switched = self._best_layers(clip, clips, layers)
        is_seen = hypothesis < layers.scores.shape[1]
        chosen = torch.arange(len(hypothesis), device=self._device), hypothesis * is_seen
        layer = Layer(*(field[chosen] for field in layers.each))
        return Background(layer, is_seen, switched, self._moving_blocks(clip, clips, layer.outliers & is_seen[:, None]))

    def _best_layers(self, clip: np.ndarray, clips: _Clips, layers: Layers) -> tuple[Tensor, Tensor]:  # [T - 1] each
        """Each step's hypothesis, of which the last stands for an unseen background; and whether it has switched."""
        weight = layers.inlier_weight
        viable = weight >= (_MIN_WEIGHT_SHARE * weight.amax(1, True)).clamp(min=_MIN_WEIGHT)
        scores = (layers.scores - layers.scores.amax(1, True)) / _FRAMES_PER_SCORE - _UNVIABLE_COST * ~viable
        scores = torch.cat([scores, (scores * viable).amin(1, True) - _UNSEEN_COST], 1)

        # One entry for each frame. A clip's first has no step here, and holds how its last window ended.
        into_frame = upload((np.arange(len(clip)) - 1).clip(0), self._device)
        standing = _Standing(*(field[into_frame] for field in (scores, *layers.in_frame.with_rest(viable))))
        if self._standing is None:
            self._standing = _Standing(*(field.new_zeros(self._clip_count, *field.shape[1:]) for field in standing))
        for field, ended in zip(standing, self._standing, strict=True):
            field[clips.firsts] = ended[clips.numbers]

        in_previous = Footprint(*(cells[into_frame] for cells in layers.in_previous.with_rest(viable)))
        continues = upload(~run_starts(clip), self._device)
        costs = switch_costs(in_previous, Footprint(standing.agrees, standing.tested), continues)
        path, so_far = best_path(standing.scores, costs)
        path[clips.firsts] = self._followed[clips.numbers]  # that answer has been given

        is_followed = torch.arange(scores.shape[1], device=self._device) == path[:, None]
        standing = standing._replace(scores=so_far + _LOYALTY * is_followed)
        for field, ended in zip(standing, self._standing, strict=True):
            ended[clips.numbers] = field[clips.lasts]
        self._followed[clips.numbers] = path[clips.lasts]
        return path[1:], has_switched(path, costs)[1:]

    def _moving_blocks(self, clip: np.ndarray, clips: _Clips, outliers: Tensor) -> Tensor:  # [T - 1, N] each
        """A subject stays in much the same place, also in the moments when it moves as the background does."""
        if self._moving is None:
            self._moving = torch.zeros(self._clip_count, outliers.shape[1], device=self._device)
        seen = pad(outliers.float(), (0, 0, 1, 0))
        seen[clips.firsts] = self._moving[clips.numbers]
        reach = 1
        while reach < min(len(clip), 2 * _MEMORY):
            is_one_clip = (clip[reach:] == clip[:-reach])[:, None]
            fading = upload(is_one_clip * np.exp(-reach / _MEMORY), self._device, torch.float32)
            earlier, later = seen[:-reach] * fading, seen[reach:] * fading
            seen[reach:].clamp_(min=earlier)
            seen[:-reach].clamp_(min=later)
            reach *= 2
        self._moving[clips.numbers] = seen[clips.lasts]
        return seen[1:]
