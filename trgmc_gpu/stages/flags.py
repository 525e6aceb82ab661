"""Which of the frames that were linked count as measured. Links also hold on things that are no background."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from ..features.raster import Raster
from ..keyframes.store import MIN_TEXTURE
from ..runtime.indexing import stretches
from .steps import Steps

SHORTEST_RUN = 12  # frames; what links to itself for less, and is no shot, was only in the way
_BLUR_TEXTURE = 0.3  # of the texture of the richest run nearby; a view with less is that scene out of focus
_RUNS_NEARBY = 3  # on either side; a hand over the lens can make a few runs of its own
_SHARPER_FRAMES = 0.75  # the quantile: a shot may turn to plain sky for most of its length, but a cover is never sharp
_LOOSE = 0.55  # pixels of residual; a rigid scene fits a near frame more tightly, even under forward motion
_AROUND = 12  # frames on either side, of which most must be loose; a whip pan is over sooner
_CROWDED = 0.25  # the share of those that are loose keyframes; under parallax or a lens, far keyframes still link
_LULL = 48  # frames; a briefer calm is the animal holding still, and a briefer view is something passing


@dataclass(frozen=True, eq=False)
class Timeline:
    """One clip's frames, as the solvers leave them."""

    poses: Tensor  # [T, 3, 3] units to the coordinates of the component
    component: np.ndarray  # [T]
    measured: np.ndarray  # [T] bool
    placed: np.ndarray  # [T] bool: measured, or led by steps between two keyframes that are linked
    error: np.ndarray  # [T] units
    is_keyframe: np.ndarray  # [T] bool
    times: np.ndarray  # [T]
    texture: np.ndarray  # [T] of the nearest keyframe
    follows_fade: np.ndarray  # [T] bool: its component began inside a fade
    steps: Steps | None  # None for a method that measures none; each new component is then a shot
    cameras: np.ndarray | None = None  # [T] that the poses are through; None for a method without lenses

    def runs(self) -> list[np.ndarray]:
        """The measured frames, split wherever their coordinates change."""
        frames = np.flatnonzero(self.measured)
        return np.split(frames, np.flatnonzero(np.diff(self.component[frames])) + 1) if len(frames) else []

    def without(self, frames: np.ndarray) -> Timeline:  # [T] bool
        return replace(self, measured=self.measured & ~frames, placed=self.placed & ~frames)


def keep_background(timeline: Timeline, abrupt: np.ndarray, raster: Raster) -> Timeline:  # [T] bool, see `is_abrupt`
    if len(abrupt) == 1:
        return replace(timeline, measured=np.ones(1, bool))
    if timeline.steps is not None:
        timeline = _without_nonrigid(timeline, raster)
    timeline = timeline.without(_covers(timeline))
    timeline = timeline.without(_cutaways(timeline, abrupt))
    return timeline if timeline.steps is None else timeline.without(_islands(timeline, abrupt))


def _without_nonrigid(timeline: Timeline, raster: Raster) -> Timeline:
    """Water and fur link only to near frames, and loosely. The coordinates that come out of them are new ones."""
    is_loose = timeline.error > _LOOSE * raster.pitch(0)
    nonrigid = (_share_nearby(is_loose) > 0.5) & (_share_nearby(is_loose & timeline.is_keyframe) > _CROWDED)
    if not nonrigid.any():
        return timeline
    for start, stop in stretches(~nonrigid):
        is_enclosed = start > 0 and stop < len(nonrigid)
        nonrigid[start:stop] = stop - start < (_LULL if is_enclosed else 2 * _AROUND)
    passed = np.cumsum(np.diff(nonrigid, prepend=False))
    return replace(timeline.without(nonrigid), component=timeline.component + passed * len(nonrigid))


def _share_nearby(flags: np.ndarray) -> np.ndarray:  # [T] bool -> [T]
    return np.lib.stride_tricks.sliding_window_view(np.pad(flags, _AROUND, "symmetric"), 2 * _AROUND + 1).mean(1)


def _covers(timeline: Timeline) -> np.ndarray:  # [T] bool
    """A hand over the lens, or a blurred view, can link to itself. It is a gap in the shot, not a shot."""
    is_cover, runs = np.zeros_like(timeline.measured), timeline.runs()
    textures = [np.quantile(timeline.texture[run], _SHARPER_FRAMES) for run in runs]
    for number, run in enumerate(runs):
        richest = max(textures[max(number - _RUNS_NEARBY, 0) : number + _RUNS_NEARBY + 1])
        is_cover[run] = textures[number] < min(_BLUR_TEXTURE * richest, MIN_TEXTURE)
    return is_cover


def _cutaways(timeline: Timeline, abrupt: np.ndarray) -> np.ndarray:  # [T] bool
    """Between two stretches of one scene, what is brief, mostly unmeasured, or came in gradually was in the way."""
    is_cutaway, steps = np.zeros_like(timeline.measured), timeline.steps
    last_seen: dict[int, int] = {}
    for run in timeline.runs():
        component = timeline.component[run[0]]
        if component in last_seen:
            away = slice(last_seen[component] + 1, run[0])
            measured = timeline.measured[away] & ~is_cutaway[away]
            has_cut = steps is None or abrupt[away.start : away.stop + 1].any() or timeline.follows_fade[away].any()
            slid_in = not has_cut and (len(measured) < _LULL or (steps is not None and steps.found[away].all()))
            is_cutaway[away] |= slid_in or measured.sum() < max(SHORTEST_RUN, len(measured) / 2)
        last_seen[component] = run[-1]
    return is_cutaway


def _islands(timeline: Timeline, abrupt: np.ndarray) -> np.ndarray:  # [T] bool
    """In spray or fur, a few frames link now and then. A brief run counts only if it is a third of its shot."""
    is_island, shot = np.zeros_like(timeline.measured), np.cumsum(abrupt)
    lengths = np.bincount(shot)
    for run in timeline.runs():
        is_island[run] = len(run) < min(SHORTEST_RUN, lengths[shot[run[0]]] / 3)
    return is_island
