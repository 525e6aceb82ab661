"""What the camera did in each shot, in figures and in the words that a viewer would use. Units are `ego_motion`'s."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor
from torch.nn.functional import max_pool2d

from ..runtime.indexing import chunks, runs
from . import identities, invert, project
from .ego_motion import USUAL_FOCAL, EgoMotion, fit_ego_motion, parallax_directions
from .motion_field import BackgroundMotion, mesh_shape, mesh_vertices

_SPAN = 0.5  # seconds; parallax adds up over a span, and shake cancels
_MAX_SPANS = 2000  # which bounds the memory; those of a longer video are longer
_MAX_REACH = 64  # frames on each side of a running median, which bounds it too
_MIN_KNOWN = 0.5  # of a shot's steps, to say anything
_MAX_DOUBT = 0.25  # of the focal length, to give angles
_MAX_PITCH = 1.0  # its tangent; a camera that looks down more steeply is seen to roll as it pans

_NAMES = np.array(
    [
        *(("pan_right", "pan_left"), ("tilt_up", "tilt_down")),
        *(("roll_clockwise", "roll_counterclockwise"), ("zoom_in", "zoom_out")),
        *(("move_right", "move_left"), ("move_up", "move_down"), ("move_forward", "move_backward")),
    ]
)
# A viewer judges a move by the picture, so these are shifts in it, and not angles.
_MIN_TURNS = np.c_[[0.1, 0.1, 0.06, 0.1]]  # twice what a hand wanders by
_MIN_TRAVELS = np.c_[[0.025, 0.025, 0.05]]  # a subject that leaks into the motion field makes less parallax
_SIDE_TURN = np.c_[[0.2, 0.2, 0.2, 0]]  # of the largest turn; a lesser one goes unnoticed beside it
_SIDE_TRAVEL = 0.6  # of the largest travel, so that a heading within 30° of an axis has one name
_STRAIGHT = 0.8  # the least cosine between the headings of two spans in a row; a misfit has no lasting direction
_FAR_PARALLAX = 0.7  # of the typical parallax; the furthest scenery has some too, which looks like a turn
_TURN_PARALLAX = 0.04  # of a turn, which the lens and the swing of a hand add up to
_SHAKY = 0.02  # frame widths a second; tripods and cars reach about half of this

_MAX_SUBJECT_SPEED = 0.5  # a second; faster blocks count as this, so that a few wrong ones cannot outweigh a walker


@dataclass(frozen=True)
class Shot:
    """What `Alignment.describe` gives for each shot. `docs/shots.md` explains the fields."""

    start: int
    stop: int
    start_time: float
    seconds: float
    labels: tuple[str, ...] = ()
    pan: float = math.nan
    tilt: float = math.nan
    roll: float = math.nan
    zoom: float = math.nan
    travel: tuple[float, ...] = (0.0, 0.0, 0.0)
    field_of_view: float = math.nan
    shake: float = math.nan
    speed: float = math.nan
    subject_motion: float = math.nan


class Moves(NamedTuple):
    shots: list[Shot]
    stops: np.ndarray  # [S] the row after each span
    rates: np.ndarray  # [S, 5] of pan, tilt, roll, zoom and travel, in each frame


@torch.inference_mode()
def describe_shots(
    background: BackgroundMotion,
    subject_field: Tensor | None,  # [T, 2, m, n]
    shot_labels: np.ndarray,  # [T]
    times: np.ndarray,  # [T]
    measured: Tensor,  # [T]
) -> Moves:
    if not len(times):
        return Moves([], np.zeros(0, int), np.zeros((0, 5)))
    shots, size, unit = runs(shot_labels), background.size, max(background.size) / 2
    periods = np.array([np.abs(np.diff(times[rows])).sum() / max(len(rows) - 1, 1) for rows in shots])
    span_of, shot_of = _spans(np.array([len(rows) for rows in shots]), periods)
    shape = mesh_shape(size) if background.fields is None else background.fields.shape[2:]
    vertices = mesh_vertices(size, tuple(shape)).view(*shape, 2)
    points = _complex(vertices - vertices.mean((0, 1))) / unit
    flows = torch.cat([_flows(background, rows, vertices) for rows in chunks(np.arange(len(times)))]) / unit
    by_span = flows.new_zeros(len(shot_of), flows.shape[1]).index_add_(0, span_of, flows)
    motion = fit_ego_motion(by_span, _inner(points), shot_of)

    subjects = np.full(len(times), math.nan)
    if subject_field is not None and min(shape) > 2:
        most = torch.from_numpy(_MAX_SUBJECT_SPEED * unit * periods)[shot_of][span_of]
        subjects = _subject_speeds(subject_field, motion.heading[span_of], points, most) / unit
    is_known = (measured | (background.steps != identities()).flatten(1).any(1)).numpy()
    shifts, speeds, described = flows.mean(1).numpy(), flows.abs().mean(1).numpy(), []
    for rows, spans, period in zip(shots, runs(shot_of.numpy()), periods.tolist(), strict=True):
        shot = Shot(int(rows[0]), int(rows[-1]) + 1, float(times[rows[0]]), period * len(rows))
        known = rows[1:][is_known[rows[1:]]]
        if period > 0 and len(known) >= _MIN_KNOWN * (len(rows) - 1):
            amounts = _tremor(shifts[known], period), speeds[known].mean(), subjects[known].mean()
            shake, speed, subject_motion = (np.array(amounts) * unit / size[0] / period).tolist()
            shot = replace(shot, shake=shake, speed=speed, subject_motion=subject_motion)
            shot = _with_moves(shot, EgoMotion(*(values[spans] for values in motion)), size[0] / 2 / unit)
        described.append(shot)
    counts = np.bincount(span_of.numpy())
    moved = torch.cat([motion.turn, motion.heading.norm(dim=1, keepdim=True)], 1).numpy()
    return Moves(described, counts.cumsum(), moved / counts[:, None])


def _spans(lengths: np.ndarray, periods: np.ndarray) -> tuple[Tensor, Tensor]:  # [N] each
    """Return the span of each row, and the shot of each span."""
    seconds = np.nan_to_num(lengths * periods)
    counts = (seconds / max(_SPAN, seconds.sum() / _MAX_SPANS)).round().clip(2, np.maximum(lengths // 2, 1)).astype(int)
    within = [np.arange(length) * count // length for length, count in zip(lengths, counts, strict=True)]
    span_of = np.concatenate(within) + np.repeat(counts.cumsum() - counts, lengths)
    return torch.from_numpy(span_of), torch.from_numpy(np.repeat(np.arange(len(lengths)), counts))


def _complex(pairs: Tensor) -> Tensor:  # [..., 2] -> [...]
    return torch.view_as_complex(pairs.contiguous())


def _inner(mesh: Tensor) -> Tensor:  # [..., m, n] -> [..., P]
    """Every other vertex, since neighbours say the same, and none on the edge, where the field is extrapolated."""
    rows, columns = (slice(1, -1, 2) if side > 4 else slice(None) for side in mesh.shape[-2:])
    return mesh[..., rows, columns].flatten(-2)


def _flows(background: BackgroundMotion, rows: np.ndarray, vertices: Tensor) -> Tensor:  # [m, n, 2] -> [B, P] pixels
    """The flow into each row, without the lens. Taken both ways, it is linear in the angles of a turn."""
    steps, points = (background.optics or background).steps[rows], _inner(vertices.movedim(2, 0)).T
    flows = (project(steps, points) - project(invert(steps), points)) / 2
    if background.fields is not None:
        flows += _inner(background.fields[rows]).mT
    return _complex(flows.nan_to_num().clamp(-max(background.size), max(background.size)))


def _subject_speeds(field: Tensor, headings: Tensor, points: Tensor, most: Tensor) -> np.ndarray:  # -> [T] pixels
    """The mean speed over the frame of what moves otherwise, less any part that another depth would explain."""
    parts, points = [], points[1:-1, 1:-1].flatten()
    for rows in chunks(np.arange(len(field))):
        both = _complex(field[np.r_[max(rows[0] - 1, 0), rows]].movedim(1, -1).float())
        own, sizes = both[1:, 1:-1, 1:-1].flatten(1), both.abs()
        across = (own * parallax_directions(headings[rows], points).sgn().conj()).imag.abs()
        speeds = torch.where(headings[rows].any(1, True), across, own.abs())
        # A mismatch comes alone, while a subject was moving nearby a frame before.
        before = max_pool2d(sizes[:-1, None], 3, 1).flatten(1)
        parts.append(speeds.minimum(before).minimum(most[rows, None]).mean(1))
    return torch.cat(parts).numpy()


def _tremor(shifts: np.ndarray, period: float) -> float:  # [T] complex
    """The typical departure from the running median, which follows a whip pan and passes over repeated frames."""
    reach = min(max(2, round(_SPAN / period / 2)), _MAX_REACH)
    padded = np.pad(np.c_[shifts.real, shifts.imag], ((reach, reach), (0, 0)), "reflect")
    return float(np.median(np.abs(shifts - np.median(sliding_window_view(padded, 2 * reach + 1, 0), -1) @ (1, 1j))))


def _reaches(amounts: np.ndarray) -> np.ndarray:  # [S, K] -> [K, 2]
    """How far each path goes forwards, and backwards, at a stretch."""
    path = np.cumsum(np.r_[0 * amounts[:1], amounts], 0)
    return np.c_[(path - np.minimum.accumulate(path)).max(0), (np.maximum.accumulate(path) - path).max(0)]


def _with_moves(shot: Shot, motion: EgoMotion, half_width: float) -> Shot:
    turn, heading, focal, doubt, _ = (values.numpy() for values in motion)
    has_focal, heading = doubt[0] < _MAX_DOUBT, heading * (1, -1, 1)
    # A pan is about the vertical, so a camera that looks up or down also turns about its own axis.
    yaw = turn[:, 0] / focal
    pitch = np.clip(turn[:, 2] @ yaw / (yaw @ yaw or 1), -_MAX_PITCH, _MAX_PITCH)
    turn = turn - np.outer(pitch * yaw, (0, 0, 1, 0))
    lengths = np.linalg.norm(heading, axis=1)
    goes_on = (heading[1:] * heading[:-1]).sum(1) > _STRAIGHT * lengths[1:] * lengths[:-1]
    heading *= (np.r_[goes_on, False] | np.r_[False, goes_on])[:, None]
    travel = heading / (focal[:, None] if has_focal else USUAL_FOCAL) ** np.array([1, 1, 0])

    turned, parallax, travelled = _reaches(turn), _reaches(heading), _reaches(travel)
    least = np.maximum(_MIN_TURNS, _SIDE_TURN * turned[:3].max())
    is_turned = turned > least + _FAR_PARALLAX * np.r_[parallax[:2], np.zeros((2, 2))]
    is_travelled = parallax > _MIN_TRAVELS + _TURN_PARALLAX * turned[:2].max()
    is_travelled &= travelled > _SIDE_TRAVEL * travelled.max()
    labels = (*_NAMES[np.r_[is_turned, is_travelled]].tolist(), *("shaky",) * (shot.shake > _SHAKY))

    angles = np.degrees([yaw.sum() * math.hypot(1, pitch), (turn[:, 1] / focal).sum()])
    pan, tilt = np.where(is_turned[:2].any(1) & ~has_focal, math.nan, angles).tolist()
    net = travel.sum(0) * is_travelled.any()
    return replace(
        shot,
        labels=labels or ("static",),
        pan=pan,
        tilt=tilt,
        roll=math.degrees(turn[:, 2].sum()),
        zoom=float(np.exp(turn[:, 3].sum())),
        travel=tuple((net / (np.linalg.norm(net) or 1) + 0.0).tolist()),
        field_of_view=math.degrees(2 * np.arctan(half_width / focal).mean()) if has_focal else math.nan,
    )
