"""Following a *flow*, `[B, 2, m, n]`: x and y on a lattice between the frame's edges, in the coordinates of `Maps`."""

from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import grid_sample, pad

from ..geometry import lattice
from ..geometry.camera import Size
from ..runtime.devices import upload
from . import warp


def displaced(images: Tensor, flow: Tensor) -> Tensor:  # [B, C, h, w]
    """Return what each pixel finds in `images` where its flow leads."""
    size = images.shape[3], images.shape[2]
    rays = pad(flow, (0, 0, 0, 0, 0, 1)).add_(_still_rays(size, (flow.shape[3], flow.shape[2]), flow.device))
    return warp(images, rays, size).frames


def followed_by(flow: Tensor, onward: Tensor) -> Tensor:
    """Return the flow over two moves."""
    places = (flow + vertices((flow.shape[3], flow.shape[2]), flow.device)).movedim(1, -1)
    return flow + grid_sample(onward, places, padding_mode="border", align_corners=True)


@lru_cache(maxsize=32)
def vertices(size: Size, device: torch.device) -> Tensor:  # [1, 2, m, n]
    """Return the places of a flow's vectors."""
    return upload(lattice((-1, -1), (1, 1), *size).T.reshape(1, 2, *size[::-1]), device, torch.float32)


@lru_cache(maxsize=32)
def _still_rays(size: Size, lattice_size: Size, device: torch.device) -> Tensor:  # [1, 3, m, n]
    to_centres = upload(1 - 1 / torch.tensor(size).view(2, 1, 1), device, torch.float32)
    return pad(vertices(lattice_size, device) * to_centres, (0, 0, 0, 0, 0, 1), value=1.0)
