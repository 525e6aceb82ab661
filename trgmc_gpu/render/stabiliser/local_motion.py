"""What the steps leave over at each vertex of the mesh: parallax, lens wobble and rolling-shutter jelly.

Near and far things move differently, and a fit to their motion jumps whenever another of them gains the upper hand.
But a shake *changes* the motion of all of them alike. So that change, the acceleration, is what is fitted here.
It is a smooth field, so that straight lines stay straight, and what moves on its own is left out of it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...camera import Camera
from ...features.flow import Blocks, Flow, refine_flow
from ...features.raster import Scaling
from ...features.window import Window
from ...geometry import invert, project
from ...kernels.types import Pyramid
from ...optics import equal_runs
from ...runtime.batching import Batcher, joined
from ...runtime.devices import upload
from .mesh import Mesh

_QUADRATIC_ROUNDS = 3  # of reweighting; with fewer, a near bush still tugs at the picture
_QUADRATIC_PRIOR = 0.0005  # of the blocks; it holds the quadratic where they do not reach
_BELL = 0.12  # units; the standard deviation of the local mean, about a cell of the mesh
_LOCAL_PRIOR = 0.02  # of a bell's weight; where less than this is background, the quadratic stands
_BEST_SIGMA = 0.0012  # units; a crisp block is trusted no further, since it lies at its own depth
# Kernels are multiples of the misfit that a quarter of the blocks stay under, since a subject may hold most of them.
_KERNEL = 15.0  # for the acceleration; a narrower one errs unevenly from frame to frame, and the errors add up
_SUBJECT_KERNEL = 25.0  # for the motion itself; wide, since parallax must pass
_MIN_KERNEL = 0.0005  # units; the flow's own noise
_STRIDE = 3  # a third of the blocks give the quartile as well as all do
_FLOW_BYTES_PER_BLOCK, _FIT_BYTES_PER_BLOCK = 3000, 150
_MIN_EXPONENT = -20.0  # of a bell; further out, products slow down on denormal numbers


class _Residuals(NamedTuple):
    """How N blocks move beyond the step, between B pairs of frames."""

    motion: Tensor  # [B, 2, N] units
    information: Tensor  # [B, 3, N] xx, xy and yy, at most 1
    weight: Tensor  # [B, N] 0 where a block is lost, and near 0 where it moves on its own

    def at(self, pairs: slice) -> _Residuals:
        return _Residuals._make(field[pairs] for field in self)


class LocalMotionMeter:
    """Each window must begin with the frame that ended the last."""

    def __init__(self, mesh: Mesh, scaling: Scaling, batcher: Batcher, device: torch.device) -> None:
        self._batcher, self._device = batcher, device
        self._latest: _Residuals | None = None  # of the last pair of frames so far
        self._blocks = Blocks(scaling.raster, max(0, scaling.raster.top_level - 2))
        to_mesh = mesh.to_units @ scaling.from_unit  # from the raster's units
        self._scale = upload(to_mesh.diagonal()[:2], device, torch.float32)

        vertices = project(invert(to_mesh), mesh.vertices).view(*mesh.shape, 2)
        centres = self._blocks.centres(torch.device("cpu")).double().view(*self._blocks.shape, 2)
        axes = (vertices[:, 0, 1], centres[:, 0, 1]), (vertices[0, :, 0], centres[0, :, 0])
        self._to_vertices = [upload(_bells(*axis), device, torch.float32) for axis in axes]
        self._at_blocks = upload(_monomials(centres.flatten(0, 1)), device, torch.float32)
        self._at_vertices = upload(_monomials(vertices.flatten(0, 1)), device, torch.float32)
        self._products = (self._at_blocks[:, None] * self._at_blocks).flatten(0, 1).T.contiguous()

    def measure(self, window: Window, steps: Tensor, cameras: list[Camera]) -> Tensor:  # [B, V, 2] in the mesh's units
        """The residual acceleration into B frames, with `steps` `[B, 3, 3]` and `cameras` in the raster's units."""

        def follow(pairs: slice) -> _Residuals:
            pyramid = window.pyramid(np.arange(pairs.start, pairs.stop + 1), self._blocks.level)
            return self._follow(pyramid, steps[pairs], cameras[pairs])

        def fit(pairs: slice) -> Tensor:
            return self._accelerations(residuals.at(slice(pairs.start, pairs.stop + 1)))

        own = self._batcher.run(follow, len(steps), _FLOW_BYTES_PER_BLOCK * self._blocks.count)
        residuals = joined([self._latest or own.at(slice(1)), own])
        self._latest = own.at(slice(-1, None))
        return self._batcher.run(fit, len(steps), _FIT_BYTES_PER_BLOCK * self._blocks.count)

    def _follow(self, pyramid: Pyramid, steps: Tensor, cameras: list[Camera]) -> _Residuals:
        steps, centres = upload(steps, self._device, torch.float32), self._blocks.centres(self._device)
        by_step = torch.cat([camera.transfer(steps[run], centres) for camera, run in equal_runs(cameras)])
        flow = refine_flow(pyramid, self._blocks, by_step - centres)

        motion = torch.where(flow.found[:, None], (flow.target - by_step).mT, 0.0).contiguous()
        information = _information(flow)
        squared, _ = _misfit(motion, information)
        return _Residuals(motion, information, flow.weight * _robust(squared, flow.found, _SUBJECT_KERNEL))

    def _accelerations(self, residuals: _Residuals) -> Tensor:  # of B + 1 pairs -> [B, V, 2] in the mesh's units
        """How the residual motion changes from each pair to the next."""
        observed = residuals.motion.diff(dim=0)
        information = (residuals.information[1:] + residuals.information[:-1]) / 2
        weight = torch.minimum(residuals.weight[1:], residuals.weight[:-1])

        def weighted(misfit: Tensor) -> Tensor:  # [B, 2, N] -> [B, 5, N] the information, and its pull
            squared, pull = _misfit(misfit, information)
            return torch.cat([information, pull], 1) * (weight * _robust(squared, weight > 0, _KERNEL))[:, None]

        # First a quadratic over the whole frame, which can undo any jump in the steps; then local means of the rest.
        quadratic = observed.new_zeros(len(observed), 2, len(self._at_blocks))
        for _ in range(_QUADRATIC_ROUNDS):
            quadratic = quadratic + self._quadratic_step(weighted(observed - quadratic @ self._at_blocks))
        terms = weighted(observed - quadratic @ self._at_blocks).unflatten(-1, self._blocks.shape)
        down, across = self._to_vertices
        local = _local_step(down @ (terms @ across.T))
        return (quadratic @ self._at_vertices + local.flatten(2)).mT * self._scale

    def _quadratic_step(self, terms: Tensor) -> Tensor:  # [B, 5, N] -> [B, 2, 6]
        size = len(self._at_blocks)
        xx, xy, yy = (terms[:, :3] @ self._products).unflatten(-1, (size, size)).unbind(1)
        hessian = torch.cat([torch.cat([xx, xy], -1), torch.cat([xy, yy], -1)], -2)
        hessian.diagonal(dim1=1, dim2=2).add_(_QUADRATIC_PRIOR * self._blocks.count)
        gradient = (terms[:, 3:] @ self._at_blocks.T).flatten(1)
        return torch.linalg.solve_ex(hessian, gradient[..., None]).result.view(-1, 2, size)


def _local_step(terms: Tensor) -> Tensor:  # [B, 5, m, n] averaged around each vertex -> [B, 2, m, n]
    xx, xy, yy, x, y = terms.unbind(1)
    xx, yy = xx + _LOCAL_PRIOR, yy + _LOCAL_PRIOR
    return torch.stack([yy * x - xy * y, xx * y - xy * x], 1) / (xx * yy - xy * xy)[:, None]


def _monomials(points: Tensor) -> Tensor:  # [N, 2] -> [6, N]
    x, y = points.T
    return torch.stack([torch.ones_like(x), x, y, x * x, x * y, y * y])


def _information(flow: Flow) -> Tensor:  # [B, 3, N]
    rows = (flow.sqrt_information.mT * _BEST_SIGMA).nan_to_num(0.0).contiguous()
    along_x, along_y = rows[:, 0::2], rows[:, 1::2]
    xx, xy, yy = along_x * along_x, along_x * along_y, along_y * along_y
    return (torch.stack([xx, xy, yy], 1) / (1 + xx + yy)[:, None]).sum(2)


def _misfit(motion: Tensor, information: Tensor) -> tuple[Tensor, Tensor]:  # [B, 2, N], [B, 3, N] -> [B, N], [B, 2, N]
    """The squared length of the part that each block can see, and the motion times its information."""
    pull = information[:, :2] * motion[:, :1] + information[:, 1:] * motion[:, 1:]
    return (pull * motion).sum(1) / (information[:, 0] + information[:, 2] + 1e-9), pull


def _robust(squared: Tensor, counts: Tensor, kernel: float) -> Tensor:  # [B, N] and [B, N] bool -> [B, N]
    """Geman-McClure weights, on the scale of each frame's own lower quartile."""
    squared_in_order = torch.where(counts, squared, torch.inf)[:, ::_STRIDE].sort().values
    typical = squared_in_order.gather(1, counts[:, ::_STRIDE].sum(1, True) // 4)
    return (1 + squared / (typical * kernel**2).clamp(min=_MIN_KERNEL**2)).pow(-2)


def _bells(vertices: Tensor, centres: Tensor) -> Tensor:  # [n] and [m] along one axis -> [n, m]
    return ((vertices[:, None] - centres).square() / (-2 * _BELL**2)).clamp(min=_MIN_EXPONENT).softmax(1)
