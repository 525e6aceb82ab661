"""Algorithm 1 of the paper, at its printed constants. All of it works in pixels of the raster."""

from collections.abc import Callable, Iterable
from dataclasses import asdict
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...alignment import Alignment, Evidence
from ...config import Config
from ...errors import InputError
from ...geometry import blend, identities, invert, project, translations
from ...geometry.camera import PINHOLE, Size
from ...kernels.links import Links
from ...runtime.devices import Batcher, download, joined, upload
from ..congealing.cameras import pinholes
from ..features import Scaling, Window, regroup
from ..features.keypoints import take
from ..keyframes import NONE
from ..stages.labels import LabelTerms
from ..stages.segments import Timeline, to_alignment
from . import solver
from .links import Detector, KeyframeLinks, ScaledKeypoints, link_densely, link_pairs, real_first, starting_shifts

_LINKS_SAMPLED = 15  # of each keyframe: enough for the report's picture
_MAX_CONDITION = 1e6  # of a pose; least squares has folded a frame that has more

MAX_KEYFRAMES = 300  # all pairs of them are matched
MAX_FRAMES = 6000  # the links of each are kept until the keyframes are solved
_WINDOW_FRAMES = 40  # their descriptors take 20 MB


class _Frames(NamedTuple):
    poses: Tensor  # [T, 3, 3] on the CPU
    errors: np.ndarray  # [T] pixels; NaN without enough links
    component: np.ndarray  # [T]


def align_as_printed(
    name: str, pieces: Iterable[Window], scaling: Scaling, config: Config, advance: Callable[[int], object]
) -> Alignment:
    """Run the paper's stages, in order."""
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
        poses = solver.congeal_keyframes(links, translations(shifts - shifts[gauges]), gauges, size, config.model)
        gaussians, errors = solver.reliable_points(links, poses, clip.keypoints.scales)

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
    """Return, for each keyframe, the middle one of its component."""
    order = np.argsort(component, kind="stable")
    first = np.searchsorted(component[order], component)
    stop = np.searchsorted(component[order], component, "right")
    return order[(first + stop) // 2]


def _timeline(frames: _Frames, times: np.ndarray, scaling: Scaling) -> Timeline:
    to_unit = scaling.raster.to_unit()
    poses = to_unit @ frames.poses @ invert(to_unit)
    finite = poses.isfinite().all((1, 2))
    invertible = torch.linalg.cond(poses.nan_to_num(0.0, 0.0, 0.0)) < _MAX_CONDITION
    measured = (finite & invertible).numpy() & (frames.errors < solver.MAX_ERROR)
    return Timeline(
        poses=poses,
        # With no steps to go by, each new component is a shot.
        terms=LabelTerms(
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


def _evidence(keyframes: np.ndarray, links: KeyframeLinks, gaussians: solver.Gaussians, scaling: Scaling) -> Evidence:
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


class Inbetweens(NamedTuple):
    """The F frames between keyframes, each matched to the two that enclose it."""

    frames: Tensor  # [F]
    points: Tensor  # [F, M, 2]
    nearest: Tensor  # [F, 2, M] each point's match in each keyframe
    mask: Tensor  # [F, 2, M] bool


class DescribedClip(NamedTuple):
    keyframes: np.ndarray  # [K] their frames
    keypoints: ScaledKeypoints  # [K, M] only the keyframes keep their descriptors
    inbetweens: Inbetweens | None
    times: np.ndarray  # [T]
    detector: str


def check_length(name: str, frames: int, config: Config) -> None:
    limit = min(MAX_FRAMES, MAX_KEYFRAMES * config.keyframe_step)
    if frames > limit:
        raise InputError(
            f"{name}: over {limit} frames, the limit of the paper's method, which matches all pairs of keyframes; "
            "the default preset has no limit"
        )


def read_clip(name: str, pieces: Iterable[Window], config: Config, advance: Callable[[int], object]) -> DescribedClip:
    detector, step = Detector(config.detector, config.points), config.keyframe_step
    keyframes, times, inbetweens = [], [], []
    kept: list[ScaledKeypoints] = []
    for window in regroup(pieces, step * max(1, _WINDOW_FRAMES // step)):
        check_length(name, int(window.frame[-1]) + 1, config)
        found = detector(window.pixels.cpu().numpy())
        found = ScaledKeypoints(*(upload(field, window.pixels.device) for field in found))
        is_keyframe = (window.frame % step == 0) | (window.frame == window.frame[-1])
        if not is_keyframe.all():
            last_keyframe = ScaledKeypoints(*(field[-1:] for field in kept[-1])) if kept else None
            inbetweens.append(_link_inbetweens(found, window.frame, is_keyframe, last_keyframe))
        chosen = upload(np.flatnonzero(is_keyframe), window.pixels.device)
        kept.append(ScaledKeypoints(*(field[chosen] for field in found)))
        keyframes.append(window.frame[is_keyframe])
        times.append(window.times)
        advance(len(window))
    return DescribedClip(
        keyframes=np.concatenate(keyframes),
        keypoints=joined(kept),
        inbetweens=joined(inbetweens) if inbetweens else None,
        times=np.concatenate(times),
        detector=detector.name,
    )


def _link_inbetweens(
    found: ScaledKeypoints,  # [T, M] of one window
    frames: np.ndarray,  # [T]
    is_keyframe: np.ndarray,  # [T] bool
    last_keyframe: ScaledKeypoints | None,  # [1, M] of the window before
) -> Inbetweens:
    device, between_frames = found.points.device, frames[~is_keyframe]
    if last_keyframe is not None:
        found, is_keyframe = joined([last_keyframe, found]), np.r_[True, is_keyframe]
    keyframes, between = np.flatnonzero(is_keyframe), np.flatnonzero(~is_keyframe)
    enclosing = keyframes[np.searchsorted(keyframes, between)[:, None] + np.arange(-1, 1)]
    nearest, mask = link_pairs(found, between.repeat(2), enclosing.flatten())
    return Inbetweens(
        frames=upload(between_frames, device),
        points=found.points[upload(between, device)],
        nearest=nearest.unflatten(0, (-1, 2)).short(),
        mask=mask.unflatten(0, (-1, 2)),
    )


def place_frames(
    between: Inbetweens,
    keyframes: np.ndarray,  # [K] their frames
    component: np.ndarray,  # [K]
    poses: Tensor,  # [K, 3, 3]
    gaussians: solver.Gaussians,
    size: Size,
    model: str,
) -> tuple[Tensor, np.ndarray, np.ndarray]:  # poses [F, 3, 3], errors [F] and components [F], on the CPU
    device, batcher, count = poses.device, Batcher(poses.device), gaussians.centres.shape[1]

    def reliability_of_keypoints(part: slice) -> Tensor:
        some = solver.Gaussians(*(field[part] for field in gaussians))
        return solver.reliability_at(some.centres.float(), some)

    reliability = batcher.run(reliability_of_keypoints, len(poses), 16 * count**2)
    common = PINHOLE.transfer(poses, gaussians.centres)

    frames = between.frames.cpu().numpy()
    both = np.searchsorted(keyframes, frames)[:, None] + np.arange(-1, 1)
    # Between keyframes that share no coordinates, a frame goes with the one that it has more links to.
    side = between.mask.sum(-1).argmax(-1).cpu().numpy()
    own_component = component[both[np.arange(len(both)), side]]
    usable = component[both] == own_component[:, None]
    first, last = keyframes[both].T
    fraction = np.where(usable.all(1), (frames - first) / (last - first), side)
    enclosing = upload(both, device)
    mask = between.mask & upload(usable, device)[..., None]
    start = blend(poses[enclosing[:, 0]], poses[enclosing[:, 1]], upload(fraction, device))

    def work(part: slice) -> tuple[Tensor, Tensor]:
        order = real_first(mask[part])
        nearest = between.nearest[part].long().gather(-1, order)
        source = take(between.points[part, None].expand(-1, 2, -1, -1), order)
        target = take(common[enclosing[part]], nearest)
        weight = reliability[enclosing[part]].gather(-1, nearest).double()
        links = Links.isotropic(source, target, weight, mask[part].gather(-1, order))
        solved = solver.align_frames(links, start[part], size, model)
        return solved, solver.typical_error(source, target, links.mask, solved)

    solved, errors = download(*batcher.run(work, len(frames), 600 * count))
    return solved, errors.numpy(), own_component
