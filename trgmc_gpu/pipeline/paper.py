"""Algorithm 1 of the paper, at its printed constants. `docs/method.md` lists the departures."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import asdict
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..alignment import Alignment, Evidence
from ..config import Config
from ..congealing.annealed import KeyframeLinks, align_frames, congeal_keyframes
from ..congealing.links import Links
from ..congealing.reliability import SIGMA_PER_SCALE, TAU, reliability_at
from ..devices import Batcher, download, upload
from ..errors import InputError
from ..features.keypoints import take
from ..features.opencv import Detector, ScaledKeypoints
from ..features.raster import Scaling
from ..geometry import blend, identities, invert, project, translations
from .paper_links import MIN_LINKS, link_densely, link_pairs, real_first, starting_shifts
from .segments import Timeline, finish
from .window import Window, regroup

MAX_KEYFRAMES = 300  # all pairs of them are matched
MAX_FRAMES = 6000  # the links of each are kept until the keyframes are solved
_LINKS_SAMPLED = 15
_MAX_ERROR = 10.0  # pixels; a frame that ends further than this from its links has not been aligned


class Inbetweens(NamedTuple):
    """The F frames between keyframes, each matched to the two that enclose it."""

    frames: Tensor  # [F]
    points: Tensor  # [F, M, 2]
    nearest: Tensor  # [F, 2, M]
    mask: Tensor  # [F, 2, M]


def check_length(name: str, frames: int, config: Config) -> None:
    limit = min(MAX_FRAMES, MAX_KEYFRAMES * config.keyframe_step)
    if frames > limit:
        raise InputError(
            f"{name}: over {limit} frames, the limit of the paper's method, which matches all pairs of keyframes; "
            "the default preset has no limit"
        )


def align_as_printed(
    name: str, pieces: Iterable[Window], scaling: Scaling, config: Config, advance: Callable[[int], object]
) -> Alignment:
    detector = Detector(config.detector, config.points)
    keyframes, keypoints, between, times = _read(name, pieces, detector, config, advance)
    size, count = (scaling.raster.width, scaling.raster.height), len(times)
    poses, errors = identities(count), np.full(count, np.nan)
    groups, evidence = np.zeros(count, np.int64), Evidence()
    if count > 1:
        (shifts, breaks), backward = starting_shifts(keypoints), config.scheme == "backward"
        table, component = link_densely(keypoints, shifts, breaks, size, backward=backward)
        # The middle keyframe stretches the others least; backward, the first is the one that nothing moves.
        anchors = upload(component if backward else _middles(component), shifts.device)
        solved = congeal_keyframes(table, translations(shifts - shifts[anchors]), anchors, size, config.model)
        counts, misfit = _agreement(table, solved)
        sigmas = SIGMA_PER_SCALE * keypoints.scales / keypoints.scales.amax().clamp(min=1e-6)
        poses[keyframes], errors[keyframes], groups[keyframes] = solved.cpu(), misfit.cpu().numpy(), component
        if backward:  # the first keyframe has no links of its own
            errors[keyframes[np.bincount(component, minlength=len(keyframes)) > 1]] = 0
        if len(between.frames):
            frames = between.frames.cpu().numpy()
            placed = _place(between, keyframes, component, table, solved, (sigmas, counts), size, config)
            poses[frames], errors[frames], groups[frames] = placed
        evidence = _evidence(keyframes, table, sigmas, counts, scaling)
    evidence.notes.update(config=asdict(config), detector=detector.name)

    to_unit = scaling.raster.to_unit()
    poses = to_unit @ poses @ invert(to_unit)
    sound = poses.isfinite().all((1, 2)).numpy() & (torch.linalg.cond(poses.nan_to_num(0.0, 0.0, 0.0)) < 1e6).numpy()
    timeline = Timeline(
        poses=poses,
        component=groups,
        measured=sound & (errors < _MAX_ERROR),
        error=np.nan_to_num(errors) / scaling.raster.unit,
        times=times,
        texture=np.ones(count),
        change=np.ones(count),
    )
    return finish(timeline, scaling, evidence)


def _read(
    name: str, pieces: Iterable[Window], detector: Detector, config: Config, advance: Callable[[int], object]
) -> tuple[np.ndarray, ScaledKeypoints, Inbetweens, np.ndarray]:
    """Detect on every frame. Only the keyframes keep their descriptors."""
    numbers, times, between = [], [], []
    kept: list[ScaledKeypoints] = []
    for window in regroup(pieces, config.keyframe_step * max(1, 40 // config.keyframe_step)):
        check_length(name, int(window.frame[-1]) + 1, config)
        device = window.pixels.device
        found = detector(window.pixels.cpu().numpy(), None if window.hidden is None else window.hidden.cpu().numpy())
        found = ScaledKeypoints(*(upload(field, device) for field in found))
        is_key = (window.frame % config.keyframe_step == 0) | (window.frame == window.frame[-1])
        if kept:
            found = ScaledKeypoints(*(torch.cat([old[-1:], new]) for old, new in zip(kept[-1], found, strict=True)))
        offset = len(found.points) - len(window)
        keys, others = np.flatnonzero(np.r_[np.ones(offset, bool), is_key]), np.flatnonzero(~is_key) + offset
        kept.append(ScaledKeypoints(*(field[upload(keys[offset:], device)] for field in found)))
        if len(others):
            ends = keys[np.searchsorted(keys, others)[:, None] + np.arange(-1, 1)]
            nearest, mask = (
                field.unflatten(0, (-1, 2)) for field in link_pairs(found, others.repeat(2), ends.flatten())
            )
            points = found.points[upload(others, device)]
            between.append(Inbetweens(upload(window.frame[~is_key], device), points, nearest.short(), mask))
        numbers.append(window.frame[is_key])
        times.append(window.times)
        advance(len(window))
    inbetweens = Inbetweens(*(map(torch.cat, zip(*between, strict=True)) if between else [torch.zeros(0)] * 4))
    return (
        np.concatenate(numbers),
        ScaledKeypoints(*map(torch.cat, zip(*kept, strict=True))),
        inbetweens,
        np.concatenate(times),
    )


def _middles(component: np.ndarray) -> np.ndarray:
    """For each keyframe, the middle one of its component."""
    order = np.argsort(component, kind="stable")
    first, stop = np.searchsorted(component[order], component), np.searchsorted(component[order], component, "right")
    return order[(first + stop) // 2]


def _typical(distances: Tensor, mask: Tensor) -> Tensor:  # [F, P, L] -> [F]; NaN without enough links
    total = torch.where(mask, distances.clamp(max=2 * _MAX_ERROR), 0).sum((1, 2))
    return torch.where(mask.sum((1, 2)) >= MIN_LINKS, total / mask.sum((1, 2)), torch.nan)


def _agreement(table: KeyframeLinks, poses: Tensor) -> tuple[Tensor, ...]:  # [K, M] and [K]
    """How many of each keypoint's links end within tau, and each keyframe's typical error in its own pixels."""
    common = project(poses, table.points)

    def work(part: slice) -> tuple[Tensor, Tensor]:
        ends, mask = common.flatten(0, 1)[table.ends[part]], table.scales[part] > 0
        close = mask & ((ends - common[part, None]).abs().sum(-1) < TAU)
        return close.sum(1), _typical(
            (project(invert(poses[part, None]), ends) - table.points[part, None]).norm(dim=-1), mask
        )

    return Batcher(poses.device).run(work, len(poses), 100 * table.ends[0].numel())


def _place(
    between: Inbetweens,
    keyframes: np.ndarray,
    component: np.ndarray,
    table: KeyframeLinks,
    poses: Tensor,  # [K, 3, 3]
    gaussians: tuple[Tensor, Tensor],  # [K, M] sigmas and counts
    size: tuple[int, int],
    config: Config,
) -> tuple[Tensor, ...]:  # poses [F, 3, 3], errors [F] and components [F], on the CPU
    device, batcher, points = poses.device, Batcher(poses.device), table.points.float()
    (reliability,) = batcher.run(
        lambda part: (reliability_at(points[part], points[part], *(field[part] for field in gaussians)),),
        len(points),
        16 * points.shape[1] ** 2,
    )
    frames = between.frames.cpu().numpy()
    ends = np.searchsorted(keyframes, frames)[:, None] + np.arange(-1, 1)
    # Between keyframes that share no coordinates, a frame goes with the one that it has more links to.
    sides = between.mask.sum(-1).argmax(-1).cpu().numpy()
    groups = component[ends[np.arange(len(ends)), sides]]
    usable = component[ends] == groups[:, None]
    share = np.where(usable.all(1), (frames - keyframes[ends[:, 0]]) / np.diff(keyframes[ends])[:, 0], sides)
    enclosing, mask = upload(ends, device), between.mask & upload(usable, device)[..., None]
    start, common = (
        blend(poses[enclosing[:, 0]], poses[enclosing[:, 1]], upload(share, device)),
        project(poses, table.points),
    )

    def work(part: slice) -> tuple[Tensor, Tensor]:
        order = real_first(mask[part])
        nearest = between.nearest[part].long().gather(-1, order)
        source = take(between.points[part, None].expand(-1, 2, -1, -1), order)
        weight = reliability[enclosing[part]].gather(-1, nearest).double()
        links = Links.isotropic(source, take(common[enclosing[part]], nearest), weight, mask[part].gather(-1, order))
        solved = align_frames(links, start[part], size, config.model)
        return solved, _typical((project(invert(solved)[:, None], links.target) - source).norm(dim=-1), links.mask)

    return *download(*batcher.run(work, len(frames), 600 * points.shape[1])), torch.from_numpy(groups)


def _evidence(
    keyframes: np.ndarray, table: KeyframeLinks, sigmas: Tensor, counts: Tensor, scaling: Scaling
) -> Evidence:
    to_input = (invert(scaling.to_unit()) @ scaling.raster.to_unit()).float()
    picked = (table.scales > 0).flatten(1).float() * (
        torch.arange(table.scales[0].numel(), device=sigmas.device) * 0.618 % 1 + 1
    )
    merit, index = picked.topk(_LINKS_SAMPLED)
    points, sigmas, reliable, index, ends, real = download(
        table.points.float(), sigmas, counts > 0, index, table.ends.flatten(1).gather(1, index), merit > 0
    )
    points, per_frame = project(to_input, points), table.points.shape[1]
    starts = (torch.arange(len(points))[:, None] * per_frame + index % per_frame)[real]
    both = torch.stack([starts, ends[real]], 1)
    return Evidence(
        keyframes=keyframes,
        point_counts=reliable.sum(1).numpy(),
        points=torch.cat([points, sigmas[..., None] * to_input[0, 0]], -1)[reliable].numpy().astype(np.float16),
        link_frames=keyframes[both.numpy() // per_frame],
        link_points=points.flatten(0, 1)[both].numpy(),
    )
