"""Registering frames to keyframes with no guess: descriptors propose motions, and patches choose among them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..congealing.fit import Fit
from ..congealing.layers import choose_layers
from ..congealing.links import Links
from ..features.window import Window
from ..keyframes.graph import Pairs
from ..keyframes.map import KeyframeMap
from ..runtime.devices import download, upload
from ..runtime.timing import stage
from .from_guess import Guess, Search, register_from_guess
from .hypotheses import Hypotheses, propose, refine_and_score

# A score counts by the time that its pair spans, however many keyframes that takes.
_FULL_SCORE_FRAMES, _MIN_SCORE_SHARE = 24, 0.1
_UNVIABLE_COST = 20.0  # in a score's units; more than leaving a layer and coming back to it costs
_BACKGROUND_BONUS = 10.0  # per unit of background probability, so that what earlier links said outweighs one pair
_MOVING_PROBABILITY = 0.33  # a layer whose points are less likely to be background is not the one followed so far


class Match(NamedTuple):
    fit: Fit  # on the CPU
    links: Links  # [B, 1, L] on the device
    switched_layer: np.ndarray  # [B] bool: it follows other things than the links before it did


def match_keyframes(keymap: KeyframeMap, window: Window, pairs: Pairs, *, as_chain: bool = False) -> Match:
    """Register keyframes of the window to their partners. Pairs that follow each other `as_chain` keep to one layer."""
    graph = keymap.graph
    continues, duration = np.zeros(len(pairs), bool), np.ones(len(pairs))
    if as_chain:
        continues[1:] = pairs.partners[1:] == pairs.keyframes[:-1]
        gaps = graph.frame[pairs.keyframes] - graph.frame[pairs.partners]
        duration = np.clip(gaps / _FULL_SCORE_FRAMES, _MIN_SCORE_SHARE, 1)
    positions = keymap.positions(window, pairs.keyframes)
    return _match(keymap, window, positions, pairs.partners, keymap.slots(pairs.keyframes), continues, duration)


def match_frames(keymap: KeyframeMap, window: Window, positions: np.ndarray, partners: np.ndarray) -> Match:
    """The same for frames that are no keyframes, each by itself."""
    count = len(positions)
    return _match(keymap, window, positions, partners, None, np.zeros(count, bool), np.ones(count))


@stage("matching from scratch")
def _match(
    keymap: KeyframeMap,
    window: Window,
    positions: np.ndarray,  # [B]
    partners: np.ndarray,  # [B] keyframes
    own_slots: Tensor | None,  # [B]
    continues: np.ndarray,  # [B] bool; see `choose_layers`
    duration: np.ndarray,  # [B] the weight of each pair's scores
) -> Match:
    store, device, slots = keymap.store, keymap.device, keymap.slots(partners)

    def work(part: slice) -> Hypotheses:
        pyramid = window.pyramid(positions[part])
        own = None if own_slots is None else own_slots[part]
        keypoints = store.find_keypoints(pyramid) if own is None else store.keypoints(own)
        return refine_and_score(keymap, pyramid, slots[part], own, propose(keymap, pyramid, keypoints, slots[part]))

    hypotheses = store.batcher.run(work, len(positions), store.frame_bytes * 3 // 2)
    scores = hypotheses.scores * upload(duration, device, torch.float32)[:, None] - _UNVIABLE_COST * ~hypotheses.viable
    scores = scores + _BACKGROUND_BONUS * (hypotheses.background_probability - 0.5).sum(-1)
    choice = choose_layers(scores, hypotheses.in_partner, hypotheses.in_frame, upload(continues, device))

    in_partner, _ = hypotheses.background_probability.unbind(-1)
    was_moving = in_partner.gather(1, choice.hypothesis[:, None])[:, 0] < _MOVING_PROBABILITY
    best = hypotheses.homographies.gather(1, choice.hypothesis.view(-1, 1, 1, 1).expand(-1, 1, 3, 3))
    search = Search(keymap.config.points, Guess.CLOSE)
    fit, links = register_from_guess(keymap, window, positions, partners[:, None], best, search)
    *fields, switched_layer = download(*fit, choice.switched | was_moving)
    return Match(Fit(*fields), links, switched_layer.numpy())
