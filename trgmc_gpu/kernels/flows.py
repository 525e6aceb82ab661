"""Following a *flow*, `[B, 2, m, n]`: x and y on a lattice between the frame's edges, in the coordinates of `Maps`."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample, pad

from ..geometry import identities, lattice
from ..geometry.camera import Size
from ..runtime.devices import upload
from . import crop_templates, track, warp
from .forms import kernel
from .types import Tracking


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


@kernel
def refine_flow(
    first: Tensor,  # [B, h, w] floats
    second: Tensor,
    centres: Tensor,  # [N, 2] pixels from the centre, of templates that lie within the images
    flow: Tensor,  # [B, 2, N] at those
    settings: Tracking,
    start_error: float,  # pixels by which the flow may be off
) -> Tensor:  # [B, 2, N]
    """Track a patch at each centre. A move is shortened in any direction that its patch says little about."""
    per_unit = upload(np.array(first.shape[:0:-1]) / 2, flow.device, torch.float32)
    starts = torch.addcmul(centres, flow.mT, per_unit)[:, None]
    table = crop_templates(first, centres.expand(len(first), -1, -1), 1.0).flatten(0, 1)
    rows = torch.arange(len(table), device=flow.device).view(starts.shape[:3])
    tracks = track(second, table, rows, starts, identities(len(first), 1, like=flow), 1.0, settings)
    move = (tracks.target - starts).movedim(-1, 0).contiguous()
    axes = tracks.sqrt_information.movedim(-1, 0).contiguous().unflatten(0, (2, 2))  # each direction's x and y
    amounts = (axes * move).sum(1, True) / (axes.square().sum(1, True) + start_error**-2)
    return flow + torch.where(tracks.found, (axes * amounts).sum(0), 0)[:, :, 0].transpose(0, 1) / per_unit[:, None]
