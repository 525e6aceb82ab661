"""Comparing each frame of a window with the next, as cheaply as the footage allows.

Most of the cost lies in telling layers apart. So a few pairs are compared in full, as *probes*. Between two probes
whose picture moves as one, a single motion is tried first; wherever that does not hold, the full comparison follows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..camera import PINHOLE
from ..features.flow import Blocks, Flow, measure_flow
from ..features.window import Window
from ..keyframes.map import KeyframeMap
from ..runtime.batching import joined, rows_of
from ..runtime.devices import upload
from .pixel_evidence import relighting
from .to_neighbour import Layers, find_layers, find_one_layer

_PROBE_EVERY = 24  # frames; about as long as a subject takes to enter
_FIRST_PROBE = 8  # so that a clip of 16 frames has one in its middle
_AS_ONE = 0.8  # of the textured blocks, on one layer; what is left is too small to pass for the background
_MIN_TEXTURED = 0.5  # of all blocks; on fewer, that layer may be a subject before a blank wall
_COMPARED_ROWS = slice(4, None, 32)  # of pixels; they show fine change, and the blocks' level what lies between


class Neighbours(NamedTuple):
    """What the pixels of B pairs of neighbouring frames give."""

    flow: Flow
    layers: Layers
    change: Tensor  # [B] grey levels of mean difference, with no motion taken out
    relighting: Tensor  # [B, N]
    moves_as_one: Tensor  # [B] bool


def compare_neighbours(keymap: KeyframeMap, window: Window, blocks: Blocks, *, was_as_one: bool) -> Neighbours:
    """Pair t of T - 1 leads from position t to the next. Live, `was_as_one` says what a probe would."""
    pairs, probes = np.arange(len(window) - 1), _probes(window)
    if was_as_one and (quick := _compare(keymap, window, blocks, pairs, as_one=True)).moves_as_one.all():
        return quick
    if not len(probes):
        return _compare(keymap, window, blocks, pairs, as_one=False)
    results, row_of = [], np.full(len(pairs), -1)

    def attempt(some: np.ndarray, *, as_one: bool) -> np.ndarray:  # gives which of all pairs are known to move as one
        is_as_one = np.zeros(len(pairs), bool)
        if len(some):
            row_of[some] = row_of.max() + 1 + np.arange(len(some))
            results.append(_compare(keymap, window, blocks, some, as_one=as_one))
            is_as_one[some] = results[-1].moves_as_one.cpu().numpy()
        return is_as_one

    is_probe = np.isin(pairs, probes)
    is_hopeful = _between_probes(window, probes, attempt(probes, as_one=False)) & ~is_probe
    is_settled = attempt(pairs[is_hopeful], as_one=True) | is_probe
    attempt(pairs[~is_settled], as_one=False)
    return rows_of(joined(results), upload(row_of, keymap.device))


def _probes(window: Window) -> np.ndarray:
    return np.flatnonzero((window.frame[:-1] % _PROBE_EVERY == _FIRST_PROBE) & (np.diff(window.clip) == 0))


def _between_probes(window: Window, probes: np.ndarray, passed: np.ndarray) -> np.ndarray:  # [T - 1] bool each
    """Whether a pair's clip has a probe beside it, and none beside it has failed."""
    later = np.searchsorted(probes, np.arange(len(passed)))
    beside = probes[np.stack([later - 1, later]).clip(0, len(probes) - 1)]
    is_own = window.clip[beside] == window.clip[:-1]
    return is_own.any(0) & (passed[beside] | ~is_own).all(0)


def _compare(keymap: KeyframeMap, window: Window, blocks: Blocks, pairs: np.ndarray, *, as_one: bool) -> Neighbours:
    """Their frames are laid in a row, which also pairs the two sides of each gap. Those pairs are dropped."""
    positions, model = np.union1d(pairs, pairs + 1), keymap.config.model

    def work(part: slice) -> Neighbours:
        pyramid = window.pyramid(positions[part.start : part.stop + 1], keep_bytes=blocks.level > 0)
        flow = measure_flow(pyramid, blocks, as_one=as_one)
        if as_one:
            layers = find_one_layer(flow, blocks, PINHOLE, model)
        else:
            layers = find_layers(pyramid[blocks.level].float(), flow, blocks, PINHOLE, model)
        change = torch.fmax(_mean_change(pyramid[0][:, _COMPARED_ROWS]), _mean_change(pyramid[blocks.level]))
        # It takes two steps to see a blend, so a live pair is spared the work.
        relit = relighting(pyramid[-1], flow, keymap.raster) if len(window) > 2 else change.new_zeros(1, 1)
        return Neighbours(flow, layers, change, relit, _moves_as_one(flow, layers, blocks))

    frame_bytes = keymap.store.frame_bytes // 2  # the frames stay bytes
    compared = keymap.store.batcher.run(work, len(positions) - 1, frame_bytes)
    if len(pairs) == len(positions) - 1:
        return compared
    return rows_of(compared, upload(np.searchsorted(positions, pairs), keymap.device))


def _mean_change(images: Tensor) -> Tensor:  # [B + 1, h, w] -> [B] grey levels
    return images.float().diff(dim=0).abs_().nanmean((1, 2))


def _moves_as_one(flow: Flow, layers: Layers, blocks: Blocks) -> Tensor:  # [B] bool
    agreeing = (flow.found & ~layers.each.outliers[:, 0])[:, : blocks.count].sum(1)
    textured = flow.tested[:, : blocks.count].sum(1)
    return (agreeing >= _AS_ONE * textured) & (textured >= _MIN_TEXTURED * blocks.count)
