"""Telling cuts from mere trouble. This is where a cut is decided.

A *shot* is what the camera filmed without a break. A cut is a step that finds almost nothing of the frame before,
that changes the picture more than the trouble around it does, and that no link spans.
"""

from __future__ import annotations

import numpy as np

from ..keyframes.store import MIN_TEXTURE
from .flags import Timeline
from .steps import Steps

_MIN_CONTINUITY = 0.15  # of the textured blocks, found again; across a cut under 0.1 are, and in the wildest shot 0.2
_COLLAPSE = 0.5  # of the continuity nearby; between two blurred scenes, chance alone finds up to 0.45 of the blocks
AROUND = 3  # frames on either side; a flash or a jolt spoils several steps in a row, and a cut only one
_BESIDE = np.delete(np.arange(2 * AROUND + 1), AROUND)  # the places in such a neighbourhood, less its middle
_STANDS_OUT = 1.5  # times the change of the trouble nearby, if that is lost too, or if this step does have a fit
_CLEAN = 0.9  # the continuity of a step that is no trouble, though a fast pan may change as much as a cut
_MIN_CHANGE = 2.0  # grey levels; noise and flicker change less


def is_abrupt(steps: Steps) -> np.ndarray:  # [T] consecutive steps -> [T] bool
    """Which steps could be cuts, by the pictures alone."""
    is_lost = _finds_nothing(steps)
    is_lost |= steps.continuity < _COLLAPSE * _nearby(steps.continuity, beyond_ends=1).min(1)
    demanded = steps.change * np.where(is_lost, _STANDS_OUT, steps.continuity < _CLEAN)
    needed = _nearby(demanded, beyond_ends=0).max(1) * np.where(steps.found, _STANDS_OUT, 1)
    return is_lost & (steps.change > needed.clip(_MIN_CHANGE))


def may_be_abrupt(steps: Steps) -> np.ndarray:  # [T] bool
    """What `is_abrupt` needs of a step itself, whatever its neighbours are."""
    return steps.continuity < _COLLAPSE


def _finds_nothing(steps: Steps) -> np.ndarray:  # [T] bool
    return ~steps.found & (steps.continuity < _MIN_CONTINUITY)


def _nearby(values: np.ndarray, *, beyond_ends: float) -> np.ndarray:  # [T] -> [T, 2 * AROUND]
    ends = np.full(AROUND, beyond_ends)
    return np.concatenate([ends, values, ends])[np.arange(len(values))[:, None] + _BESIDE]


def starts_and_cuts(timeline: Timeline, abrupt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:  # [T] bool each
    """Where segments start, and which of those start shots too."""
    runs, steps = timeline.runs(), timeline.steps
    is_sharp = timeline.texture >= MIN_TEXTURE
    cuts = abrupt & is_sharp & np.roll(is_sharp, 1)
    for run in runs:
        cuts[run[0] + 1 : run[-1] + 1] = False  # links span it
    cuts[0] = True
    starts = cuts.copy()
    change = np.zeros(len(abrupt)) if steps is None else steps.change
    for before, after in zip(runs, runs[1:], strict=False):
        between = slice(before[-1] + 1, after[0] + 1)
        if not cuts[between].any():
            start = between.start + (change[between] * (1 + abrupt[between])).argmax()
            starts[start] = True
            cuts[start] = steps is None or abrupt[start] or _has_faded(timeline, steps, between)
            cuts[start] |= steps is not None and _hides_a_cut(steps, is_sharp, between)
    return starts, cuts


def _hides_a_cut(steps: Steps, is_sharp: np.ndarray, between: slice) -> bool:  # [T]
    """Beside a flash or a second cut, a cut does not stand out. But sharp views so close in time would have linked."""
    is_brief = between.stop - between.start <= AROUND + 1
    is_broken = (_finds_nothing(steps) & (steps.change > _MIN_CHANGE))[between].any()
    return is_brief and is_broken and is_sharp[between.start - 1] and is_sharp[between.stop - 1]


def _has_faded(timeline: Timeline, steps: Steps, between: slice) -> bool:
    """Whether one view gave way to the next in a dissolve, or through a blank picture."""
    went_blank = (timeline.texture[between] == 0).any() and not steps.found[between].all()
    return went_blank or timeline.follows_fade[between.stop - 1]
