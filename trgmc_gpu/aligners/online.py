"""The default method on frames as they arrive: the offline aligner's stages, less those that need later frames."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from ..camera import PINHOLE
from ..config import Config
from ..congealing.joint import KERNELS
from ..features.raster import Scaling
from ..features.window import Window
from ..geometry import IDENTITY, invert, normalise
from ..keyframes.eviction import evict, forget, has_run_away
from ..keyframes.map import KeyframeMap
from ..keyframes.store import MIN_TEXTURE
from ..stages.chain import attach_registered, link_chain
from ..stages.joint.lenses import learn_lenses
from ..stages.joint.loop_closure import close_loops
from ..stages.joint.poses import congeal_latest
from ..stages.overlays import OverlayFinder
from ..stages.relocalisation import relocalise
from ..stages.segments import best_steps
from ..stages.snow import without_snow
from ..stages.steps import BlockMotion, StepMeter, Steps, vote_by_steps
from .follower import Follower
from .live_lens import IdealPose, plain_pose
from .live_segments import LiveSegments, Sighting

_LOOP_DRIFT = 1.0  # pixels; a smaller disagreement with an old keyframe needs only the short solve
_SHORT_HORIZON, _SHORT_KERNELS = 6, KERNELS[-2:]  # the keyframes that the new one may be linked to, and no wide kernel
_EVICT_EVERY = 8  # keyframes; it compares all that are stored, which is too slow to do for each


class Answer(NamedTuple):
    pose: np.ndarray  # [3, 3] units to the coordinates of the segment
    step: np.ndarray | None  # [3, 3] units, from the frame before; None if it is not known, or a shot starts
    segment: int
    shot: int
    measured: bool
    error: float  # units
    motion: BlockMotion | None  # of the blocks since the frame before, if the step was fitted to them
    window: Window  # the frame before, if there is one, and this one


class LiveClip:
    """One video of one size."""

    def __init__(
        self,
        scaling: Scaling,
        config: Config,
        device: torch.device,
        after: LiveClip | None = None,
        pixel_aspect: float = 1.0,
    ) -> None:
        """Its segments and shots are numbered on from those of the clip that it comes `after`."""
        self.scaling = scaling
        self.keymap = KeyframeMap(scaling.raster, config, device, [scaling.straight_lens(pixel_aspect)])
        self.segments: LiveSegments = LiveSegments(scaling.raster, None if after is None else after.segments)
        self._overlays = OverlayFinder(self.keymap, 1)
        self._steps = StepMeter(self.keymap, 1)
        self._follower = Follower(self.keymap)
        self._step_by_poses: np.ndarray | None = None  # into the last frame
        self._previous: Window | None = None
        self._pose = IDENTITY  # of the last frame, and plain; the follower's is ideal
        self._is_snowing = False
        self._keyframes_since_eviction = 0
        self._is_textured = self._is_blank = False  # the last keyframe

    def align_frame(self, frame: Window) -> Answer:
        """The stages, in order, on a window of one frame."""
        follower, previous_pose = self._follower, self._pose
        window = self._overlays.masked(self._with_previous(frame)).with_levels()
        steps, motion = self._steps.measure(window)
        if follower.fit is None and len(window) > 1:  # the frame before is a keyframe
            vote_by_steps(self.keymap, window, steps, motion, follower.last_keyframe)

        if not follower.register(window, steps, self._step_by_poses):
            if follower.fit is not None:  # the frame before is the best that this one can link to
                self._add_keyframe(window, steps, motion, position=0)
            sighting = self._add_keyframe(window, steps, motion, position=len(window) - 1, previous_pose=previous_pose)
        else:
            self._pose = plain_pose(self.keymap, follower.pose, follower.last_keyframe[0])
            if follower.needs_keyframe(window.frame[-1]):
                sighting = self._add_keyframe(window, steps, motion, position=1)
            else:
                sighting = self._sighting_between_keyframes()
        return self._answer(sighting, previous_pose, window, steps, motion)

    @property
    def ideal_pose(self) -> IdealPose:
        """Of the last frame."""
        graph, keyframe = self.keymap.graph, self._follower.last_keyframe[0]
        return IdealPose(self._follower.pose, graph.camera[keyframe], int(graph.component[keyframe]))

    def _add_keyframe(
        self,
        window: Window,
        steps: Steps,
        motion: BlockMotion | None,
        *,
        position: int,
        previous_pose: np.ndarray | None = None,
    ) -> Sighting:
        """The stages for a keyframe. Unless the follower has registered it, the frame before had `previous_pose`."""
        keymap, follower, graph = self.keymap, self._follower, self.keymap.graph
        fit, last, positions = follower.fit, follower.last_keyframe, np.array([position])
        window = self._overlays.learn(window, positions)
        if fit is None:
            new = link_chain(keymap, window, steps, motion, positions)
        else:
            new = attach_registered(keymap, window, position, last, fit)
            vote_by_steps(keymap, window, steps, motion, new)
        relocalise(keymap, window, new, live=True)
        drift = close_loops(keymap, window, new, with_previous=fit is not None)
        if fit is None or drift * keymap.raster.unit > _LOOP_DRIFT:
            congeal_latest(keymap, new)
        else:
            congeal_latest(keymap, new, horizon=_SHORT_HORIZON, kernels=_SHORT_KERNELS)
        learn_lenses(keymap, window, new)

        before_solve = None if fit is None else self._pose
        self._pose = plain_pose(keymap, graph.pose[new[0]].copy(), new[0], besides=new[0])
        graph.set_plain_poses(new, torch.from_numpy(self._pose))
        if fit is None and previous_pose is not None and graph.together(new, last).any():
            before_solve = previous_pose @ invert(graph.plain_poses(last[0]).numpy()) @ self._pose
        self._is_blank = bool(keymap.is_blank(new)[0])
        self._is_textured = bool(graph.texture[new[0]] >= MIN_TEXTURE)
        sighting = Sighting(
            pose=self._pose,
            component=int(graph.component[new[0]]),
            linked=bool(graph.linked[new[0]]),
            textured=self._is_textured,
            error=graph.error[new[0]],
            pose_before_solve=before_solve,
            has_lens=graph.camera[new[0]] != PINHOLE,
        )
        new = self._evict_if_due(new)
        self._pose = graph.plain_poses(new[0]).numpy()  # coordinates that had run away now start here
        follower.start_from(new)
        return sighting

    def _with_previous(self, frame: Window) -> Window:
        previous = self._previous
        number = 0 if previous is None else previous.frame[0] + 1
        if self._is_snowing or number % self.keymap.config.keyframe_step == 0:
            cleaned = without_snow(frame, np.zeros(1, np.int64), self.keymap.store.batcher)
            self._is_snowing, frame = cleaned is not frame, cleaned
        self._previous = replace(frame, frame=np.array([number]))
        return self._previous if previous is None else replace(Window.join([previous, self._previous]), carries=True)

    def _sighting_between_keyframes(self) -> Sighting:
        follower = self._follower
        assert follower.fit is not None
        component = int(self.keymap.graph.component[follower.last_keyframe[0]])
        has_lens = self.keymap.graph.camera[follower.last_keyframe[0]] != PINHOLE
        pose, error = self._pose, float(follower.fit.error[0])
        return Sighting(pose, component, True, self._is_textured, error, pose_before_solve=pose, has_lens=has_lens)

    def _answer(
        self, sighting: Sighting, previous_pose: np.ndarray, window: Window, steps: Steps, motion: BlockMotion | None
    ) -> Answer:
        last = steps.at(slice(-1, None))
        was_measured = self.segments.measured
        pose = self.segments.place(sighting, last)
        is_joined, by_poses = False, IDENTITY
        if sighting.pose_before_solve is not None:
            is_joined, by_poses = True, normalise(invert(sighting.pose_before_solve) @ previous_pose)
        step = by_poses
        if last.found[0]:
            step = best_steps(last, by_poses[None], np.array([is_joined]), self.keymap.raster)[0]
        self._step_by_poses = by_poses if is_joined else None
        return Answer(
            pose=pose,
            step=step if (is_joined and was_measured) or last.found[0] else None,
            segment=self.segments.label,
            shot=self.segments.shot,
            measured=self.segments.measured and not self._is_blank,
            error=sighting.error,
            motion=motion if last.found[0] else None,
            window=window,
        )

    def _evict_if_due(self, new: np.ndarray) -> np.ndarray:
        """Gives the new keyframe's number afterwards."""
        self._keyframes_since_eviction += 1
        if self._keyframes_since_eviction < _EVICT_EVERY and not has_run_away(self.keymap.graph, new)[0]:
            return new
        self._keyframes_since_eviction = 0
        evict(self.keymap, new)
        return forget(self.keymap, new)
