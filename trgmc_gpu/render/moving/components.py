"""The connected parts of a batch of masks. The work is on *runs* of pixels along the rows, which are few."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

_ROUNDS = 4  # of joining parts, between two waits for the device to say whether all are joined


@dataclass(frozen=True)
class Components:
    """R runs, in reading order. A value for each part is given for each of its runs."""

    shape: torch.Size  # [n, 1, h, w]
    starts: Tensor  # [R] places in the masks, once those are padded by a column and a row, and flattened
    stops: Tensor  # [R]
    firsts: Tensor  # [R] the first run of each one's part

    @classmethod
    def of(cls, masks: Tensor) -> Components:  # [n, 1, h, w] bool
        """Pixels that touch at a corner are connected too."""
        flat = pad(pad(masks, (0, 1, 0, 1)).flatten(), (1, 0))
        starts, stops = (flat[1:] != flat[:-1]).nonzero().view(-1, 2).T.contiguous()
        return cls(masks.shape, starts, stops, _firsts(starts, stops, masks.shape[-1] + 1, masks.shape[-2]))

    @property
    def is_first(self) -> Tensor:  # [R] bool: one run for each part
        return self.firsts == torch.arange(len(self.firsts), device=self.firsts.device)

    @property
    def frames(self) -> Tensor:  # [R]
        return self.starts // ((self.shape[-2] + 1) * (self.shape[-1] + 1))

    def boxes(self) -> Tensor:  # [R, 4] int64: left, top, and just past the right and the bottom
        pitch = self.shape[-1] + 1
        row = self.starts // pitch % (self.shape[-2] + 1)
        negated = torch.stack([-(self.starts % pitch), -row, self.stops % pitch, row + 1], 1)
        extremes = negated.scatter_reduce(0, self.firsts[:, None].expand(-1, 4), negated, "amax")
        low, high = extremes[self.firsts].split(2, 1)
        return torch.cat([-low, high], 1)

    def sums(self, values: Tensor) -> Tensor:  # [n, 1, h, w] of whole numbers -> [R] int64
        running = pad(pad(values, (0, 1, 0, 1)).flatten(), (1, 0)).cumsum(0)
        of_runs = running[self.stops] - running[self.starts]
        return torch.zeros_like(of_runs).index_add_(0, self.firsts, of_runs)[self.firsts]

    def masks(self, is_kept: Tensor) -> Tensor:  # [R] bool -> [n, 1, h, w] bool
        count, _, height, width = self.shape
        steps = torch.zeros(count * (height + 1) * (width + 1), dtype=torch.int8, device=is_kept.device)
        steps.scatter_(0, self.starts, is_kept.to(torch.int8)).scatter_(0, self.stops, -is_kept.to(torch.int8))
        return steps.cumsum(0, dtype=torch.int8).view(count, 1, height + 1, width + 1)[..., :-1, :-1] > 0


def _firsts(starts: Tensor, stops: Tensor, pitch: int, height: int) -> Tensor:  # [R] each
    """Union-find, on all runs at once: each tree hooks onto a neighbour's, and then the trees are flattened."""
    runs = torch.arange(len(starts), device=starts.device)
    if not len(runs):
        return runs
    # Of two runs that touch, one is the leftmost that the other touches in its row. So two links a run are enough.
    moves = torch.arange(-pitch, 2 * pitch, 2 * pitch, device=runs.device)[:, None]
    leftmost = torch.searchsorted(stops, starts + moves).clamp_(max=len(runs) - 1)
    touches = (starts[leftmost] <= stops + moves) & (stops[leftmost] >= starts + moves)
    ends = torch.stack([runs.repeat(2), torch.where(touches, leftmost, runs).flatten()])

    parents, jumps = runs, height.bit_length()
    while True:  # seldom more than once: only a comb or a spiral outlasts these rounds
        for _ in range(_ROUNDS):
            roots = parents[ends]
            parents = parents.scatter_reduce(0, roots.amax(0), roots.amin(0), "amin")
            for _ in range(jumps):
                parents = parents[parents]
        if (parents[ends[0]] == parents[ends[1]]).all() & (parents[parents] == parents).all():
            return parents
