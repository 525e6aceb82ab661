"""Stretches with no rigid background, such as spray or an animal that fills the view.

Each of their frames links to the next, but only loosely, and to nothing further off.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..summary import stretches
from .graph import KeyframeGraph
from .segments import Timeline

_LOOSE = 0.5  # pixels; a rigid scene fits the next frame more tightly, even under forward motion
_AROUND = 12  # frames on either side, of which most must be restless
_LULL = 48  # frames; a briefer calm is the animal holding still


def without_drifting(timeline: Timeline, graph: KeyframeGraph, keyframes: np.ndarray) -> Timeline:
    """Such stretches are not measured, and end the coordinates unless a link spans them.

    `keyframes` holds the row of each frame's nearest keyframe.
    """
    restless = graph["restless"][keyframes] & (graph["error"][keyframes] * graph.raster.unit > _LOOSE)
    drifting = np.convolve(np.pad(restless, _AROUND, "symmetric"), np.ones(2 * _AROUND + 1), "valid") > _AROUND
    if not drifting.any():
        return timeline
    for start, stop in stretches(~drifting):
        enclosed = start > 0 and stop < len(drifting)
        drifting[start:stop] = stop - start < (_LULL if enclosed else _AROUND)
    component, frames = timeline.component.copy(), np.arange(len(drifting))
    for start, stop in stretches(drifting):
        if start > 0 and stop < len(drifting) and component[stop] == component[start - 1]:
            later = (frames >= stop) & (component == component[stop]) & ~drifting
            if graph["reach"][keyframes[later]].min() >= start:
                component[later] = component.max() + 1
    return replace(timeline, measured=timeline.measured & ~drifting, component=component)
