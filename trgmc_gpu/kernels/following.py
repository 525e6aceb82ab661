"""Following one layer through a chain of pairs of frames, by Viterbi's algorithm. It works on the CPU.

A step has H + 1 *hypotheses*: each of its layers, and then a background that is not seen.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..runtime.devices import as_arrays
from ..runtime.indexing import run_ends, run_starts
from .forms import kernel
from .types import Layers

_SCORE_RESOLUTION = 1024  # steps per unit of score


class Following(NamedTuple):
    """Costs are in the units of a score, which is the logarithm of a layer's likeness."""

    min_weight: float  # blocks that a viable layer has
    min_share: float  # and its share of the strongest layer's
    frames_per_score: float
    unviable_cost: float
    unseen_cost: float  # a step
    switch_cost: float  # to a layer that shares no cell with the last
    reported_switch: float  # of that cost
    same_layer: float  # the share of cells from which a switch is free
    min_cells: float  # that this share is of
    memory: float  # frames over which a block's having moved fades; it is forgotten after twice as many


class Trail(NamedTuple):
    """Of the step into a frame: between calls, each clip's last."""

    footprints: Tensor  # [C, 2 * (H + 1), cells] as `with_rest` gives them
    scores: Tensor  # [C, H + 1] behind the best
    path: Tensor  # [C] int64: the hypothesis
    has_led: Tensor  # [C] bool: at some time, the chosen layer has had most blocks
    moving: Tensor  # [C, N]


class Background(NamedTuple):
    """Of each of T - 1 steps."""

    layer: Tensor  # [T - 1] int64
    is_seen: Tensor  # [T - 1] bool; if not, something else fills the view
    switched: Tensor  # [T - 1] bool: it follows other things than in the step before
    was_outvoted: Tensor  # [T - 1] bool: another layer has had more blocks in every step of the clip
    moving: Tensor  # [T - 1, N] how lately each block was seen to move otherwise, from 1 down to 0
    on_other_layer: Tensor  # [T - 1, N] bool


class Followed(NamedTuple):
    background: Background
    trail: Trail


@kernel
def follow_background(layers: Layers, clips: Tensor, trail: Trail, settings: Following) -> Followed:
    """`clips` `[T]` is each frame's, ascending, and `layers` lead from each frame to the next."""
    weight, likeness, outliers, footprints, clip, *ended = as_arrays(*layers, clips, *trail)
    firsts, before = run_starts(clip), Trail._make(ended)

    def by_frame(of_steps: np.ndarray, carried: Tensor) -> np.ndarray:  # [T - 1, ...] and [C, ...] -> [T, ...]
        entries = np.concatenate([of_steps[:1], of_steps])
        entries[firsts] = carried[clip[firsts]]
        return entries

    viable = weight >= np.maximum(settings.min_share * weight.max(1, keepdims=True), settings.min_weight)
    scores = np.log(likeness + 1e-6)
    scores = (scores - scores.max(1, keepdims=True)) / settings.frames_per_score - settings.unviable_cost * ~viable
    scores = np.concatenate([scores, (scores * viable).min(1, keepdims=True) - settings.unseen_cost], 1)
    footprints = with_rest(footprints, viable)
    arrived = by_frame(footprints[:, 1], before.footprints)
    costs = np.zeros((len(clip), scores.shape[1], scores.shape[1]))
    costs[1:] = switch_costs(arrived[:-1], footprints[:, 0], settings) * ~firsts[1:, None, None]
    path, so_far = best_path(by_frame(scores, before.scores), costs)
    path = by_frame(path[1:], before.path)  # the answer for a clip's first frame has been given

    steps, is_seen = np.arange(len(weight)), path[1:] < weight.shape[1]
    layer = path[1:] * is_seen
    switched = costs[steps + 1, path[:-1], path[1:]] > settings.reported_switch * settings.switch_cost
    leads = by_frame(weight.argmax(1) == layer, before.has_led)
    has_led = leads.cumsum() > (leads.cumsum() - leads)[clip.searchsorted(clip)]
    has_moved = outliers[steps, layer] & is_seen[:, None]
    moving = _faded(by_frame(has_moved.astype(np.float32), before.moving), clip, settings.memory)

    after, lasts = [each.copy() for each in ended], run_ends(clip)
    for kept, entries in zip(after, (arrived, so_far, path, has_led, moving), strict=True):
        kept[clip[lasts]] = entries[lasts]
    chosen = layer, is_seen, switched, ~has_led[1:], moving[1:], has_moved & ~outliers.all(1)
    for field in chosen:
        field[firsts[1:]] = 0  # no step leads from one clip to the next
    return Followed(Background(*map(torch.from_numpy, chosen)), Trail(*map(torch.from_numpy, after)))


def _faded(seen: np.ndarray, clip: np.ndarray, memory: float) -> np.ndarray:  # [T, N], which it overwrites
    """Spread each mark over nearby frames. A subject is still there while it moves as the ground does."""
    reach = 1
    while reach < min(len(clip), 2 * memory):
        fading = (clip[reach:] == clip[:-reach])[:, None] * np.float32(np.exp(-reach / memory))
        earlier, later = seen[:-reach] * fading, seen[reach:] * fading
        np.maximum(seen[reach:], earlier, out=seen[reach:])
        np.maximum(seen[:-reach], later, out=seen[:-reach])
        reach *= 2
    return seen


def with_rest(footprints: np.ndarray, viable: np.ndarray) -> np.ndarray:  # [B, 2, H + 1, cells] and [B, H], both bool
    """Return where each hypothesis holds and where it was tested, `[B, 2, 2 * (H + 1), cells]`.

    Unviable layers hold nowhere. One more hypothesis is all that the first leaves, whose motion is not known.
    """
    is_seen = viable.max(1).reshape(-1, 1, 1, 1)
    agrees = footprints[:, :, :-1] & viable[:, None, :, None]
    agrees = np.concatenate([agrees, ~agrees[:, :, :1] & is_seen], 2)
    return np.concatenate([agrees, agrees | (footprints[:, :, -1:] & is_seen)], 2).astype(np.float32)


def best_path(scores: np.ndarray, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:  # [B, H] and [B, H, H]
    """Return each step's hypothesis `[B]` on Viterbi's best path, and how far behind each is so far."""
    # Whole numbers add exactly, so ties break the same way whatever else is in the batch.
    gains = np.rint((scores[:, None] - costs) * _SCORE_RESOLUTION).astype(np.float64)
    best_up_to = _running_best(gains).max(1)
    best_overall = best_up_to.copy()
    best_overall[:-1] += _running_best(gains[:0:-1].swapaxes(1, 2))[::-1].max(1)
    return best_overall.argmax(1), (best_up_to - best_up_to.max(1, keepdims=True)) / _SCORE_RESOLUTION


def switch_costs(
    before: np.ndarray, after: np.ndarray, settings: Following
) -> np.ndarray:  # from `with_rest` -> [B, H, H]
    """Price a move from each hypothesis to each of the next pair's, by the cells that they share."""
    count = before.shape[1] // 2
    overlaps = before @ after.swapaxes(1, 2)
    shared, both_seen = overlaps[:, :count, :count], overlaps[:, -1:, -1:] > 0
    could_share = np.maximum(np.minimum(overlaps[:, :count, count:], overlaps[:, count:, :count]), settings.min_cells)
    return settings.switch_cost * np.maximum(1 - shared / could_share / settings.same_layer, 0) * both_seen


def _running_best(gains: np.ndarray) -> np.ndarray:  # [B, H, H]
    """Return running products in the (max, +) algebra, in log2(B) rounds."""
    gains, reach = gains.copy(), 1
    while reach < len(gains):
        gains[reach:] = (gains[:-reach, :, :, None] + gains[reach:, None]).max(2)
        reach *= 2
    return gains
