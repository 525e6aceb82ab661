"""Algorithm 1 of the paper, at its printed constants. All of it works in pixels of the raster."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import asdict
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...alignment import Alignment, Evidence
from ...config import Config
from ...geometry import identities, invert, project, translations
from ...runtime.devices import download, upload
from ..features.raster import Scaling
from ..features.window import Window
from ..keyframes.cameras import pinholes
from ..keyframes.graph import NONE
from ..stages.labels import Clues
from ..stages.segments import Timeline, to_alignment
from .links import KeyframeLinks, link_densely, starting_shifts
from .paper_inbetweens import place_frames
from .paper_reading import read_clip
from .reliability import MAX_ERROR, Gaussians, reliable_points
from .solver import congeal_keyframes

_LINKS_SAMPLED = 15  # of each keyframe: enough for the report's picture
_MAX_CONDITION = 1e6  # of a pose; least squares has folded a frame that has more


class _Frames(NamedTuple):
    poses: Tensor  # [T, 3, 3] on the CPU
    errors: np.ndarray  # [T] pixels; NaN without enough links
    component: np.ndarray  # [T]


def align_as_printed(
    name: str, pieces: Iterable[Window], scaling: Scaling, config: Config, advance: Callable[[int], object]
) -> Alignment:
    """The stages, in order."""
    size, backward = (scaling.raster.width, scaling.raster.height), config.scheme == "backward"
    clip = read_clip(name, pieces, config, advance)
    count, keyframes = len(clip.times), clip.keyframes
    frames = _Frames(identities(count), np.full(count, np.nan), np.zeros(count, np.int64))
    evidence = Evidence()
    if count > 1:
        shifts, breaks = starting_shifts(clip.keypoints)
        links, component = link_densely(clip.keypoints, shifts, breaks, size, backward=backward)
        # The middle keyframe stretches the others least; backward, the first is the one that nothing moves.
        gauges = upload(component if backward else _middles(component), shifts.device)
        poses = congeal_keyframes(links, translations(shifts - shifts[gauges]), gauges, size, config.model)
        gaussians, errors = reliable_points(links, poses, clip.keypoints.scales)

        frames.poses[keyframes], frames.errors[keyframes] = poses.cpu(), errors.cpu().numpy()
        frames.component[keyframes] = component
        if backward:  # the first keyframe of a component has no links of its own
            frames.errors[keyframes[np.bincount(component, minlength=len(keyframes)) > 1]] = 0
        if clip.inbetweens is not None:
            between = clip.inbetweens.frames.cpu().numpy()
            placed = place_frames(clip.inbetweens, keyframes, component, poses, gaussians, size, config.model)
            frames.poses[between], frames.errors[between], frames.component[between] = placed
        evidence = _evidence(keyframes, links, gaussians, scaling)
    evidence.notes.update(config=asdict(config), detector=clip.detector)
    return to_alignment(_timeline(frames, clip.times, scaling), scaling, evidence)


def _middles(component: np.ndarray) -> np.ndarray:
    """For each keyframe, the middle one of its component."""
    order = np.argsort(component, kind="stable")
    first = np.searchsorted(component[order], component)
    stop = np.searchsorted(component[order], component, "right")
    return order[(first + stop) // 2]


def _timeline(frames: _Frames, times: np.ndarray, scaling: Scaling) -> Timeline:
    to_unit = scaling.raster.to_unit()
    poses = to_unit @ frames.poses @ invert(to_unit)
    finite = poses.isfinite().all((1, 2))
    invertible = torch.linalg.cond(poses.nan_to_num(0.0, 0.0, 0.0)) < _MAX_CONDITION
    measured = (finite & invertible).numpy() & (frames.errors < MAX_ERROR)
    return Timeline(
        poses=poses,
        # With no steps to go by, each new component is a shot.
        clues=Clues(
            np.where(measured, frames.component, NONE),
            np.ones(len(times)),
            np.zeros(len(times)),
            np.ones(len(times), bool),
        ),
        is_fitted=measured,
        error=np.nan_to_num(frames.errors) / scaling.raster.unit,
        times=times,
        steps=None,
        cameras=pinholes(len(times)),
    )


def _evidence(keyframes: np.ndarray, links: KeyframeLinks, gaussians: Gaussians, scaling: Scaling) -> Evidence:
    to_input = (scaling.from_unit @ scaling.raster.to_unit()).float()
    # The golden ratio orders the links so that any first few are spread over the references and the keypoints.
    spread_order = torch.arange(links.scales[0].numel(), device=links.scales.device) * 0.618 % 1 + 1
    priority, sampled = ((links.scales > 0).flatten(1).float() * spread_order).topk(_LINKS_SAMPLED)
    ends = links.ends.flatten(1).gather(1, sampled)
    points, sigmas, reliable, sampled, ends, is_link = download(
        links.points.float(), gaussians.sigmas, gaussians.counts > 0, sampled, ends, priority > 0
    )
    points, per_keyframe = project(to_input, points), points.shape[1]
    starts = torch.arange(len(points))[:, None] * per_keyframe + sampled % per_keyframe
    both_ends = torch.stack([starts[is_link], ends[is_link]], 1)
    return Evidence(
        keyframes=keyframes,
        point_counts=reliable.sum(1).numpy(),
        points=torch.cat([points, sigmas[..., None] * to_input[0, 0]], -1)[reliable].numpy().astype(np.float16),
        link_frames=keyframes[both_ends.numpy() // per_keyframe],
        link_points=points.flatten(0, 1)[both_ends].numpy(),
    )
