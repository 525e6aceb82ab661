"""The labeller. It alone decides where shots and segments start, and which frames count as measured.

Links also hold on what is no background, such as spray, a hand over the lens or a passing lorry. So each frame earns
something for being measured in its component, each change of coordinates costs something, and Viterbi's algorithm
finds the best sequence. Offline it is traced back from the end; live, the best so far is reported.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...runtime.indexing import run_starts
from ..congealing.fitting import LOOSE
from ..keyframes import MIN_TEXTURE, NONE, KeyframeMap
from .fades import FadeFinder
from .steps import Steps

AROUND = 3  # frames on either side; a flash or a jolt spoils several steps in a row, and a cut only one
_BROKEN = 0.12  # continuity; across a cut under 0.1 of the blocks are found again, and in the wildest shot 0.2
_COLLAPSE = 0.5  # of the continuity nearby; between two blurred scenes, chance alone finds up to 0.45 of the blocks
_STANDS_OUT = 1.5  # times the change of the trouble nearby, if that is lost too, or if this step does have a fit
_CLEAN = 0.9  # the continuity of a step that is no trouble, though a fast pan may change as much as a cut
_MIN_CHANGE = 2.0  # grey levels; noise and flicker change less
# In frames, since a sharp and measured one earns 1:
_LOOSE_GAIN = 0.2  # earned by a frame that fits loosely, which may be noise alone
_NONRIGID = 3.0  # lost by a frame that links only to its neighbour, and loosely, as water and fur do
_BREAK_COST, _COST_PER_CONTINUITY = 4.0, 12.0  # of new coordinates; the better the picture goes on, the dearer
_ENTRY_COST = 0.02  # of taking up coordinates; a cut earns half of it, so that the view after a flash is the old one


class LabelTerms(NamedTuple):
    """About each of T frames, and the step into it."""

    component: np.ndarray  # NONE where the frame is not registered
    gain: np.ndarray  # for calling it measured
    cost: np.ndarray  # of ending the coordinates before it
    is_cut: np.ndarray  # bool: if they end here, so does the shot


def label_terms(
    keymap: KeyframeMap,
    fades: FadeFinder,
    frames: np.ndarray,  # [T] consecutive, of one clip
    steps: Steps,  # [T]
    keyframes: np.ndarray,  # [T] that each was placed against
    error: np.ndarray,  # [T] units
) -> LabelTerms:
    graph = keymap.graph
    texture, is_keyframe = graph.texture[keyframes], graph.frame[keyframes] == frames
    follows_keyframe = is_keyframe & np.concatenate([[False], is_keyframe[:-1]])
    is_loose = error > LOOSE * keymap.raster.pitch(0)
    rigidity = np.where(is_loose, _LOOSE_GAIN - _NONRIGID * follows_keyframe, ~steps.hidden)
    gain = np.square(np.minimum(texture / MIN_TEXTURE, 1)) * rigidity + _ENTRY_COST

    is_blend, is_blend_cut = fades.blends(graph.clip[keyframes[0]], frames)
    is_broken = ~steps.found & (steps.continuity < _BROKEN)
    is_abrupt = _is_abrupt(steps, is_broken)
    is_sharp = np.minimum(texture, np.concatenate([[0], texture[:-1]])) >= MIN_TEXTURE
    cost = _BREAK_COST + _COST_PER_CONTINUITY * steps.continuity
    cost[is_abrupt] = 1  # a hand over the lens can come as abruptly
    cost[graph.restarts[keyframes] & (frames <= graph.component[keyframes])] = 0
    cost[(is_abrupt & is_sharp) | is_blend_cut] = -_ENTRY_COST / 2

    is_registered = graph.linked[keyframes] & ~graph.is_blank[keyframes] & ~is_blend
    is_cut = is_abrupt | is_blend_cut | (is_broken & (steps.change > _MIN_CHANGE))
    return LabelTerms(np.where(is_registered, graph.component[keyframes], NONE), gain, cost, is_cut)


def _is_abrupt(steps: Steps, is_broken: np.ndarray) -> np.ndarray:  # [T] bool
    """Tell which steps find little of the frame before, and change more than the trouble around them does."""
    if steps.continuity.min() >= _COLLAPSE:  # as nearly every live frame is
        return is_broken
    is_lost = is_broken | (steps.continuity < _COLLAPSE * _nearby(steps.continuity, beyond_ends=1).min(1))
    demanded = steps.change * np.where(is_lost, _STANDS_OUT, steps.continuity < _CLEAN)
    needed = _nearby(demanded, beyond_ends=0).max(1) * np.where(steps.found, _STANDS_OUT, 1)
    return is_lost & (steps.change > np.maximum(needed, _MIN_CHANGE))


def _nearby(values: np.ndarray, *, beyond_ends: float) -> np.ndarray:  # [T] -> [T, 2 * AROUND]
    ends, beside = np.full(AROUND, beyond_ends), np.r_[:AROUND, AROUND + 1 : 2 * AROUND + 1]
    return np.concatenate([ends, values, ends])[np.arange(len(values))[:, None] + beside]


@dataclass(eq=False)
class Stretch:
    """Frames from `start` on that are tracked in one component, or with NONE, are hidden."""

    start: int
    component: int
    shot_start: int
    earlier: "Stretch | None"


class _Path(NamedTuple):
    score: float
    last: Stretch


class Labeller:
    """It keeps the best path that ends in each component. One whose frames are not in view waits at no cost."""

    def __init__(self) -> None:
        self._paths = {NONE: _Path(0.0, Stretch(0, NONE, 0, None))}
        self._frame = 0
        self._last_component = NONE

    @property
    def best(self) -> Stretch:
        return max(self._paths.values(), key=lambda path: path.score).last

    def advance(self, terms: LabelTerms) -> None:
        """Extend the paths. Nothing is decided within a run of frames with like terms, so those go together."""
        kinds = 8 * terms.component + 4 * (terms.gain > 0) + 2 * terms.is_cut + (terms.cost < _BREAK_COST)
        for first, stop in pairwise([*np.flatnonzero(run_starts(kinds)).tolist(), len(kinds)]):
            if self._frame:
                self._end_coordinates(terms.cost[first], terms.is_cut[first])
            if (component := int(terms.component[first])) != NONE:
                self._track(component, terms.gain[first:stop].sum())
            self._frame += stop - first

    def rename(self, old: int, new: int) -> None:
        """Rename a component that has been joined to another."""
        path = self._paths[new] = self._paths.pop(old)
        path.last.component = new

    def _end_coordinates(self, cost: float, is_cut: bool) -> None:
        best = max(self._paths.values(), key=lambda path: path.score)
        hidden = self._paths[NONE]
        if best.score - cost > hidden.score:
            shot_start = self._frame if is_cut else best.last.shot_start
            hidden = _Path(best.score - cost, Stretch(self._frame, NONE, shot_start, best.last))
        useful = {key: path for key, path in self._paths.items() if path.score > hidden.score - self._entry_cost(key)}
        self._paths = useful | {NONE: hidden}

    def _entry_cost(self, component: int) -> float:
        """Price taking up coordinates. Those given up while their frames were in view are as dear as a break."""
        return _COST_PER_CONTINUITY if component == self._last_component else _ENTRY_COST

    def _track(self, component: int, gain: float) -> None:
        if component not in self._paths:
            score, hidden = self._paths[NONE]
            score -= self._entry_cost(component)
            self._paths[component] = _Path(score, Stretch(self._frame, component, hidden.shot_start, hidden))
        self._last_component = component
        score, last = self._paths[component]
        self._paths[component] = _Path(score + gain, last)


class Labels(NamedTuple):
    """Of T frames, all bool."""

    measured: np.ndarray
    starts: np.ndarray  # of segments
    cuts: np.ndarray  # which start shots too


def label(terms: LabelTerms) -> Labels:
    labeller = Labeller()
    labeller.advance(terms)
    labels = Labels(*np.zeros((3, len(terms.gain)), bool))
    stretch: Stretch | None = labeller.best
    stop, is_followed = len(terms.gain), False
    while stretch is not None:
        frames = slice(stretch.start, stop)
        labels.cuts[stretch.shot_start] = True
        if stretch.component != NONE:
            labels.measured[frames] = terms.component[frames] == stretch.component
        elif is_followed:
            labels.starts[stretch.start] = True
        stop, is_followed = stretch.start, stretch.component != NONE
        stretch = stretch.earlier
    return labels._replace(starts=labels.starts | labels.cuts)
