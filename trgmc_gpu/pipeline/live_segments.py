"""Segments and steady coordinates for live use, where nothing can be taken back."""

from __future__ import annotations

from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..features.raster import Raster
from ..geometry import identities, invert, normalise, project
from .follower import Sighting
from .segments import SHORTEST_CUTAWAY

_EASING = 0.3  # of a correction, per frame
_MAX_EASING = 0.3  # pixels per frame


@dataclass
class _Segment:
    label: int
    component: int | None = None  # None until a frame is measured
    gauge: Tensor = field(default_factory=identities)  # from the component's coordinates to the segment's
    measured_frames: int = 0


class LiveSegments:
    """Turns sightings into answers. When a loop closes, they ease into the correction."""

    def __init__(self, raster: Raster, first_label: int) -> None:
        self._raster, self._probes = raster, raster.probes(2) * 2
        self._current, self.last_label = _Segment(first_label), first_label
        self._earlier: _Segment | None = None
        self._answer = identities()
        self._owed: Tensor | None = None  # the part of past corrections that is not yet shown, in the frame's view
        self._component: int | None = None  # of the last sighting
        self._linked = self.measured = False

    @property
    def label(self) -> int:
        return self._current.label

    def place(self, sighting: Sighting) -> Tensor:  # [3, 3]
        was_linked, was_measured, self._linked = self._linked, self.measured, sighting.linked
        current, earlier, self.measured = self._current, self._earlier, True
        goes_on, self._component = sighting.component == self._component, sighting.component
        unsolved = sighting.unsolved if was_measured else None
        if sighting.component == current.component:
            if unsolved is not None and unsolved is not sighting.pose:
                owed = invert(sighting.pose) @ unsolved
                self._owed = owed if self._owed is None else owed @ self._owed
        elif earlier and sighting.component == earlier.component and current.measured_frames < SHORTEST_CUTAWAY:
            self._current, self._earlier, self._owed = earlier, None, None  # it was no cut, only something in the way
        elif unsolved is not None and current.component is not None and sighting.component < current.component:
            # The graph has joined this segment to an older one, whose coordinates it must not jump to.
            current.gauge = normalise(current.gauge @ unsolved @ invert(sighting.pose))
            current.component = sighting.component
        elif current.component is None and (sighting.textured or sighting.linked):
            # A faint first frame counts once the second links to it.
            current.component, current.gauge = sighting.component, identities() if goes_on else invert(sighting.pose)
        elif unsolved is not None or (
            sighting.textured and (sighting.linked or was_linked or current.measured_frames == 1)
        ):
            self.last_label += 1
            self._earlier = earlier if earlier and current.measured_frames < SHORTEST_CUTAWAY else current
            self._current, self._owed = _Segment(self.last_label, sighting.component, invert(sighting.pose)), None
        else:
            self.measured = False
            return self._answer
        self._current.measured_frames += 1
        self._answer = self._eased(self._current.gauge @ sighting.pose)
        return self._answer

    def _eased(self, pose: Tensor) -> Tensor:
        if self._owed is None:
            return pose
        size = float((project(self._owed, self._probes) - self._probes).norm(dim=-1).max()) * self._raster.unit
        if not size > 0.05:
            self._owed = None
            return pose
        self._owed = torch.lerp(self._owed, identities(), min(_EASING, _MAX_EASING / size))
        return pose @ self._owed
