"""Finding cuts, dissolves, fades and wipes, by one test at several lags.

In a *transition* the picture changes in a way that the blocks' motion does not explain, and more so than just before
and after. Nothing of the first picture is then left in the last, although most of it should still be in view. Water
and spray renew themselves too, but all the time. What stays in place throughout, as a caption does, has no say.

The thresholds were fitted together to two broadcasts, to edits of real clips, and to clips without any cut.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from ... import kernels
from ...geometry import IDENTITY, identities, project
from ...kernels import blur
from ...kernels.flows import displaced, followed_by
from ...kernels.links import Links
from ...runtime.devices import as_arrays, joined, rows_of, upload
from ..features import Blocks, Window

if TYPE_CHECKING:
    from .steps import Steps

_MAX_LAG = 64  # frames; a slower dissolve than this cannot be told from a scene that changes
_HISTORY = 2 * _MAX_LAG  # steps: the longest lag, with half of it on either side
_LIVE_BATCH = 8  # steps that are looked at together, unless one of them is abrupt
_ABRUPT = 1.75  # times the change in the steps beside it; a jolt is seldom so much larger than those

_CLEAN = 0.9  # the continuity of a step that is no jolt, though a fast pan may change as much as a cut
_USUAL_SPREAD = 25.0  # grey levels between a picture's blocks; a duller one need change less, down to a third

# Grey levels, as geometric means over the blocks:
_FIXED = 1.5  # a block that changes less is taken to be fixed to the frame
_MIN_UNEXPLAINED = 8.0  # less comes from shadows, exposure and errors of the motion
_CALM = 4.0, 11.0  # one side must change less, unexplained or in all, or the camera is too wild to judge by
_STANDS_OUT = 2.3  # times the unexplained change of half a lag on either side; a steady renewal gives 2 at most
_MAX_STEP = 0.3  # of a gradual transition's change; a stretch with more in one step holds a jolt
_MIN_LEFT = 0.7  # of the change in place, once the blocks are followed; motion explains little of a dissolve
_MIN_CHANGED = 0.3  # of the blocks; graphics seldom cover more than the rest

_CELL = 7  # pixels of the thumbnail along the squares that are compared
_HALF_CONTRAST = 3.0  # grey levels that count half as much as the strongest edge
_NOISE, _TEXTURED = 0.0005, 0.01  # of a cell's energy, which is at most 1
_IN_PLACE = 0.6, 0.9  # the correlations between which a cell starts to count as fixed, and counts in full
_MAX_SURVIVAL = 0.15  # the mean squared correlation of the other cells; unrelated pictures reach about 0.1
_MAX_CUT_SURVIVAL = 0.18  # the same for neighbours, which in one shot lose far less than that
_MAX_CALM_SURVIVAL = 0.27  # the same between two clean steps; small, smooth pictures share up to that by chance
_MAX_KEPT = 0.5  # the same with the fixed cells; with more, it is a still scene behind something large
_DOUBTFUL_KEPT = 0.25  # with more, a gradual change may be a car on a plain road, so it is judged as a cover is
_NO_SAY = 0.3  # cells' worth of survival that every stretch starts with, so that blank ones are no transition
_MIN_OVERLAP = 0.2  # of the view; with less, the camera has simply moved on
_BLANK = 0.2  # of the contrast at the other end; with less, the picture has faded out, or is covered
_INSIDE = 0.2  # of the way from the calm to the mean unexplained change of a transition's steps, at which it ends


class Transitions(NamedTuple):
    """The frames from `start` up to `stop` show neither shot alone, and the new one begins at `cut`."""

    clip: np.ndarray
    start: np.ndarray
    cut: np.ndarray
    stop: np.ndarray
    has_two_views: np.ndarray  # 0 if one end is blank, as in a fade or under a cover

    def of_clip(self, clip: int) -> "Transitions":
        own = rows_of(self, self.clip == clip)
        return rows_of(own, own.cut.argsort())

    def cover(self, clip: np.ndarray | int, frames: np.ndarray) -> np.ndarray:  # [T] -> [T] bool
        if not len(self.cut):
            return np.zeros(len(frames), bool)
        is_inside = (self.start[:, None] <= frames) & (frames < self.stop[:, None])
        return (is_inside & (self.clip[:, None] == clip)).any(0)


class _Pairs(NamedTuple):
    """Of B steps, each of which leads into `frame`."""

    clip_before: np.ndarray
    clip: np.ndarray
    frame: np.ndarray
    thumbnails: Tensor  # [B, 2, h, w] before and after
    targets: Tensor  # [B, 1, L, 2] where each block went; the main ones come first
    weights: Tensor  # [B, 1, L]
    steps: np.ndarray  # [B, 3, 3]
    has_step: np.ndarray
    continuity: np.ndarray


class _Changes(NamedTuple):
    """What is remembered of B steps."""

    clip: np.ndarray
    frame: np.ndarray
    thumbnails: Tensor
    flows: Tensor  # [B, 2, 2, m, n] by the blocks and by the steps
    levels: np.ndarray  # [B, 2, N] by which each block has changed: along its motion, and in place
    is_wild: np.ndarray  # [B] bool: it lost many blocks, and not in a flash, so a jolt may follow
    spread: np.ndarray  # [B] grey levels between the blocks, at the end where that is more
    known: np.ndarray  # [B] the share of the blocks that are not masked


class TransitionFinder:
    """Looks at the steps of C clips side by side, and remembers each clip's last few."""

    def __init__(self, blocks: Blocks, clips: int) -> None:
        self._blocks = blocks
        self._waiting: list[_Pairs] = []
        self._history: list[_Changes] = []
        self._last_step, self._last_change = IDENTITY, np.inf
        self._settled = np.zeros(clips, np.int64)  # the frame of each clip before which no transition can start
        self.found = Transitions(*np.zeros((5, 0), np.int64))

    def find(self, window: Window, thumbnails: Tensor, links: Links, steps: "Steps") -> Transitions | None:
        """Return the transitions that these steps reveal, if any. Live, only the latest are kept."""
        known, change = self.found, steps.change[-1]
        ends, found = (window.clip[:-1], window.clip[1:], window.frame[1:]), (steps.found[1:], steps.continuity[1:])
        self._waiting.append(_Pairs(*ends, thumbnails, links.target, links.weight, steps.homographies[1:], *found))
        is_abrupt, self._last_change = change > _ABRUPT * self._last_change + 1, change
        if not window.is_live or is_abrupt or has_turn(window.frame[-1]):
            new, self._waiting = self._measured(joined(self._waiting), window.is_live), []
            self._search(self._with_history(new), new.frame.min(), window.is_live)
        if self.found is known:
            return None
        return self.found if window.is_live else rows_of(self.found, slice(len(known.cut), None))

    def _measured(self, pairs: _Pairs, is_live: bool) -> _Changes:
        """Follow each block, or the step where the block was lost, and compare the mean brightness around it."""
        blocks, count = self._blocks, len(pairs.clip)
        centres, pitch = blocks.centres(pairs.targets.device)[None], blocks.coarser().pitch
        # Where a step is lost the camera is taken to go on as before, so a whip pan soon leaves the view.
        is_within = pairs.clip == pairs.clip_before  # no step leads from one clip to the next
        steps = np.concatenate([self._last_step[None], pairs.steps])
        steps = steps[np.maximum.accumulate(np.arange(count + 1) * np.append(True, pairs.has_step | ~is_within))]
        self._last_step = steps[-1] if is_live else IDENTITY
        by_steps = project(upload(steps[1:], centres.device, torch.float32), centres)
        is_found = pairs.weights[:, 0, : blocks.count, None] > 0
        targets = torch.where(is_found, pairs.targets[:, 0, : blocks.count], by_steps)
        means, unmoved = blur(pairs.thumbnails, 2), identities(count, 1, like=centres)
        at_start = kernels.sample(means[:, 0], centres, unmoved, pitch)
        at_end = kernels.sample(means[:, 1], torch.cat([targets, centres.expand_as(targets)], 1), unmoved, pitch)
        before, after = as_arrays(at_start, at_end.view(count, 2, -1))
        spreads = _spread(np.stack([before[:, 0], after[:, 1]]))
        known = np.isfinite(after[:, 1] - before[:, 0]).mean(1)
        is_wild = (pairs.continuity < _CLEAN) & (spreads.min(0) >= _BLANK * spreads.max(0))
        flows = (torch.stack([targets, by_steps], 1) - centres).mT.unflatten(3, blocks.shape)
        levels = np.nan_to_num(after - before)
        clip = np.where(is_within, pairs.clip, -1)
        return _Changes(clip, pairs.frame, pairs.thumbnails.half(), flows, levels, is_wild, spreads.max(0), known)

    def _with_history(self, new: _Changes) -> _Changes:
        changes = joined([*self._history, new])
        if (np.diff(changes.clip) < 0).any():
            order = np.argsort(changes.clip, kind="stable")
            changes = _rows(changes, order[changes.clip[order] >= 0])
        to_end = changes.clip.searchsorted(changes.clip, "right") - np.arange(len(changes.clip))
        is_recent = to_end <= _HISTORY
        self._history = [changes if is_recent.all() else _rows(changes, np.flatnonzero(is_recent))]
        return changes

    def _search(self, changes: _Changes, since: int, is_live: bool) -> None:
        """Take the transitions between two views first, the shortest first. They do not overlap."""
        first, lag = _candidates(changes, since)
        is_new = changes.frame[first] > self._settled[changes.clip[first]]
        first, lag = first[is_new], lag[is_new]
        if not len(first):
            return
        survival, kept, overlap, balance = _survival(changes, first, lag, self._blocks)
        is_wild = np.r_[changes.is_wild, True]
        is_calm = ~is_wild[first - 1] & ~is_wild[first + 1]
        is_lost = survival < np.where(lag == 1, np.where(is_calm, _MAX_CALM_SURVIVAL, _MAX_CUT_SURVIVAL), _MAX_SURVIVAL)
        is_lost &= (kept < _MAX_KEPT) & (overlap > _MIN_OVERLAP)
        has_two_views = (balance > _BLANK) & ((lag <= 2) | (kept < _DOUBTFUL_KEPT))
        first, lag, has_two_views = first[is_lost], lag[is_lost], has_two_views[is_lost]
        found = []
        while len(first):
            best = np.lexsort((first, lag, ~has_two_views))[0]
            low, cut, high = _extent(changes, first[best], lag[best])
            offset = changes.frame[low] - low
            found.append([changes.clip[low], low + offset, cut + offset, high - 1 + offset, has_two_views[best]])
            is_apart = (first >= max(high, first[best] + lag[best])) | (first + lag <= min(low, first[best]))
            first, lag, has_two_views = first[is_apart], lag[is_apart], has_two_views[is_apart]
        if found:
            new = Transitions(*np.array(found, np.int64).T)
            if is_live:  # what has been answered cannot be taken back, so the new shot begins now
                now = np.full_like(new.cut, changes.frame[-1])
                new, self.found = new._replace(cut=now, stop=now), rows_of(self.found, slice(0))
            np.maximum.at(self._settled, new.clip, new.stop)
            self.found = joined([self.found, new])


def has_turn(frame: int) -> bool:
    """Tell whether a live frame ends a batch. That is halfway between those that other stages sample."""
    return frame % _LIVE_BATCH == _LIVE_BATCH // 2


def _spread(levels: np.ndarray) -> np.ndarray:  # [..., N] -> [...] the standard deviation of those that are known
    count, known = np.isfinite(levels).sum(-1).clip(1), np.nan_to_num(levels)
    return np.sqrt((np.square(known).sum(-1) / count - np.square(known.sum(-1) / count)).clip(0))


def _rows(changes: _Changes, rows: np.ndarray) -> _Changes:
    on_device = upload(rows, changes.flows.device)
    return _Changes._make(field[on_device] if isinstance(field, Tensor) else field[rows] for field in changes)


def _candidates(changes: _Changes, since: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the first steps and the lengths of the stretches whose unexplained change stands out.

    Those that ended, with their later side, before the frame `since` have been tried.
    """
    lags = 2 ** np.arange(_MAX_LAG.bit_length())
    rank, first = np.nonzero(changes.frame + (lags + (lags + 1) // 2)[:, None] > since)
    lag = lags[rank]
    low, high = (changes.clip.searchsorted(changes.clip, side)[first] for side in ("left", "right"))
    stop, half = first + lag, (lag + 1) // 2
    before, after = np.minimum(half, first - low), np.minimum(half, high - stop)
    # A cut is called at once, even at a clip's end. Of the longer stretches with two sides, every second is tried.
    is_tried = (lag == 1) | ((first > low) & (after > 0) & ((lag == 2) | ((changes.frame[first] + lag) % 2 == 1)))
    first, lag, half, before, after = (each[is_tried] for each in (first, lag, half, before, after))
    sums = np.concatenate([0 * changes.levels[:1], changes.levels.cumsum(0)])
    inside, changed = _typical(sums[first + lag] - sums[first])
    least = _MIN_UNEXPLAINED * (changes.spread[first] / _USUAL_SPREAD).clip(1 / 3, 1)
    is_large = (inside[:, 0] > least) & (changed > _MIN_CHANGED * changes.known[first])
    first, lag, half, before, after, inside = (each[is_large] for each in (first, lag, half, before, after, inside))
    if not len(first):
        return first, lag
    # A side that is cut short is taken to go on as it began.
    earlier, _ = _typical((sums[first] - sums[first - before]) * (half / before.clip(1))[:, None, None])
    later, _ = _typical((sums[first + lag + after] - sums[first + lag]) * (half / after.clip(1))[:, None, None])
    unexplained = inside[:, 0] / np.maximum(earlier, later)[:, 0]
    is_wild = np.r_[changes.is_wild, False]
    jolts = np.maximum(earlier[:, 1] * is_wild[first - 1], later[:, 1] * is_wild[first + lag])
    is_gradual = (unexplained > _STANDS_OUT) & (np.minimum(earlier, later) < _CALM).any(1)
    is_gradual &= inside[:, 0] > _MIN_LEFT * inside[:, 1]
    sizes = np.abs(changes.levels[:, 0]).mean(1)[np.minimum(first[:, None] + np.arange(_MAX_LAG), len(sums) - 2)]
    sizes *= np.arange(_MAX_LAG) < lag[:, None]
    is_gradual &= sizes.max(1) < _MAX_STEP * sizes.sum(1)
    stands_out = np.where(lag <= 2, inside[:, 1] > _ABRUPT * lag * jolts, is_gradual)
    return first[stands_out], lag[stands_out]


def _typical(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:  # [B, 2, N] -> [B, 2] and [B]
    """Return one more than the typical change of the blocks that are not fixed, and the share of those."""
    sizes = np.abs(levels)
    weight = np.minimum(sizes[:, 1:] / _FIXED, 1)
    return np.exp((np.log1p(sizes) * weight).sum(2) / (weight.sum(2) + 1)), weight.mean((1, 2))


def _extent(changes: _Changes, first: int, lag: int) -> tuple[int, int, int]:
    """Return the first step of the transition around this stretch, its middle one, and the one past its last."""
    low, high = (changes.clip.searchsorted(changes.clip[first], side) for side in ("left", "right"))
    low, high = max(low, first - lag // 2), min(high, first + lag + lag // 2)
    sizes = np.abs(changes.levels[low:high, 0]).mean(1)
    own = sizes[first - low :][:lag]
    middle = first + int(own.cumsum().searchsorted(own.sum() / 2))
    usual = np.where(np.arange(low, high) < middle, sizes[: middle - low + 1].min(), sizes[middle - low :].min())
    is_calm = np.convolve(sizes, [1 / 3] * 3, "full")[1:-1] < usual + _INSIDE * (own.mean() - usual)
    calm = np.r_[low - 1, low + np.flatnonzero(is_calm), high]
    return calm[calm < middle].max() + 1, middle, calm[calm > middle].min()


def _survival(changes: _Changes, first: np.ndarray, lag: np.ndarray, blocks: Blocks) -> list[np.ndarray]:  # [C] each
    """Compare the ends of each stretch, cell by cell, along the blocks' flow, along the steps' and in place.

    Returns the survival of the cells that are not fixed, that of all, the share in view, and the ratio of contrasts.
    """
    device, (height, width) = changes.flows.device, changes.thumbnails.shape[2:]
    extent = upload(np.array(blocks.raster.extent)[:, None, None], device, torch.float32)
    flows = pad((changes.flows / extent).flatten(0, 1), (1, 1, 1, 1), mode="replicate")
    chained = []
    for power in range(int(lag.max()).bit_length()):  # `lag` is sorted, and holds powers of two
        flows = followed_by(flows, flows.roll(-(2**power), 0)) if power else flows
        chained.append(flows.unflatten(0, (-1, 2))[upload(first[lag == 2**power], device)])
    firsts, lasts = upload(np.stack([first, first + lag - 1]), device)
    ends = torch.stack([changes.thumbnails[firsts, 0], changes.thumbnails[lasts, 1]]).float()
    contrast = blur(ends - blur(ends, 2), 1)
    before, after = (contrast / (contrast.abs() + _HALF_CONTRAST)).nan_to_num_(0.0)[:, :, None]

    flows = pad(torch.cat(chained), (0, 0, 0, 0, 0, 0, 0, 1)).flatten(0, 1)  # the third stays in place
    framed = torch.cat([after, pad(torch.ones_like(after[..., 1:-1, 1:-1]), (1, 1, 1, 1))], 1)
    moved, in_view = displaced(framed.repeat_interleave(3, 0), flows).view(-1, 3, 2, height, width).unbind(2)
    terms = torch.stack([before * moved, before.square().expand_as(moved), moved.square(), torch.ones_like(moved)])
    cells = avg_pool2d((terms * in_view).flatten(0, 1), _CELL, ceil_mode=True)
    both, of_before, of_after, in_view = cells.view(4, len(first), 3, -1)

    correlation = (both * ((of_before + _NOISE) * (of_after + _NOISE)).rsqrt()).clamp(min=0)
    is_free = ((_IN_PLACE[1] - correlation[:, 2]) / (_IN_PLACE[1] - _IN_PLACE[0])).clamp(0, 1)
    weight = ((of_before + of_after)[:, 0] / _TEXTURED).clamp(max=1) * in_view[:, 0]
    contrasts = torch.stack([of_before[:, 2], of_after[:, 2]]).mul(is_free).sum(2) + _TEXTURED
    survival = _mean(correlation[:, :2].amax(1).square(), weight * is_free)
    kept = _mean(correlation.amax(1).square(), weight)
    return as_arrays(survival, kept, _mean(in_view[:, 0], is_free), contrasts.amin(0) / contrasts.amax(0))


def _mean(values: Tensor, weight: Tensor) -> Tensor:  # [C, cells] each -> [C]
    """Return the weighted mean, which tends to 1 where no cell has a say."""
    return ((values * weight).sum(1) + _NO_SAY) / (weight.sum(1) + _NO_SAY)
