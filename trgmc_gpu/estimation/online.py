"""The default method on frames as they arrive: the offline aligner's stages, on a window of two frames."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from ..config import Config
from ..geometry import IDENTITY, distances, invert, normalise
from ..geometry.camera import PINHOLE
from ..runtime.devices import rows_of
from .congealing.cameras import refit_each
from .congealing.fitting import Fit, refit
from .congealing.joint import LOSS_WIDTHS
from .features import Raster, Scaling, Window
from .keyframes import HORIZON, MIN_TEXTURE, NONE, KeyframeMap, Pairs, evict, forget
from .live_poses import IdealPose, LiveSegments, plain_pose
from .registration import Prior, is_firm, place
from .stages.chain import MAX_TRAVEL, link_chain, link_keyframes
from .stages.denoising import Denoiser
from .stages.joint import congeal_latest, find_loops, learn_lenses
from .stages.labels import LabelTerms, label_terms
from .stages.segments import best_steps
from .stages.steps import BlockMotion, StepMeter, Steps, vote_by_steps
from .stages.transitions import has_turn

_MAX_AGE = 3  # keyframe steps; a keyframe costs several frames' time, and its wear is measured anyway
_MAX_DOUBTS = 3  # frames in a row; only a keyframe can tell that the focus has gone, or is back
_MIN_WEIGHT_KEPT = 0.62  # of the best inlier weight that a keyframe gave; it is then worn out
_STRAYED = 6.0  # pixels between a step and the poses' step; two planes of one scene differ by less
_LOOP_DRIFT = 1.0  # pixels; a smaller disagreement with an old keyframe is not worth a long solve
_SHORT_HORIZON = 6  # the keyframes that a new one may be linked to
_ANCHOR_OVERLAP = 0.6  # of the view; an older keyframe that shares less adds few links


class Answer(NamedTuple):
    pose: np.ndarray  # [3, 3] units to the coordinates of the segment
    step: np.ndarray | None  # [3, 3] units, from the frame before; None if it is not known, or a shot starts
    segment: int
    shot: int
    measured: bool
    error: float  # units; NaN if it is not measured
    motion: BlockMotion | None  # of the blocks since the frame before, if the step was fitted to them
    steps: Steps  # as measured, into the frame before, if there is one, and into this one


class LiveClip:
    """One video of one size."""

    def __init__(
        self,
        scaling: Scaling,
        config: Config,
        device: torch.device,
        after: "LiveClip | None" = None,
        pixel_aspect: float = 1.0,
    ) -> None:
        """Start a video, whose segments and shots are numbered on from those of the one that it comes `after`."""
        self.scaling = scaling
        self.keymap = KeyframeMap(scaling.raster, config, device, [scaling.straight_lens(pixel_aspect)])
        self.segments: LiveSegments = LiveSegments(scaling.raster, None if after is None else after.segments)
        self._denoiser, self._steps = Denoiser(self.keymap.store.batcher, 1), StepMeter(self.keymap, 1)
        self._previous: Window | None = None
        self._references = np.zeros(0, np.int64)  # the last keyframe, and an older one with much the same view
        self._best_inlier_weight = 0.0  # that they have given
        self._doubts = 0  # frames for which they have been blurred, or their finest patches have not matched
        self._postponed: list[Callable[[], None]] = []  # the last keyframe's stages, of which a frame runs one
        self._drift = 0.0  # units between its new edges and the poses
        # Of the last frame:
        self._ideal = self._plain = IDENTITY  # its poses
        self._fit: Fit | None = None  # None if it is a keyframe
        self._step_by_poses: np.ndarray | None = None
        self._has_strayed = False  # whether it was placed, but not where its step led

    def align_frame(self, frame: Window) -> Answer:
        """Run the stages, in order, on a window of one frame."""
        keymap = self.keymap
        window, samples = self._with_previous(frame)
        window, steps, motion = self._steps.measure(window, samples)
        if self._has_strayed:  # the steps go on following something else
            steps = steps._replace(is_precise=np.zeros(2, bool), is_continuous=np.zeros(2, bool))
        if self._fit is None and len(window) > 1:
            vote_by_steps(keymap, window, steps, motion, self._references[:1])
        is_busy = len(samples) or has_turn(window.frame[-1])
        self._catch_up(stages=0 if is_busy else 1)
        if (fit := self._place(window, steps.at(slice(-1, None)))) is None:
            if self._fit is not None:  # the frame before is the best that this one can link to
                self._add_keyframe(window, steps, motion, position=0)
            moved = self._link_to_previous(window, steps, motion)
        else:
            self._fit, previous_pose = fit, self._plain
            self._ideal = normalise(keymap.graph.pose[self._last] @ invert(fit.homographies.numpy()[0, 0]))
            self._plain = plain_pose(keymap, self._ideal, self._last)
            moved = normalise(invert(self._plain) @ previous_pose)
            if self._is_worn(window.frame[-1], fit):
                self._add_keyframe(window, steps, motion, position=1)
        return self._answer(moved, window.frame[-1], steps, motion)

    @property
    def ideal_pose(self) -> IdealPose:
        """Return the ideal pose of the last frame."""
        graph = self.keymap.graph
        return IdealPose(self._ideal, graph.camera[self._last], int(graph.component[self._last]))

    @property
    def _last(self) -> int:
        return self._references[0]

    def _with_previous(self, frame: Window) -> tuple[Window, np.ndarray]:
        """Join the frame to the one before. Also return its position, if it is one of the regular samples."""
        previous = self._previous
        number = 0 if previous is None else previous.frame[0] + 1
        samples = np.arange(int(number % self.keymap.config.keyframe_step == 0))
        self._previous = self._denoiser.cleaned(replace(frame, frame=np.array([number])), samples)
        if previous is None:
            return self._previous, samples
        return replace(Window.join([previous, self._previous]), carries=True, is_live=True), samples + 1

    def _place(self, window: Window, step: Steps) -> Fit | None:
        """Register the frame from where the step leads; if that is in doubt, also from the last motion."""
        keymap, graph = self.keymap, self.keymap.graph
        if not len(self._references) or not graph.linked[self._last] or self._steps.is_broken:
            return None
        guesses = step.homographies[step.is_continuous]
        if self._step_by_poses is not None and not (step.is_continuous[0] and step.is_precise[0]):
            guesses = np.concatenate([guesses, self._step_by_poses[None]])
        if not (count := len(guesses)):
            return None
        moves = refit(torch.from_numpy(guesses), PINHOLE, graph.camera[self._last], keymap.raster).numpy()
        prior = Prior(
            moves[:, None] @ invert(self._ideal) @ graph.pose[self._references], step.uncertainty.repeat(count)
        )
        fit, _ = place(
            keymap, window, np.array([1] * count), self._references[None].repeat(count, 0), prior, is_close=True
        )
        weight = (fit.inlier_weight * is_firm(fit, step.continuity)).tolist()
        if not (most := max(weight)):
            return None
        return fit if count == 1 else rows_of(fit, np.array([weight.index(most)]))

    def _is_worn(self, frame: int, fit: Fit) -> bool:
        """Tell whether the last keyframe should give way to this frame."""
        keymap, graph = self.keymap, self.keymap.graph
        self._best_inlier_weight = max(self._best_inlier_weight, fit.inlier_weight[0])
        is_blurred = graph.texture[self._last] < min(MIN_TEXTURE, graph.texture.max() / 2)
        self._doubts = self._doubts + 1 if is_blurred or fit.is_wide[0] else 0
        return (
            self._doubts >= _MAX_DOUBTS
            or frame - graph.frame[self._last] >= _MAX_AGE * keymap.config.keyframe_step
            or fit.inlier_weight[0] < _MIN_WEIGHT_KEPT * self._best_inlier_weight
            or keymap.travel(fit.homographies.numpy()[:, 0])[0] > MAX_TRAVEL
        )

    def _add_keyframe(self, window: Window, steps: Steps, motion: BlockMotion | None, *, position: int) -> None:
        """Make a keyframe of a frame that has been placed. The next frames solve it, so that none takes long."""
        self._catch_up()
        keymap, graph, last = self.keymap, self.keymap.graph, self._references[:1]
        before = int(graph.component[self._last]), self._plain
        new = keymap.insert(window, np.array([position]), graph.camera[last])
        vote_by_steps(keymap, window, steps, motion, new)
        assert self._fit is not None
        pairs, placed = Pairs(new, last), self._fit.homographies[:, :1]
        graph.attach(pairs, placed[:, 0])
        link_keyframes(keymap, window, pairs, Prior(placed, np.zeros(1)))
        graph.mark_linked(new, self._fit.error)
        self._start_from(window, new)
        self.segments.correct(before, (int(graph.component[self._last]), self._plain))
        if graph.is_blank[last[0]] and not graph.is_blank[new[0]]:  # until it is solved, only a blur says where it is
            self._catch_up()

    def _link_to_previous(self, window: Window, steps: Steps, motion: BlockMotion | None) -> np.ndarray | None:
        """Make a keyframe of a frame that could not be placed. Gives the step that its pose implies, if any."""
        self._catch_up()
        graph = self.keymap.graph
        self._start_from(window, link_chain(self.keymap, window, steps, motion, np.array([len(window) - 1])))
        self._catch_up(is_answered=False)
        before = graph.previous(self._references[:1])
        if before[0] == NONE or not graph.together(before, self._last)[0]:
            return None
        return normalise(invert(self._plain) @ graph.plain_poses(before[0]).numpy())

    def _start_from(self, window: Window, new: np.ndarray) -> None:
        """Place the next frames against this new keyframe, and plan its stages."""
        self.keymap.mark_blanks()
        self._references = np.r_[new, self._references[1:]]
        self._best_inlier_weight, self._doubts, self._fit = 0.0, 0, None
        self._postponed = [partial(self._close_loops, window), self._congeal, partial(self._calibrate, window)]
        self._follow_keyframe(IDENTITY)

    def _catch_up(self, stages: int | None = None, *, is_answered: bool = True) -> None:
        """Run that many of the postponed stages, or all. The last frame moves with its keyframe."""
        graph, raster = self.keymap.graph, self.keymap.raster
        for stage in self._postponed[:stages]:
            before = int(graph.component[self._last]), self._plain
            to_keyframe = invert(graph.pose[self._last]) @ self._ideal
            camera = graph.camera[self._references[:1]]
            stage()
            cameras = camera, graph.camera[self._references[:1]]
            self._follow_keyframe(refit_each(torch.from_numpy(to_keyframe[None]), *cameras, raster).numpy()[0])
            if is_answered:
                self.segments.correct(before, (int(graph.component[self._last]), self._plain))
        del self._postponed[:stages]

    def _follow_keyframe(self, to_keyframe: np.ndarray) -> None:  # [3, 3] from the last frame
        keymap, graph = self.keymap, self.keymap.graph
        plain = plain_pose(keymap, graph.pose[self._last].copy(), self._last, besides=self._last)
        graph.set_plain_poses(self._references[:1], torch.from_numpy(plain))
        self._ideal = normalise(graph.pose[self._last] @ to_keyframe)
        self._plain = plain if self._fit is None else plain_pose(keymap, self._ideal, self._last)

    def _close_loops(self, window: Window) -> None:
        self._drift = find_loops(self.keymap, window, self._references[:1], self._steps.transitions.found)

    def _congeal(self) -> None:
        is_near = self._drift < _LOOP_DRIFT * self.keymap.raster.pitch(0)
        horizon, widths = (_SHORT_HORIZON, LOSS_WIDTHS[-2:]) if is_near else (HORIZON, LOSS_WIDTHS)
        congeal_latest(self.keymap, self._references[:1], horizon=horizon, widths=widths)
        self._choose_references(self._references[:1])

    def _calibrate(self, window: Window) -> None:
        learn_lenses(self.keymap, window, self._references[:1])
        evict(self.keymap, self._references[:1])
        self._choose_references(forget(self.keymap, self._references[:1]))

    def _choose_references(self, last: np.ndarray) -> None:
        keymap, graph = self.keymap, self.keymap.graph
        linked = keymap.edges.pairs.references[keymap.edges.of(last)]
        linked = linked[(graph.slot[linked] != NONE) & (keymap.overlap(last, linked) >= _ANCHOR_OVERLAP)]
        self._references = np.r_[last, graph.in_order(linked)[:1]]

    def _answer(self, moved: np.ndarray | None, frame: int, steps: Steps, motion: BlockMotion | None) -> Answer:
        """Label the frame and choose its step. `moved` `[3, 3]` is the step by the poses."""
        graph, segments, step = self.keymap.graph, self.segments, steps.at(slice(-1, None))
        was_measured, self._step_by_poses = segments.measured, moved
        self._has_strayed = moved is not None and _is_other_motion(step, moved, self.keymap.raster)
        error = graph.error[self._last] if self._fit is None else self._fit.error[0]
        pose = segments.place(self._label_terms(frame, step, error), self._plain, graph.camera[self._last] != PINHOLE)
        reported = moved if was_measured else None
        if step.found[0]:
            pose_error = np.array([np.nan if moved is None else error])
            by_poses = step.homographies if moved is None else moved[None]
            reported = best_steps(step, by_poses, pose_error, self.keymap.raster)[0]
        error, motion = error if segments.measured else np.nan, motion if step.found[0] else None
        return Answer(
            pose, reported, segments.current.label, segments.current.shot, segments.measured, error, motion, steps
        )

    def _label_terms(self, frame: int, step: Steps, error: float) -> LabelTerms:
        graph, last = self.keymap.graph, self._last
        found, frames = self._steps.transitions.found, np.array([frame])
        terms = label_terms(graph, self.scaling, found, frames, step, self._references[:1], np.array([error]))
        # The first frame of a shot has nothing to link to yet.
        is_first = (frame == 0 or terms.cost[0] < 0) and graph.texture[last] >= MIN_TEXTURE
        return terms._replace(component=graph.component[last, None]) if is_first else terms


def _is_other_motion(step: Steps, moved: np.ndarray, raster: Raster) -> bool:  # [3, 3]
    apart = distances(step.homographies[0], moved, raster.probes(2)).mean()
    return bool(step.hidden[0] or (step.found[0] and apart > _STRAYED * raster.pitch(0)))
