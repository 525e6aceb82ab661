"""The default method on frames as they arrive: the offline aligner's stages, less those that need later frames."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..config import Config
from ..congealing.fit import Fit
from ..congealing.joint import KERNELS
from ..features.raster import Scaling
from ..features.window import Window
from ..keyframes.eviction import evict, forget, has_run_away
from ..keyframes.map import KeyframeMap
from ..keyframes.store import MIN_TEXTURE
from ..stages.chain import attach_registered, link_chain
from ..stages.joint_solve import congeal_latest
from ..stages.loop_closure import close_loops
from ..stages.overlays import OverlayFinder
from ..stages.relocalisation import relocalise
from .follower import Follower
from .live_segments import LiveSegments, Sighting

_LOOP_DRIFT = 1.0  # pixels; a smaller disagreement with an old keyframe needs only the short solve
_SHORT_HORIZON, _SHORT_KERNELS = 6, KERNELS[-2:]  # the keyframes that the new one may be linked to, and no wide kernel
_EVICT_EVERY = 8  # keyframes; it compares all that are stored, which is too slow to do for each


class Answer(NamedTuple):
    pose: Tensor  # [3, 3] units to the coordinates of the segment
    segment: int
    measured: bool
    error: float  # units


class LiveClip:
    """One video of one size."""

    def __init__(self, scaling: Scaling, config: Config, device: torch.device, first_segment: int = 0) -> None:
        self.scaling = scaling
        self.keymap = KeyframeMap(scaling.raster, config, device)
        self.segments = LiveSegments(scaling.raster, first_segment)
        self._overlays = OverlayFinder(self.keymap, 1)
        self._follower = Follower(self.keymap)
        self._frame = 0
        self._keyframes_since_eviction = 0
        self._last_keyframe = Sighting(torch.empty(0), 0, False, False, 0.0, None)

    def align_frame(self, window: Window) -> Answer:
        """The stages, in order, on a window of one frame."""
        keymap, follower = self.keymap, self._follower
        window = self._overlays.masked(replace(window, frame=np.array([self._frame])))
        fit = follower.register(window)
        if fit is not None and not follower.needs_keyframe(self._frame, fit):
            return self._answer(self._sighting_between_keyframes(fit))

        position, last = np.zeros(1, np.int64), follower.last_keyframe
        last_pose = keymap.graph.poses(last)
        window = self._overlays.learn(window, position)
        if fit is None:
            new = link_chain(keymap, window, position).keyframes
        else:
            new = attach_registered(keymap, window, last, fit)
        relocalise(keymap, window, new, live=True)
        loops = close_loops(keymap, window, new, with_previous=fit is not None)
        if fit is None or loops.drift * keymap.raster.unit > _LOOP_DRIFT:
            congeal_latest(keymap, new)
        else:
            congeal_latest(keymap, new, horizon=_SHORT_HORIZON, kernels=_SHORT_KERNELS)

        before_solve = self._catch_up(new, last, last_pose) if fit is None else follower.pose
        self._last_keyframe = self._sighting_of_keyframe(new[0], before_solve)
        follower.start_from(self._evict_if_due(new))
        return self._answer(self._last_keyframe)

    def _answer(self, sighting: Sighting) -> Answer:
        self._frame += 1
        pose = self.segments.place(sighting)
        return Answer(pose, self.segments.label, self.segments.measured, sighting.error)

    def _sighting_between_keyframes(self, fit: Fit) -> Sighting:
        pose = self._follower.pose
        component = int(self.keymap.graph.component[self._follower.last_keyframe[0]])
        return Sighting(pose, component, True, self._last_keyframe.textured, float(fit.error), pose)

    def _sighting_of_keyframe(self, keyframe: int, before_solve: Tensor | None) -> Sighting:
        graph = self.keymap.graph
        return Sighting(
            pose=graph.poses(keyframe),
            component=int(graph.component[keyframe]),
            linked=bool(graph.linked[keyframe]),
            textured=bool(graph.texture[keyframe] >= MIN_TEXTURE),
            error=graph.error[keyframe],
            pose_before_solve=before_solve,
        )

    def _catch_up(self, new: np.ndarray, last: np.ndarray, last_pose: Tensor) -> Tensor | None:
        """For a keyframe that was matched from scratch: its pose as the `last` had it, if the two are joined."""
        graph = self.keymap.graph
        self._follower.forget_motion()
        if not (len(last) and graph.linked[last[0]] and graph.together(new[0], last[0])):
            return None
        before_solve = last_pose[0] @ graph.relative(last, new)[0]
        if self._last_keyframe.linked:
            self._follower.move_to(before_solve)
        return before_solve

    def _evict_if_due(self, new: np.ndarray) -> np.ndarray:
        """Gives the new keyframe's number afterwards."""
        self._keyframes_since_eviction += 1
        if self._keyframes_since_eviction < _EVICT_EVERY and not has_run_away(self.keymap.graph, new)[0]:
            return new
        self._keyframes_since_eviction = 0
        evict(self.keymap, new)
        return forget(self.keymap, new)
