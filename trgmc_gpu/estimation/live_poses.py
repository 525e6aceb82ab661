"""Segments and steady coordinates for live use, where nothing can be taken back."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..geometry import IDENTITY, distances, invert, normalise
from .features.raster import Raster
from .keyframes.graph import NONE
from .stages.labels import Clues, Labeller, Stretch

# A correction is shown little by little, so that a tracker sees no jolt:
_EASING = 0.3  # of what is left of it, and at most that many pixels, per frame
_NEGLIGIBLE = 0.05  # pixels; less is shown at once
_MAX_LAG = 1.5  # pixels at a corner; the rest of a larger one is shown at once, or the answer would be knowingly wrong
_MAX_LAG_WITH_LENS = 16.0  # pixels; no plain homography is right at the corners then


@dataclass
class _Segment:
    label: int
    shot: int
    stretch: Stretch
    gauge: np.ndarray | None = None  # from the component's coordinates to the segment's; None until one is measured


class LiveSegments:
    """Reports the labeller's best path so far. When a loop closes, the answers ease into the correction."""

    def __init__(self, raster: Raster, after: LiveSegments | None) -> None:
        self._raster, self._labeller = raster, Labeller()
        label, shot = (0, 0) if after is None else (after._newest.label + 1, after._newest.shot + 1)
        self._newest: _Segment = _Segment(label, shot, self._labeller.best)
        self.current = self._newest
        self._interrupted = self.current  # the last one that was left, to which the best path may return
        self.measured = False
        self._answer = IDENTITY
        self._unshown = IDENTITY  # what is left of past corrections, in the frame's view

    def place(self, clues: Clues, pose: np.ndarray, has_lens: bool) -> np.ndarray:  # [3, 3] each
        """From the next frame's pose in its component, to its pose in its segment."""
        self._labeller.advance(clues)
        best = self._labeller.best
        best.earlier = None  # nothing is traced back, so memory stays bounded
        segment = self._segment_of(best)
        if segment is not self.current:
            self._interrupted, self.current, self._unshown = self.current, segment, IDENTITY
            self._answer = IDENTITY if segment.gauge is None else self._answer
        self.measured = best.component == clues.component[0] != NONE
        if self.measured:
            if segment.gauge is None:
                segment.gauge = IDENTITY if best.component == best.shot_start else invert(pose)
            self._answer = segment.gauge @ pose @ self._eased(has_lens)
        return self._answer

    def correct(self, old: tuple[int, np.ndarray], new: tuple[int, np.ndarray]) -> None:
        """A solve has given the next frame another component and pose `[3, 3]`. The answers must not jump with it."""
        (component, before), (joined, after), segment = old, new, self.current
        if not self.measured or segment.gauge is None or component != segment.stretch.component:
            return
        if joined == component:
            self._unshown = invert(after) @ before @ self._unshown
        elif joined < component:
            segment.gauge = normalise(segment.gauge @ before @ invert(after))
            self._labeller.rename(component, joined)

    def _segment_of(self, stretch: Stretch) -> _Segment:
        current = self.current
        if stretch is self._interrupted.stretch:
            return self._interrupted
        is_cut = stretch.shot_start != current.stretch.shot_start
        if stretch is current.stretch or (stretch.component == NONE and not is_cut):
            return current
        if current.gauge is None and not is_cut:
            current.stretch = stretch
            return current
        self._newest = _Segment(self._newest.label + 1, self._newest.shot + 1 if is_cut else current.shot, stretch)
        return self._newest

    def _eased(self, has_lens: bool) -> np.ndarray:  # [3, 3]
        if self._unshown is IDENTITY:
            return IDENTITY
        size = distances(self._unshown, IDENTITY, 2 * self._raster.probes(2)).max() * self._raster.unit + 1e-9
        shown = max(_EASING / max(size, 1), 1 - (_MAX_LAG_WITH_LENS if has_lens else _MAX_LAG) / size)
        self._unshown = self._unshown + shown * (IDENTITY - self._unshown) if size > _NEGLIGIBLE else IDENTITY
        return self._unshown
