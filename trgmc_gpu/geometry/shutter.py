"""A rolling shutter: each row of the sensor is read at its own moment, and so has its own pose.

An ideal point is where a global shutter would have recorded it, at the moment of the middle row. A row's pose is read
off the polynomial through the poses of its frame and of the two frames on each side.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..runtime.devices import upload
from . import homogeneous, identities, invert, normalise
from .camera import Camera, Rows, even_lattice

NEIGHBOURS = (-2, -1, 1, 2)  # frames from a frame; with one on each side, a quick tremor is followed half as closely
_REACH = 0.55  # of the readout, from the middle row; beyond the frame, points move as its edge does
_ROUNDS = 3  # of finding a point's row; each cuts the error by the share of the frame that passes in a readout
_PITCH = 16  # pixels between those that the shutter is computed at; it bends a hundredth of one in between
_MIN_DEPTH = 1e-6


@dataclass(frozen=True, eq=False)
class RollingShutter(Camera):
    """The cameras of B frames. Points are `[N, 2]` for all of them, or else `[B, ..., 2]`."""

    optics: Camera  # the lens in front of it, or a pinhole
    readout: float  # frame periods from the first row to the last; negative if the last is read first
    scan: tuple[float, float, float]  # times (x, y, 1), it runs from -1/2 on the sensor's top edge to 1/2 on its bottom
    neighbours: Tensor  # [B, 4, 3, 3] float64, from the ideal points of each of `NEIGHBOURS` to the frame's own

    __eq__, __hash__ = object.__eq__, object.__hash__

    @property
    def lens(self) -> Camera:
        return self.optics

    def at(self, rows: Rows) -> "RollingShutter":
        return replace(self, neighbours=self.neighbours[rows])

    def rescaled(self, change: Tensor) -> "RollingShutter":
        back = invert(change)
        by_x, by_y, offset = (back.new_tensor(self.scan) @ back).tolist()
        neighbours = change @ self.neighbours @ back
        return RollingShutter(self.optics.rescaled(change), self.readout, (by_x, by_y, offset), neighbours)

    def lattice(self, shape: tuple[int, int]) -> tuple[int, int]:
        return max(self.optics.lattice(shape), even_lattice(shape, _PITCH))

    def undistort(self, points: Tensor) -> Tensor:
        flat = _by_frame(points)
        terms = _terms(self._to_middle_row, self.optics.undistort(flat))
        return _shaped_like(_evaluated(terms, self._delay(flat)), points)

    def distort(self, points: Tensor) -> Tensor:
        """A point's row says when it was read, which moves its row."""
        flat = _by_frame(points)
        terms, recorded = _terms(self._from_middle_row, flat), self.optics.distort(flat)
        for _ in range(_ROUNDS):
            recorded = self.optics.distort(_evaluated(terms, self._delay(recorded)))
        return _shaped_like(recorded, points)

    @cached_property
    def _to_middle_row(self) -> Tensor:
        return _polynomial(self.neighbours)

    @cached_property
    def _from_middle_row(self) -> Tensor:
        return _polynomial(invert(self.neighbours))

    def _delay(self, recorded: Tensor) -> Tensor:  # [B, N, 2] -> [B, 1, N] frame periods after the middle row
        by_x, by_y, offset = self.scan
        place = (recorded[..., 0] * by_x).add_(recorded[..., 1], alpha=by_y).add_(offset)
        return place.clamp_(-_REACH, _REACH).mul_(self.readout)[:, None]


def neighbours_along(poses: Tensor) -> Tensor:  # [T, 3, 3] of one segment -> [T, 4, 3, 3]
    """Before its first frame and after its last, the camera is taken to go on as it did."""
    steps = normalise(invert(poses[:-1]) @ poses[1:]) if len(poses) > 1 else identities(1)
    rows = torch.arange(len(poses), device=poses.device)
    second_last, last, first, second = (steps[(rows + offset).clamp(0, len(steps) - 1)] for offset in (-2, -1, 0, 1))
    return torch.stack([invert(second_last @ last), invert(last), first, first @ second], 1)


def _polynomial(neighbours: Tensor) -> Tensor:  # [B, 4, 3, 3] -> [B, 5 * 3, 3] the matrix for each power of the delay
    unmoved = identities(len(neighbours), 1)
    powers = torch.linalg.vander(neighbours.new_tensor([0, *NEIGHBOURS]))
    return (invert(powers) @ torch.cat([unmoved, neighbours], 1).flatten(2)).view(len(neighbours), 3 * len(powers), 3)


def _terms(polynomial: Tensor, points: Tensor) -> tuple[Tensor, ...]:  # [B, 5 * 3, 3] and [B, N, 2] -> 5 of [B, 3, N]
    return (upload(polynomial, points.device, points.dtype) @ homogeneous(points)).split(3, 1)


def _evaluated(terms: tuple[Tensor, ...], delay: Tensor) -> Tensor:  # [B, N, 2], by Horner's rule
    rays = terms[-1]
    for term in terms[-2::-1]:
        rays = torch.addcmul(term, rays, delay)
    return (rays[:, :2] / rays[:, 2:].clamp(min=_MIN_DEPTH)).mT


def _by_frame(points: Tensor) -> Tensor:  # [B or 1, N, 2]
    return points[None] if points.ndim == 2 else points.flatten(1, -2)


def _shaped_like(flat: Tensor, points: Tensor) -> Tensor:
    return flat if points.ndim == 2 else flat.unflatten(1, points.shape[1:-1])
