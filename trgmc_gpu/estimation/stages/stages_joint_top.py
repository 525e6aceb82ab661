"""The stages that work on many keyframes at once: their loops, their poses, and their lens."""

from __future__ import annotations

import numpy as np

from ..congealing.joint import KERNELS
from ..features.window import Window
from ..keyframes.map import KeyframeMap
from .fades import FadeFinder
from .joint import learn_lenses
from .joint_loop_closure import close_loops
from .joint_poses import congeal_latest
from .relocalisation import relocalise

_LOOP_DRIFT = 1.0  # pixels; a smaller disagreement with an old keyframe is not worth a long solve
_SHORT_HORIZON = 6  # the keyframes that a new one may be linked to


def solve_keyframes(keymap: KeyframeMap, window: Window, new: np.ndarray, fades: FadeFinder) -> None:
    """For `new` keyframes, each of which is linked to the one before if it could be."""
    relocalise(keymap, window, new)
    keymap.mark_blanks()
    fades.split(window, new)
    drift = close_loops(keymap, window, new)
    if window.is_live and drift < _LOOP_DRIFT * keymap.raster.pitch(0):
        congeal_latest(keymap, new, horizon=_SHORT_HORIZON, kernels=KERNELS[-2:])
    else:
        congeal_latest(keymap, new)
    learn_lenses(keymap, window, new)
