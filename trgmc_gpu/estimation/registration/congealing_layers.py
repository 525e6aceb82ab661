"""Choosing the background among several motions. This is where a followed subject is rejected.

A *layer* is the part of the picture that moves with one motion. A subject that the camera follows, or a lorry that
passes, can win one pair's vote. The background is the layer that is widely spread and that goes on from pair to pair,
so the choice is made for a whole chain of pairs at once, on the CPU.
"""

from __future__ import annotations

import numpy as np

_SWITCH_COST = 6.0  # in a score's units, which are logarithms: what three pairs with 7 times the support make up
_REPORTED_SWITCH = 0.4  # of that cost; a smaller one is the same layer, with some cells lost
_SAME_LAYER = 0.5  # the share of cells that two motions of one layer have in common, at least
_MIN_CELLS = 4  # fewer in common prove nothing
_SCORE_RESOLUTION = 1024  # steps per unit of score


def with_rest(footprints: np.ndarray, viable: np.ndarray) -> np.ndarray:  # [B, 2, H + 1, cells] and [B, H], both bool
    """From `Layers.footprints`, where each hypothesis holds and where it was tested: `[B, 2, 2 * (H + 1), cells]`.

    Unviable layers hold nowhere. One more hypothesis is all that the first leaves, whose motion is not known.
    """
    is_seen = viable.max(1).reshape(-1, 1, 1, 1)
    agrees = footprints[:, :, :-1] & viable[:, None, :, None]
    agrees = np.concatenate([agrees, ~agrees[:, :, :1] & is_seen], 2)
    return np.concatenate([agrees, agrees | (footprints[:, :, -1:] & is_seen)], 2).astype(np.float32)


def best_path(scores: np.ndarray, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:  # [B, H] and [B, H, H]
    """The hypothesis `[B]` of each step on the best path, as Viterbi finds it; and how far behind each is so far."""
    # Whole numbers add exactly, so ties break the same way whatever else is in the batch.
    gains = np.rint((scores[:, None] - costs) * _SCORE_RESOLUTION).astype(np.float64)
    best_up_to = _running_best(gains).max(1)
    best_overall = best_up_to.copy()
    best_overall[:-1] += _running_best(gains[:0:-1].swapaxes(1, 2))[::-1].max(1)
    return best_overall.argmax(1), (best_up_to - best_up_to.max(1, keepdims=True)) / _SCORE_RESOLUTION


def has_switched(path: np.ndarray, costs: np.ndarray) -> np.ndarray:  # [B] and [B, H, H] -> [B - 1] bool
    return costs[np.arange(1, len(path)), path[:-1], path[1:]] > _REPORTED_SWITCH * _SWITCH_COST


def switch_costs(
    before: np.ndarray, after: np.ndarray
) -> np.ndarray:  # [B, 2 * H, cells] from `with_rest` -> [B, H, H]
    """From each hypothesis of one pair to each of the next, by the cells that they share in their common frame."""
    count = before.shape[1] // 2
    overlaps = before @ after.swapaxes(1, 2)
    shared, both_seen = overlaps[:, :count, :count], overlaps[:, -1:, -1:] > 0
    could_share = np.maximum(np.minimum(overlaps[:, :count, count:], overlaps[:, count:, :count]), _MIN_CELLS)
    return np.maximum(_SWITCH_COST - shared / could_share * (_SWITCH_COST / _SAME_LAYER), 0) * both_seen


def _running_best(gains: np.ndarray) -> np.ndarray:  # [B, H, H]
    """Running products in the (max, +) algebra, in log2(B) rounds."""
    gains, reach = gains.copy(), 1
    while reach < len(gains):
        gains[reach:] = (gains[:-reach, :, :, None] + gains[reach:, None]).max(2)
        reach *= 2
    return gains
