"""A camera that turns, and either zooms or travels, fitted to the background's flow over short spans of time.

Points and flows are complex, x + iy with y downwards, in half-lengths of the frame's longer side from its centre.
A turn moves each point in a way that only the lens changes, through its *bend*, 1 / focal length². Travel adds
parallax, whose size depends on a depth that we do not know, but which must run away from where the camera is heading.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

USUAL_FOCAL = 1 / math.tan(math.radians(30))  # 60° across
_BEND_SPREAD = 1.0  # of the prior about that lens, which is so wide that any evidence outweighs it
_BENDS = (1e-4, 5.0)  # from 1° to 130° across
_MAX_ZOOM = 4.0  # its logarithm; beyond this the bend is nil or at its limit
_TURN_ROUNDS, _TRAVEL_ROUNDS = 3, 7
_SETTLING_ROUNDS = 2  # before the headings are good enough to speak for the lens
_NOISE = 1e-4  # the least that a span's flow is off by
_FLOW_NOISE = 0.002  # and the least share of it

_NEARNESS_COST = 0.1  # of parallax, against a misfit as large, so that the furthest scenery counts as infinitely far
_GROUND = 0.9  # of that cost is waived at the lower edge and added at the upper, or an orbit could run either way
_MIN_LEVER = 0.1  # nearer than this to where the camera is heading, parallax says little of depth
_HEADING_DAMPING = 0.01
_TYPICAL = 0.6  # of the points are further than the typical one; a subject's motion would sway a mean

_TRAVEL_GAIN = 0.5  # a free depth at each point takes up much of any misfit, so travel must leave less than this of it
_TURN_ERROR = 0.0075  # of the flow, which an uncalibrated lens or shutter leaves; travel must gain that too
_MIN_GAIN = 0.003  # in a shot; with less, nobody would see the travel


class EgoMotion(NamedTuple):
    """Of S spans."""

    turn: Tensor  # [S, 4] the centre's shift by a pan to the right and a tilt upwards; radians clockwise; log zoom
    heading: Tensor  # [S, 3] right and down times the focal length, and forward, over the typical distance
    focal: Tensor  # [S]
    doubt: Tensor  # [S] its relative standard error
    misfit: Tensor  # [S]


def parallax_directions(heading: Tensor, points: Tensor) -> Tensor:  # [..., 3] and [P] -> [..., P] complex
    right, down, forward = heading[..., None].unbind(-2)
    return points * forward - torch.complex(right, down)


def fit_ego_motion(flows: Tensor, points: Tensor, shots: Tensor) -> EgoMotion:  # [S, P], [P] and [S] ascending
    """Choose for each shot between a camera that zooms and one that travels. In doubt, it is the first."""
    firsts = torch.searchsorted(shots, shots)
    turning = _fit_turns(flows, points, firsts)
    to_beat = _TRAVEL_GAIN * turning.misfit - _TURN_ERROR * flows.abs().mean(1)
    spans = (_per_shot(to_beat, firsts) > _MIN_GAIN).nonzero()[:, 0]
    if not len(spans):
        return turning
    firsts = torch.searchsorted(shots[spans], shots[spans])
    travelling = _fit_travel(flows[spans], points, firsts, turning.turn[spans])
    travels = _per_shot(travelling.misfit - to_beat[spans], firsts) < 0
    pairs = zip(turning, travelling, strict=True)
    return EgoMotion(*(old.index_copy(0, spans[travels], new[travels]) for old, new in pairs))


def _fit_turns(flows: Tensor, points: Tensor, firsts: Tensor) -> EgoMotion:
    flat, bending = _turn_basis(points)
    noise = _NOISE + _FLOW_NOISE * flows.abs().mean(1, True)
    turn, bend = noise.new_zeros(len(flows), 4), noise.new_full((len(flows),), USUAL_FOCAL**-2)
    narrowing, left, weights = torch.ones_like(bend), flows, torch.ones_like(flows.real)
    for _ in range(_TURN_ROUNDS):
        by_bend = bending * narrowing.view(-1, 1, 1)
        jacobian = torch.cat([flat + by_bend * bend.view(-1, 1, 1), turn[:, None].to(flows.dtype) @ by_bend], 1)
        solved, evidence = _eliminate(jacobian, weights[..., None], left, 0.0)
        before, (bend, doubt) = bend, _next_bend(bend, evidence, firsts)
        turn = turn + solved[..., 0] - solved[..., 1] * (bend - before)[:, None]
        zoomed = turn[:, 3].cumsum(0) - turn[:, 3]
        narrowing = (-2 * (zoomed - zoomed[firsts] + turn[:, 3] / 2).clamp(-_MAX_ZOOM, _MAX_ZOOM)).exp()
        basis = flat + bending * (bend * narrowing).view(-1, 1, 1)
        left = flows - (turn[:, None].to(flows.dtype) @ basis)[:, 0]
        misfit = left.abs()
        weights = 1 / ((misfit.mean(1, True) + noise).square() + misfit.square())
    return EgoMotion(turn, torch.zeros_like(turn[:, :3]), (bend * narrowing).rsqrt(), doubt, misfit.mean(1))


def _fit_travel(flows: Tensor, points: Tensor, firsts: Tensor, turn: Tensor) -> EgoMotion:
    """Gauss-Newton on the turn and the heading, which starts along each of six axes. The best speaks for the lens."""
    flat, bending = (each[:3] for each in _turn_basis(points))
    noise = (_NOISE + _FLOW_NOISE * flows.abs().mean(1)).view(-1, 1, 1)
    axes = torch.eye(3, dtype=noise.dtype, device="cpu")
    by_heading = parallax_directions(axes, points)
    heading, turn = torch.cat([axes, -axes]).expand(len(flows), -1, -1), turn[:, None, :3].expand(-1, 6, -1)
    bend = doubt = noise.new_full((len(flows),), USUAL_FOCAL**-2)
    nearness_cost = _NEARNESS_COST * (1 - _GROUND * points.imag / points.imag.max())
    for done in range(_TRAVEL_ROUNDS + 1):
        basis = flat + bending * bend.view(-1, 1, 1)
        directions = parallax_directions(heading, points)
        upright = directions.sgn().conj()  # turns the parallax at each point onto the real axis
        left = (flows[:, None] - turn.to(flows.dtype) @ basis) * upright
        parallax = left.real.clamp(min=0)
        nearness, misfit = parallax / directions.abs().clamp(min=_MIN_LEVER), (left - parallax).abs()
        best = torch.arange(len(flows), device="cpu"), (misfit + nearness_cost * parallax).mean(-1).argmin(1)
        if done == _TRAVEL_ROUNDS:
            break
        scale = misfit.mean(-1, True) + noise
        across = 1 / (scale.square() + misfit.square())
        along = torch.where(parallax > 0, nearness_cost / (scale * (parallax + scale)), across)
        by_bend = turn.to(flows.dtype) @ bending * upright
        sideways = torch.cat([by_heading * (nearness * upright)[:, :, None], by_bend[:, :, None]], 2).imag
        jacobian = torch.cat([basis[:, None] * upright[:, :, None], 1j * sideways], 2)
        held = heading[..., None] * heading[..., None, :] + _HEADING_DAMPING * axes  # its length is arbitrary
        prior = pad(held * (across * nearness.square()).sum(-1)[..., None, None] + axes, (3, 0, 3, 0))
        solved, evidence = _eliminate(jacobian, torch.stack([along, across], -1), left, prior)
        step = solved[..., 0]
        if done >= _SETTLING_ROUNDS:
            evidence = evidence[best] + _evenness(left[best], by_bend[best], directions[best], scale[best])
            before, (bend, doubt) = bend, _next_bend(bend, evidence, firsts)
            step = step - solved[..., 1] * (bend - before).view(-1, 1, 1)
        turn, heading = turn + step[..., :3], normalize(heading + step[..., 3:], dim=-1)
    heading = heading[best] * nearness[best].kthvalue(math.ceil(_TYPICAL * len(points)), 1, True).values
    return EgoMotion(pad(turn[best], (0, 1)), heading, bend.rsqrt(), doubt, misfit[best].mean(1))


def _evenness(left: Tensor, by_bend: Tensor, directions: Tensor, scale: Tensor) -> Tensor:  # [S, P]; [S, 1] -> [S, 2]
    """More evidence of the bend, whose flow runs along the parallax when the camera heads forwards.

    A wrong bend then makes one side of the frame seem nearer than the other. But a turn sweeps the same scenery past
    both sides, so on average they are equally near.
    """
    even = normalize(directions.abs(), dim=-1)[:, None]
    both = torch.stack([left.real, by_bend.real], 1)
    uneven = both - both @ even.mT * even
    products = uneven @ uneven.mT
    return products[:, 1] / (products[:, 0, :1] + left.shape[1] * scale.square())


def _per_shot(values: Tensor, firsts: Tensor) -> Tensor:  # [S, ...] and [S] the first span of each one's shot
    return torch.zeros_like(values).index_add_(0, firsts, values)[firsts]


def _turn_basis(points: Tensor) -> tuple[Tensor, Tensor]:  # [P] -> [4, P] each
    """The flow of a unit of pan, tilt, roll and zoom in an endless lens, and what a unit of bend adds to it."""
    nothing = torch.zeros_like(points)
    flat = torch.stack([nothing - 1, nothing + 1j, -1j * points, points])
    return flat, torch.stack([-points.real * points, points.imag * points, nothing, nothing])


def _eliminate(jacobian: Tensor, weights: Tensor, left: Tensor, prior: Tensor | float) -> tuple[Tensor, Tensor]:
    """Solve the normal equations of `jacobian` `[..., K + 1, P]` for all but the last unknown, which is the bend.

    Returns their step and its slope by the bend, `[..., K, 2]`; and the bend's gradient and information, `[..., 2]`.
    The errors of a smooth field go together, so a span counts as one sample.
    """
    rows = torch.view_as_real(torch.cat([jacobian[..., :-1, :], left[..., None, :], jacobian[..., -1:, :]], -2))
    normal = (rows * weights[..., None, :, :]).flatten(-2) @ rows.flatten(-2).mT
    solved = torch.linalg.solve_ex(normal[..., :-2, :-2] + prior, normal[..., :-2, -2:]).result.nan_to_num(0, 0, 0)
    return solved, (normal[..., -1:, -2:] - normal[..., -1:, :-2] @ solved)[..., 0, :] / left.shape[-1]


def _next_bend(bend: Tensor, evidence: Tensor, firsts: Tensor) -> tuple[Tensor, Tensor]:  # [S], [S, 2] and [S]
    """Return the bend that a shot's spans agree on, and the relative standard error of its focal length."""
    gradient, information = _per_shot(evidence, firsts).unbind(1)
    information = information.clamp(min=0) + _BEND_SPREAD**-2
    bend = (bend + (gradient + (USUAL_FOCAL**-2 - bend) / _BEND_SPREAD**2) / information).clamp(*_BENDS)
    return bend, information.rsqrt() / bend / 2
