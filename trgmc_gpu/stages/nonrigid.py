"""Stretches with no rigid background, such as spray or an animal that fills the view.

Each of their frames links to the next, but only loosely, and to nothing further off.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..keyframes.graph import Pairs
from ..keyframes.map import KeyframeMap
from ..runtime.indexing import stretches
from .segments import Timeline

_LOOSE = 0.5  # pixels; a rigid scene fits the next frame more tightly, even under forward motion
_AROUND = 12  # frames on either side, of which most must be loose; a whip pan is over sooner
_LULL = 48  # frames; a briefer calm is the animal holding still


class NonRigidFinder:
    def __init__(self, keymap: KeyframeMap) -> None:
        self._keymap = keymap
        self._adjacent_only = np.zeros(0, np.int64)

    def note(self, adjacent_only: np.ndarray, firm_loops: Pairs) -> None:
        """A firm link to an ordinary keyframe shows that one which linked only to its neighbour is rigid after all."""
        known = np.union1d(self._adjacent_only, adjacent_only)
        both_loose = np.isin(firm_loops.keyframes, known) & np.isin(firm_loops.partners, known)
        self._adjacent_only = np.setdiff1d(known, firm_loops[~both_loose].ends())

    def set_aside(self, timeline: Timeline, nearest: np.ndarray) -> Timeline:  # [T] each frame's nearest keyframe
        """Such stretches are not measured, and end the coordinates unless a link spans them."""
        graph = self._keymap.graph
        loose = np.isin(nearest, self._adjacent_only) & (graph.error[nearest] * self._keymap.raster.unit > _LOOSE)
        nonrigid = np.convolve(np.pad(loose, _AROUND, "symmetric"), np.ones(2 * _AROUND + 1), "valid") > _AROUND
        if not nonrigid.any():
            return timeline
        for start, stop in stretches(~nonrigid):
            enclosed = start > 0 and stop < len(nonrigid)
            nonrigid[start:stop] = stop - start < (_LULL if enclosed else _AROUND)

        component, frames = timeline.component.copy(), np.arange(len(nonrigid))
        for start, stop in stretches(nonrigid):
            if start > 0 and stop < len(nonrigid) and component[stop] == component[start - 1]:
                later = (frames >= stop) & (component == component[stop]) & ~nonrigid
                if graph.earliest_partner_frame[nearest[later]].min() >= start:
                    component[later] = component.max() + 1
        return replace(timeline, measured=timeline.measured & ~nonrigid, component=component)
