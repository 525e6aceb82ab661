"""Segments and steady coordinates for live use, where nothing can be taken back. Live, a cut is decided here."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..features.raster import Raster
from ..geometry import IDENTITY, distances, invert, normalise
from ..stages.flags import SHORTEST_RUN
from ..stages.shots import AROUND, is_abrupt, may_be_abrupt
from ..stages.steps import Steps

# A correction is shown little by little, so that a tracker sees no jolt:
_EASING = 0.3  # of what is left of it, per frame
_MAX_EASING = 0.3  # pixels per frame
_NEGLIGIBLE = 0.05  # pixels; less is shown at once
_MAX_LAG = 1.5  # pixels at a corner; the rest of a larger one is shown at once, or the answer would be knowingly wrong
_MAX_LAG_WITH_LENS = 16.0  # pixels; no plain homography is right at the corners then


class Sighting(NamedTuple):
    """Where the stages have put one frame."""

    pose: np.ndarray  # [3, 3] to the coordinates of its component
    component: int
    linked: bool  # to an earlier frame
    textured: bool  # not covered, black or blurred
    error: float  # units
    pose_before_solve: np.ndarray | None  # [3, 3] as the frames before had it, if they had it
    has_lens: bool


@dataclass
class _Segment:
    label: int
    shot: int
    component: int | None = None  # None until a frame is measured
    gauge: np.ndarray = field(default_factory=IDENTITY.copy)  # from the component's coordinates to the segment's
    measured_frames: int = 0


class LiveSegments:
    """Turns sightings into answers. When a loop closes, they ease into the correction."""

    def __init__(self, raster: Raster, after: LiveSegments | None) -> None:
        self._raster = raster
        self._corners = raster.probes(2) * 2
        self.last_label: int = 0 if after is None else after.last_label + 1
        self._last_shot: int = 0 if after is None else after._last_shot + 1
        self.measured = False
        self._current = _Segment(self.last_label, self._last_shot)
        self._interrupted: _Segment | None = None  # the one before, which a brief cutaway may return to
        self._answer = IDENTITY
        self._unshown: np.ndarray | None = None  # what is left of past corrections, in the frame's view
        self._previous: Sighting | None = None
        self._recent_steps: deque[Steps] = deque(maxlen=AROUND + 1)
        self._is_broken = False  # whether the picture has jumped or gone blank since the last measured frame

    @property
    def label(self) -> int:
        return self._current.label

    @property
    def shot(self) -> int:
        return self._current.shot

    def place(self, sighting: Sighting, step: Steps) -> np.ndarray:  # [3, 3] to the coordinates of the segment
        if self._previous is not None:
            self._recent_steps.append(step)
            if may_be_abrupt(step)[0]:
                recent = Steps._make(map(np.concatenate, zip(*self._recent_steps, strict=True)))
                self._is_broken |= bool(is_abrupt(recent)[-1])
        if not self.measured:  # the last answer did not come from the frames before
            sighting = sighting._replace(pose_before_solve=None)
        self.measured = self._choose_segment(sighting)
        self._previous = sighting
        if self.measured:
            self._current.measured_frames += 1
            self._is_broken = False
            self._answer = self._eased(self._current.gauge @ sighting.pose, sighting.has_lens)
        return self._answer

    def _choose_segment(self, sighting: Sighting) -> bool:
        """Make current the segment that this frame belongs to. False if it belongs to none."""
        current, interrupted, previous = self._current, self._interrupted, self._previous
        before_solve = sighting.pose_before_solve
        is_brief = current.measured_frames < SHORTEST_RUN

        if sighting.component == current.component:
            if before_solve is not None and before_solve is not sighting.pose:
                correction = invert(sighting.pose) @ before_solve
                self._unshown = correction if self._unshown is None else correction @ self._unshown
        elif interrupted and sighting.component == interrupted.component and is_brief:
            # It was no cut, only something in the way.
            self._current, self._interrupted, self._unshown = interrupted, None, None
        elif before_solve is not None and current.component is not None and sighting.component < current.component:
            # The graph has joined this segment to an older one, whose coordinates it must not jump to.
            current.gauge = normalise(current.gauge @ before_solve @ invert(sighting.pose))
            current.component = sighting.component
        elif current.component is None and (sighting.textured or sighting.linked):
            # A faint first frame counts once the second links to it.
            continues = previous is not None and previous.component == sighting.component
            current.gauge = IDENTITY if continues else invert(sighting.pose)
            current.component = sighting.component
        elif before_solve is not None or self._starts_segment(sighting):
            self.last_label += 1
            self._interrupted = interrupted if interrupted and is_brief else current
            self._last_shot += self._is_broken
            shot = self._last_shot if self._is_broken else current.shot
            self._current = _Segment(self.last_label, shot, sighting.component, invert(sighting.pose))
            self._unshown = None
        else:
            return False
        return True

    def _starts_segment(self, sighting: Sighting) -> bool:
        """A sharp frame in other coordinates: the first after a cut, or else the first that links to anything."""
        return sighting.textured and (sighting.linked or (self._is_broken and self.measured))

    def _eased(self, pose: np.ndarray, has_lens: bool) -> np.ndarray:
        if self._unshown is None:
            return pose
        size = float(distances(self._unshown, IDENTITY, self._corners).max()) * self._raster.unit
        if not size > _NEGLIGIBLE:
            self._unshown = None
            return pose
        max_lag = _MAX_LAG_WITH_LENS if has_lens else _MAX_LAG
        shown = max(min(_EASING, _MAX_EASING / size), 1 - max_lag / size)
        self._unshown = self._unshown + shown * (IDENTITY - self._unshown)
        return pose @ self._unshown
