"""Splitting a motion into its slow and its quick part, over time and not over frame counts."""

import torch
from torch import Tensor

from ...media.clip import DEFAULT_FPS
from ...runtime.progress import heartbeat

_CHUNK = 256  # frames smoothed at once, which bounds memory
_REACH = 3.0  # standard deviations; a bell that is cut off sooner lets some shake through
_MAX_NEIGHBOURS = 2000  # frames on each side, for a burst of frames with nearly one time
_MAX_SIGMA = 300  # typical frame periods; smoothing takes time in proportion
_MIN_INTERVAL = 0.1  # of the typical period; frames that are stamped closer together were not filmed so
_NEAR = 4  # frames on each side, which give the usual interval and speed
_STILL = 1e-4  # units a frame; a slower picture says nothing of time
_FLIP = 2.0  # times the frame's median change of speed; rotation and wobble stay under this, even in the corners
_MIN_SIGMA = 1e-6  # seconds; no smoothing at all


def rising_times(times: Tensor) -> Tensor:  # [T] seconds -> [T]
    """Return times from 0, with the typical period wherever the stamps stand still, go back or are missing."""
    intervals = times.double().diff()
    period = typical_period(times)
    intervals = torch.where(intervals > 0, intervals.clamp(min=_MIN_INTERVAL * period), period)
    return torch.cat([intervals.new_zeros(1), intervals.cumsum(0)])


def filmed_times(times: Tensor, shifts: Tensor) -> Tensor:  # [T] rising seconds, and [T, 2] into each frame -> [T]
    """Correct the times: an odd interval is believed only as far as the picture has moved to match.

    A steady path moves in proportion to time, so it would leap across a gap that the input does not show.
    """
    if len(times) < 3:
        return times
    stamped, shifts = times.diff(), shifts[1:]
    usual = _around(stamped).median(-1).values
    speeds = _around(shifts / stamped[:, None])
    expected = speeds.median(-1).values * usual[:, None]
    shake = (speeds * usual[:, None, None] - expected[..., None]).square().sum(1).median(-1).values + _STILL**2
    # By least squares, with the shake as the noise on a shift, and a prior of one usual interval.
    periods = ((shifts * expected).sum(1) + shake) / (expected.square().sum(1) + shake)
    intervals = (periods * usual).clamp(torch.minimum(usual, stamped), torch.maximum(usual, stamped))
    return torch.cat([times[:1], times[:1] + intervals.cumsum(0)])


def _around(values: Tensor) -> Tensor:  # [T, ...] -> [T, ..., n] those of its neighbours, itself included
    count = min(len(values), 2 * _NEAR + 1)
    firsts = (torch.arange(len(values), device=values.device) - _NEAR).clamp(0, len(values) - count)
    return values.unfold(0, count, 1)[firsts]


def flips(changes: Tensor) -> Tensor:  # [T, V, 2] of each vertex's speed -> [T, V, 2] the part that is no shake
    """Find where vertices flip between the speeds of near and far. Shake changes it all over a frame."""
    changes = changes.nan_to_num(0.0).clamp(-1, 1)
    own = changes - changes.median(1, True).values
    usual = changes.norm(dim=2, keepdim=True).median(1, True).values + _STILL
    return own * (own.norm(dim=2, keepdim=True) / (_FLIP * usual) - 1).clamp(0, 1)


def typical_period(times: Tensor) -> float:  # [T] seconds
    intervals = times.diff()
    intervals = intervals[intervals > 0]
    return float(intervals.median()) if len(intervals) else 1 / DEFAULT_FPS


def quick_part(
    increments: Tensor,  # [T, ...] the change since the frame before
    times: Tensor,  # [T] rising seconds
    sigma: float,  # seconds
    *,
    is_level: bool = False,
) -> Tensor:  # [T, ...]
    """Return how far their running sum lies from a Gaussian-weighted straight line through its neighbours.

    A line, unlike a mean, keeps a steady pan steady up to the ends of the shot. A level one is the mean.
    """
    sigma = min(max(sigma, _MIN_SIGMA), _MAX_SIGMA * typical_period(times))
    quick = torch.empty_like(increments)
    for start in range(0, len(times), _CHUNK):
        own = slice(start, min(start + _CHUNK, len(times)))
        around = _neighbours(times, own, _REACH * sigma)
        path = increments[around].flatten(1).double().cumsum(0)
        slow = _line_weights((times[around] - times[own, None]) / sigma, is_level) @ path
        own_path = path[own.start - around.start : own.stop - around.start]
        quick[own] = (own_path - slow).view_as(quick[own])
        heartbeat()
    return quick


def _neighbours(times: Tensor, own: slice, reach: float) -> slice:
    first = int(torch.searchsorted(times, times[own.start] - reach))
    stop = int(torch.searchsorted(times, times[own.stop - 1] + reach, right=True))
    return slice(max(first, own.start - _MAX_NEIGHBOURS), min(stop, own.stop + _MAX_NEIGHBOURS))


def _line_weights(offsets: Tensor, is_level: bool) -> Tensor:  # [n, m] standard deviations -> [n, m]
    """Return what each of a frame's m neighbours adds to the fitted line's value at offset 0."""
    offsets = offsets.clamp(-_REACH, _REACH)
    bell = torch.exp(offsets.square() / -2)
    weights = (bell - torch.exp(offsets.new_tensor(_REACH**2 / -2))).clamp(min=0)
    weights /= weights.sum(1, True)
    if is_level:
        return weights
    mean = (weights * offsets).sum(1, True)
    variance = (weights * (offsets - mean).square()).sum(1, True) + 1e-12
    return weights * (1 - mean * (offsets - mean) / variance)
