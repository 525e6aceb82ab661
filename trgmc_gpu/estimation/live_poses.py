"""The poses that are reported live. Nothing can be taken back, so they must not jump when a loop or a lens is found."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..geometry import IDENTITY, chain, distances, invert, normalise
from ..geometry.camera import PINHOLE, Camera
from ..runtime.indexing import run_starts, runs
from .congealing.cameras import pinholes, refit_each
from .congealing.fitting import fit_probes, probe_links, refit
from .features import Raster
from .keyframes import NONE, KeyframeMap
from .stages.labels import Labeller, LabelTerms, Stretch

# A correction is shown little by little, so that a tracker sees no jolt:
_EASING = 0.3  # of what is left of it, and at most that many pixels, per frame
_NEGLIGIBLE = 0.05  # pixels; less is shown at once
_MAX_LAG = 1.5  # pixels at a corner; the rest of a larger one is shown at once, or the answer would be knowingly wrong
_MAX_LAG_WITH_LENS = 16.0  # pixels; no plain homography is right at the corners then

_MAX_REFERENCES = 12  # those that share most of the view; the others weigh next to nothing
_MISFIT = 0.1  # units; a plain pose that is further off is from another turn, which plain homographies cannot close


@dataclass
class _Segment:
    label: int
    shot: int
    stretch: Stretch
    gauge: np.ndarray | None = None  # from the component's coordinates to the segment's; None until one is measured


class LiveSegments:
    """Reports the labeller's best path so far. When a loop closes, the answers ease into the correction."""

    def __init__(self, raster: Raster, after: "LiveSegments | None") -> None:
        self._raster, self._labeller = raster, Labeller()
        label, shot = (0, 0) if after is None else (after._newest.label + 1, after._newest.shot + 1)
        self._newest: _Segment = _Segment(label, shot, self._labeller.best)
        self.current = self._newest
        self._interrupted = self.current  # the last one that was left, to which the best path may return
        self.measured = False
        self._answer = IDENTITY
        self._unshown = IDENTITY  # what is left of past corrections, in the frame's view

    def place(self, terms: LabelTerms, pose: np.ndarray, has_lens: bool) -> np.ndarray:  # [3, 3] each
        """Convert the next frame's pose in its component to its pose in its segment."""
        self._labeller.advance(terms)
        best = self._labeller.best
        best.earlier = None  # nothing is traced back, so memory stays bounded
        segment = self._segment_of(best)
        if segment is not self.current:
            self._interrupted, self.current, self._unshown = self.current, segment, IDENTITY
            self._answer = IDENTITY if segment.gauge is None else self._answer
        self.measured = best.component == terms.component[0] != NONE
        if self.measured:
            if segment.gauge is None:
                segment.gauge = IDENTITY if best.component == best.shot_start else invert(pose)
            self._answer = segment.gauge @ pose @ self._eased(has_lens)
        return self._answer

    def correct(self, old: tuple[int, np.ndarray], new: tuple[int, np.ndarray]) -> None:
        """Hide the jump that comes when a solve gives the next frame another component and pose `[3, 3]`."""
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


class IdealPose(NamedTuple):
    pose: np.ndarray  # [3, 3] to the coordinates of its component
    camera: Camera
    component: int


def plain_pose(
    keymap: KeyframeMap, pose: np.ndarray, keyframe: int, *, besides: int | None = None
) -> np.ndarray:  # [3, 3]
    """Fit a frame at the ideal `pose` near `keyframe` to the plain poses of the keyframes in its view."""
    graph, camera = keymap.graph, keymap.graph.camera[keyframe]
    if camera == PINHOLE:
        return pose
    references = graph.stored()
    references = references[graph.together(references, keyframe) & (references != besides)]
    if not len(references):
        return pose
    ideal = torch.from_numpy(invert(pose) @ graph.pose[references])
    nearest = keymap.shared_view(ideal).argsort(descending=True, stable=True)[:_MAX_REFERENCES]
    ideal, plain = ideal[nearest], graph.plain_poses(references[nearest.numpy()])
    guesses = (ideal[0] @ invert(plain[0]) @ plain)[None]
    links = probe_links(ideal[None], camera, keymap.raster)
    trust = 1 / (1 + (links.deviations(guesses, PINHOLE) / _MISFIT).square()).square()
    fitted = fit_probes(links._replace(weight=links.weight * trust), guesses, PINHOLE)
    return normalise(plain[0] @ invert(fitted[0, 0])).numpy()


def through_last_lenses(
    ideal: list[IdealPose],  # of each frame; one that was not measured repeats the one before
    steps: Tensor,  # [T, 3, 3] plain
    segments: np.ndarray,  # [T]
    shots: np.ndarray,  # [T]
    raster: Raster,
) -> tuple[np.ndarray, Tensor, Tensor]:  # [T] cameras, and [T, 3, 3] twice
    """Refit poses and steps through the last lens of each shot, as a stored alignment has them."""
    used, cameras = np.array([each.camera for each in ideal]), pinholes(len(ideal))
    for rows in runs(shots):
        lenses = used[rows][used[rows] != PINHOLE]
        cameras[rows] = lenses[-1] if len(lenses) else PINHOLE
    steps = refit_each(steps, pinholes(len(ideal)), cameras, raster)

    poses = torch.from_numpy(np.stack([each.pose for each in ideal]))
    components = np.array([each.component for each in ideal])
    backwards = invert(steps)
    for rows in runs(np.cumsum(run_starts(segments) | run_starts(components) | run_starts(used))):
        between = normalise(invert(poses[rows[:-1]]) @ poses[rows[1:]])
        backwards[rows[1:]] = refit(between, used[rows[0]], cameras[rows[0]], raster)
    starts = run_starts(segments)
    backwards[starts] = torch.eye(3, dtype=backwards.dtype)
    return cameras, chain(backwards, torch.from_numpy(starts)), steps
