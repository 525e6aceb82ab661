"""The labeller. It alone decides where shots and segments start, and which frames count as measured.

Links also hold on what is no background, such as spray, a hand over the lens or a passing lorry. So each frame earns
something for being measured in its component, each change of coordinates costs something, and Viterbi's algorithm
finds the best sequence. Offline it is traced back from the end; live, the best so far is reported.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...config import Config
from ...runtime.devices import rows_of
from ...runtime.indexing import run_starts
from ..features import Scaling
from ..keyframes import MIN_TEXTURE, NONE, KeyframeGraph
from .steps import Steps
from .transitions import Transitions

_LOOSE = 0.6  # pixels of residual; a rigid scene fits its neighbour more tightly, even under forward motion
_PASSING = 40  # frames; a lorry that fills the view has gone by then, while a hard cutaway may be briefer
_FLASH = 4  # frames that a flash or a jolt spoils
_SOLVED_AFTER = 4  # frames; live, a keyframe is found to start new coordinates only then
_COVERED = 250  # frames for which a view may be dark or covered, and still come back as the same shot
# In frames, since a sharp and measured one earns 1:
_LOOSE_GAIN = 0.2  # earned by a frame that fits loosely, which may be noise alone
_NONRIGID = 3.0  # lost by a frame that links only to its neighbour, and loosely, as water and fur do
_BREAK_COST, _COST_PER_CONTINUITY = 4.0, 12.0  # of new coordinates; the better the picture goes on, the dearer
_ENTRY_COST = 0.02  # of taking up coordinates, so that the view after a flash keeps its old ones
_CUT_REWARD = 2 * _COST_PER_CONTINUITY  # for ending them at a certain transition; no path that goes on can make it up


class LabelTerms(NamedTuple):
    """About each of T frames, and the step into it."""

    component: np.ndarray  # NONE where the frame is not registered
    gain: np.ndarray  # for calling it measured
    cost: np.ndarray  # of ending the coordinates before it
    is_cut: np.ndarray  # bool: if they end here, so does the shot


def label_terms(
    graph: KeyframeGraph,
    scaling: Scaling,
    transitions: Transitions,
    frames: np.ndarray,  # [T] consecutive, of one clip
    steps: Steps,  # [T]
    keyframes: np.ndarray,  # [T] that each was placed against
    error: np.ndarray,  # [T] units
) -> LabelTerms:
    texture, is_keyframe = graph.texture[keyframes], graph.frame[keyframes] == frames
    follows_keyframe = is_keyframe & np.concatenate([[False], is_keyframe[:-1]])
    # In the pixels of the default preset, since water fits a smaller frame no better for its smaller errors.
    is_loose = error > _LOOSE * Scaling.plan(scaling.size, Config.work_size).raster.pitch(0)
    rigidity = np.where(is_loose, _LOOSE_GAIN - _NONRIGID * follows_keyframe, ~steps.hidden)
    gain = np.square(np.minimum(texture / MIN_TEXTURE, 1)) * rigidity + _ENTRY_COST

    clip = graph.clip[keyframes[0]]
    is_cut, cost = np.zeros(len(frames), bool), _BREAK_COST + _COST_PER_CONTINUITY * steps.continuity
    is_registered = graph.linked[keyframes] & ~graph.is_blank[keyframes]
    if len(transitions.cut) and len((own := transitions.of_clip(clip)).cut) and own.stop.max() >= frames[0]:
        real = rows_of(own, _change_the_scene(graph, own))
        is_fade = real.has_two_views == 0
        since_last = real.start - np.r_[-np.inf, real.stop][:-1]
        is_repeat = is_fade & (since_last < np.where(np.roll(is_fade, 1), _PASSING, _FLASH))
        is_cut = np.isin(frames, real.cut[~is_repeat])  # a fade out and a fade in make one cut
        cost[is_cut] = -_CUT_REWARD
        is_registered &= ~real.cover(clip, frames)
    cost[graph.restarts[keyframes] & (frames <= graph.component[keyframes] + _SOLVED_AFTER)] = 0
    return LabelTerms(np.where(is_registered, graph.component[keyframes], NONE), gain, cost, is_cut)


def _change_the_scene(graph: KeyframeGraph, transitions: Transitions) -> np.ndarray:  # of one clip -> [N] bool
    """Tell real transitions from things that pass: the keyframes before and after share no component."""
    has_view = graph.is_matchable & (graph.linked | (graph.texture >= MIN_TEXTURE))
    own = graph.in_order(np.flatnonzero((graph.clip == transitions.clip[0]) & has_view))
    starts, stops, has_two_views = transitions.start, transitions.stop, transitions.has_two_views > 0
    reach = np.where(has_two_views, np.where(stops > starts, _PASSING, _FLASH), _COVERED)
    spans = np.c_[starts - reach, starts, stops, stops + reach]
    # A hard cut is judged within its own two shots, however brief.
    is_hard = has_two_views & (stops == starts)
    spans[is_hard] = spans.clip(np.r_[0, stops[:-1]][:, None], np.r_[starts[1:], spans.max()][:, None])[is_hard]
    edges = graph.frame[own].searchsorted(spans)
    scenes = graph.component[own]
    is_shared = np.array([np.isin(scenes[first:start], scenes[stop:last]).any() for first, start, stop, last in edges])
    sharp = np.r_[0, np.cumsum(graph.texture[own] >= MIN_TEXTURE)][edges]  # a lost focus is no new view
    is_covered = (edges[:, ::2] == edges[:, 1::2]).all(1)  # a hand over the lens changes from frame to frame
    return ~is_shared & ~is_covered & (has_two_views | (sharp[:, ::2] < sharp[:, 1::2]).all(1))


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
