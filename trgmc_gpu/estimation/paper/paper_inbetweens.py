"""Aligning the frames between keyframes to the two that enclose them, through links weighted by reliability."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from ...geometry import blend
from ...geometry.camera import PINHOLE, Size
from ...runtime.batching import Batcher
from ...runtime.devices import download, upload
from ..congealing.links import Links
from ..features.keypoints import take
from .links import real_first
from .paper_reading import Inbetweens
from .reliability import Gaussians, reliability_at, typical_error
from .solver import align_frames


def place_frames(
    between: Inbetweens,
    keyframes: np.ndarray,  # [K] their frames
    component: np.ndarray,  # [K]
    poses: Tensor,  # [K, 3, 3]
    gaussians: Gaussians,
    size: Size,
    model: str,
) -> tuple[Tensor, np.ndarray, np.ndarray]:  # poses [F, 3, 3], errors [F] and components [F], on the CPU
    device, batcher, count = poses.device, Batcher(poses.device), gaussians.centres.shape[1]

    def reliability_of_keypoints(part: slice) -> Tensor:
        some = Gaussians(*(field[part] for field in gaussians))
        return reliability_at(some.centres.float(), some)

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
        solved = align_frames(links, start[part], size, model)
        return solved, typical_error(source, target, links.mask, solved)

    solved, errors = download(*batcher.run(work, len(frames), 600 * count))
    return solved, errors.numpy(), own_component
