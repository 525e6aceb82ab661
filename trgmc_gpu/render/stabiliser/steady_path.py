"""The steadiest path of the camera that keeps a crop inside the frames.

A frame's *correction* leads from the steady camera to the real one, and has the four parameters of a `RotationModel`.
Where the crop allows it, the path is a Gaussian smoothing. Elsewhere it departs from that as gently as it can, which is
a quadratic programme with the border as its constraint, after Grundmann, Kwatra and Essa (2011).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...geometry import identities, invert
from ...runtime.progress import heartbeat
from .mesh import Mesh, Outline, RotationModel
from .smoothing import quick_part, typical_period

_BISECTIONS = 14  # to a quarter of a pixel in 4096
_ROUNDING = 1e-9  # units
_NUDGE = 1e-6  # of a parameter, for a numerical derivative in float64

CHUNK = 2048  # frames solved at once, which bounds memory
_LOOK_AHEAD = 512  # frames at a chunk's end that are solved again with the next; five times the longest departure
_MAX_STIFFNESS = 100  # frames over which a departure is spread; its fourth power conditions the equations
_MAX_INTERVAL = 100  # periods; frames further apart than this are as good as unrelated
# A zoom or a roll moves the average point about 0.65 units. A zoom costs more, as it buys room by cropping further.
_COSTS = (4.0, 0.4, 1.0, 1.0)
_CLEARANCE = 2e-4  # units, kept from the border so that the solver's last error stays inside it
# The interior-point method:
_MAX_ITERATIONS = 60  # it usually takes 15 to 30
_CENTRING = 0.15  # each step aims at this share of the duality gap
_TO_BOUNDARY = 0.99  # of the step that would reach a constraint
_FIRST_SLACK = 0.05  # units, at least; about half of the usual margin
_TOLERANCE = 1e-5  # units of violation, and of movement in the last step


@dataclass(frozen=True, eq=False)
class Border:
    """Points along the output's edge, for T frames."""

    mesh: Mesh
    outline: Outline
    rotation: RotationModel
    offsets: Tensor  # [T, V, 2] of the mesh
    flattening: Tensor  # [T, 3, 3] which comes before any correction

    def at(self, rows: slice) -> "Border":
        return replace(self, offsets=self.offsets[rows], flattening=self.flattening[rows])

    def room(self, corrections: Tensor, crop: Tensor | float) -> Tensor:  # [T, 3, 3] and [T, 1, 1] -> [T, N] units
        """Return how far inside the picture's outline each point is sampled; negative outside."""
        places, normals = self.outline.places, self.outline.normals
        moved = self.rotation.lens.transfer(corrections @ self.flattening, places * crop)
        moved = moved + self.mesh.sample(self.offsets, moved)
        return ((places - moved) * normals).sum(-1)

    def room_by_parameters(self, crop: float) -> Tensor:  # [N, 4]
        """Return the derivative of `room` by the parameters of a small correction."""
        flat = replace(self, offsets=self.offsets.new_zeros(5, *self.offsets.shape[1:]), flattening=identities(5))
        nudges = torch.cat([torch.zeros(1, 4), torch.eye(4)]).double() * _NUDGE
        room = flat.room(self.rotation.matrices(nudges), crop)
        return ((room[1:] - room[0]) / _NUDGE).T

    def fits(self, corrections: Tensor, crop: Tensor | float) -> Tensor:  # [T] bool
        return self.room(corrections, crop).amin(1) >= -_ROUNDING

    def largest_crop(self, corrections: Tensor) -> Tensor:  # [T, 3, 3] -> [T]
        return largest(lambda crop: self.fits(corrections, crop[:, None, None]), len(corrections))


def largest(holds: Callable[[Tensor], Tensor], count: int) -> Tensor:
    """Return the largest value in 0 to 1 at which `holds` does, for each of `count` frames, by bisection."""
    value = torch.zeros(count, dtype=torch.float64, device="cpu")
    for power in range(1, _BISECTIONS + 1):
        value = torch.where(holds(value + 0.5**power), value + 0.5**power, value)
    return torch.where(holds(torch.ones_like(value)), 1.0, value)


def smooth_corrections(
    rotation: RotationModel, steps: Tensor, times: Tensor, sigma: float, near: Tensor | None = None
) -> Tensor:  # [T, 4] each
    """Return the corrections that leave a Gaussian smoothing of the path, whatever the crop.

    Motions do not add up exactly: a roll swings a shifted view. That part is taken from corrections `near` these.
    """
    if near is None:
        near = quick_part(steps, times, sigma)
    matrices = rotation.matrices(near)
    shown = rotation.parameters(invert(matrices) @ rotation.matrices(steps) @ matrices.roll(1, 0))
    increments = torch.cat([steps[:, :2], (shown + near - near.roll(1, 0))[:, 2:]], 1)
    increments[0] = 0
    return quick_part(increments, times, sigma)


def corrections_within(border: Border, crop: float, steps: Tensor, times: Tensor, sigma: float) -> Tensor:  # [T, 4]
    """Return `smooth_corrections` with the crop as a constraint."""
    corrections = torch.zeros_like(steps)
    for _ in range(2):  # the first round finds corrections near enough to the last
        wanted = smooth_corrections(border.rotation, steps, times, sigma, corrections)
        corrections = _constrained(border, crop, wanted, times, sigma)
    return corrections


def _constrained(border: Border, crop: float, wanted: Tensor, times: Tensor, sigma: float) -> Tensor:  # [T, 4]
    period = typical_period(times)
    stiffness = min(sigma / period, _MAX_STIFFNESS)
    intervals = (times.diff() / period).clamp(max=_MAX_INTERVAL)
    corrections = wanted.clone()
    for start in range(0, max(1, len(wanted) - _LOOK_AHEAD), CHUNK - _LOOK_AHEAD):
        rows = slice(max(0, start - 2), start + CHUNK)
        settled = start - rows.start  # two frames of the chunk before fix the position and the speed
        departure = (corrections[rows] - wanted[rows])[:settled]
        bending = _Bending(intervals[rows.start : rows.stop - 1], stiffness, departure)
        own = slice(start, rows.stop)
        solved = _interior_point(border.at(own), crop, wanted[own], bending)
        corrections[own] = _inside(border.at(own), crop, solved)
        heartbeat()
    return corrections


class _Bending:
    """The cost of departing from the smooth path: the squares of the departure and of its acceleration."""

    def __init__(self, intervals: Tensor, stiffness: float, settled: Tensor) -> None:
        """Set up the cost for `intervals` `[S + T - 1]` in frame periods, after the `settled` departures `[S, 4]`."""
        self._settled, self._costs = settled, settled.new_tensor(_COSTS)
        before, after = intervals[:-1], intervals[1:]
        scale = stiffness**2 / ((before + after) / 2).sqrt()
        self._stencils = torch.stack([1 / before, -1 / before - 1 / after, 1 / after], 1) * scale[:, None]

    def gradient(self, departure: Tensor) -> Tensor:  # [T, 4] -> [T, 4]
        whole = torch.cat([self._settled, departure])
        gradient = whole.clone()
        count = len(self._stencils)
        acceleration = sum(self._stencils[:, tap, None] * whole[tap : tap + count] for tap in range(3))
        for tap in range(3):
            gradient[tap : tap + count] += self._stencils[:, tap, None] * acceleration
        return gradient[len(self._settled) :] * self._costs

    def hessian(self, length: int) -> list[Tensor]:  # the three bands, [T, 4, 4] each
        bands = self._stencils.new_zeros(3, len(self._settled) + length)
        bands[0] = 1
        for first in range(3):
            for second in range(first, 3):
                products = self._stencils[:, first] * self._stencils[:, second]
                bands[second - first, first : first + len(products)] += products
        return list(torch.diag_embed(bands[:, len(self._settled) :, None] * self._costs))


def _interior_point(border: Border, crop: float, wanted: Tensor, bending: _Bending) -> Tensor:  # [T, 4]
    """Take primal-dual Newton steps. The room is measured anew at each, so the lens and the mesh count."""
    clearance = min(_CLEARANCE, (1 - crop) / 8)
    # The last constraint: to zoom in further than the smooth path does would be another crop.
    least_zoom = wanted[:, :1].clamp(min=crop - 1, max=0) - _CLEARANCE
    jacobian = pad(border.room_by_parameters(crop), (0, 0, 0, 1))
    jacobian[-1, 0] = 1
    products = (jacobian[:, :, None] * jacobian[:, None]).flatten(1)

    def room_at(corrections: Tensor) -> Tensor:
        room = border.room(border.rotation.matrices(corrections), crop)
        return torch.cat([room - clearance, corrections[:, :1] - least_zoom], 1)

    corrections, room = wanted, room_at(wanted)
    if (room >= 0).all() and not bending.gradient(torch.zeros_like(wanted)).any():
        return wanted
    diagonal, to_next, to_second_next = bending.hessian(len(wanted))
    slack = room.clamp(min=_FIRST_SLACK)
    force = torch.ones_like(slack)
    for _ in range(_MAX_ITERATIONS):
        aim, hardness = _CENTRING * (slack * force).mean(), force / slack
        pull = (aim / slack - hardness * (room - slack)) @ jacobian - bending.gradient(corrections - wanted)
        step = solve_banded(diagonal + (hardness @ products).view_as(diagonal), to_next, to_second_next, pull)
        slack_step = step @ jacobian.T + room - slack
        force_step = aim / slack - force - hardness * slack_step
        length = _longest_step(slack, slack_step)
        corrections, slack = corrections + length * step, slack + length * slack_step
        force = force + _longest_step(force, force_step) * force_step
        room = room_at(corrections)
        if max(-room.amin(), step.abs().amax()) < _TOLERANCE:
            break
    return corrections


def _longest_step(values: Tensor, step: Tensor) -> Tensor:
    """Return the longest step, up to 1, that keeps the positive `values` positive."""
    return _TO_BOUNDARY / (-step / values).amax().clamp(min=_TO_BOUNDARY)


def _inside(border: Border, crop: float, corrections: Tensor) -> Tensor:  # [T, 4]
    """Shrink any correction under which a border would show. No correction at all always fits."""
    corrections = corrections.nan_to_num(0.0, 0.0, 0.0)
    if border.fits(border.rotation.matrices(corrections), crop).all():
        return corrections
    share = largest(
        lambda share: border.fits(border.rotation.matrices(corrections * share[:, None]), crop), len(corrections)
    )
    return corrections * share[:, None]


def solve_banded(
    diagonal: Tensor,  # [T, D, D]
    to_next: Tensor,  # [T, D, D] the block at (t, t + 1); zero where that is past the end
    to_second_next: Tensor,  # [T, D, D] the block at (t, t + 2)
    right_side: Tensor,  # [T, D]
) -> Tensor:  # [T, D]
    """Solve a symmetric positive definite system. Taken in pairs, frames are tied only to their neighbours."""
    count, size = right_side.shape
    if count % 2:
        diagonal = _with_identity(diagonal)
        to_next, to_second_next, right_side = map(_with_zero, (to_next, to_second_next, right_side))
    within = to_next[0::2]
    pair_diagonal = _blocks(diagonal[0::2], within, within.mT, diagonal[1::2])
    to_next_pair = _blocks(to_second_next[0::2], torch.zeros_like(within), to_next[1::2], to_second_next[1::2])
    solution = _cyclic_reduction(pair_diagonal, to_next_pair, right_side.reshape(-1, 2 * size, 1))
    return solution.reshape(-1, size)[:count]


def _cyclic_reduction(diagonal: Tensor, upper: Tensor, right_side: Tensor) -> Tensor:  # [n, D, D] twice, [n, D, 1]
    """Eliminate every second unknown at once, so that a block-tridiagonal system takes log2(n) rounds."""
    count, size, _ = diagonal.shape
    if count == 1:
        return torch.linalg.solve_ex(diagonal, right_side).result
    if count % 2:
        diagonal, upper, right_side = _with_identity(diagonal), _with_zero(upper), _with_zero(right_side)
    into_odd, out_of_odd = upper[0::2], upper[1::2]
    solved = torch.linalg.solve_ex(diagonal[1::2], torch.cat([into_odd.mT, out_of_odd, right_side[1::2]], -1)).result
    by_previous, by_next, alone = solved.split([size, size, 1], -1)

    even = _cyclic_reduction(
        diagonal[0::2] - into_odd @ by_previous - _delayed(out_of_odd.mT @ by_next),
        -into_odd @ by_next,
        right_side[0::2] - into_odd @ alone - _delayed(out_of_odd.mT @ alone),
    )
    odd = alone - by_previous @ even - by_next @ _with_zero(even[1:])
    return torch.stack([even, odd], 1).flatten(0, 1)[:count]


def _blocks(top_left: Tensor, top_right: Tensor, bottom_left: Tensor, bottom_right: Tensor) -> Tensor:
    return torch.cat([torch.cat([top_left, top_right], -1), torch.cat([bottom_left, bottom_right], -1)], -2)


def _with_identity(matrices: Tensor) -> Tensor:  # [n, D, D] -> [n + 1, D, D]
    return torch.cat([matrices, torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)[None]])


def _with_zero(values: Tensor) -> Tensor:  # [n, ...] -> [n + 1, ...]
    return torch.cat([values, values.new_zeros(1, *values.shape[1:])])


def _delayed(values: Tensor) -> Tensor:  # [n, D, E]: zero, and then all but the last
    return pad(values, (0, 0, 0, 0, 1, 0))[:-1]
