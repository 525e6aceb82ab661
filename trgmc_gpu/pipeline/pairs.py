"""The linked pairs of recent keyframes, and their joint solve."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..congealing.joint import congeal
from ..congealing.links import Links
from ..devices import download, upload
from ..timing import stage
from .graph import KeyframeGraph
from .store import KeyframeStore
from .tracking import AGREEMENT, Fit

# Wider than a link's own error: a point that parallax or the lens puts a little off is still background.
_NOT_MOVING = 2 * AGREEMENT


class Pairs:
    """Row e links keyframe `partners[e]` to the later keyframe `frames[e]`."""

    links: Links  # [E, 1, L]

    def __init__(self, graph: KeyframeGraph, store: KeyframeStore) -> None:
        self._graph, self._store = graph, store
        self.frames, self.partners = np.zeros(0, np.int64), np.zeros(0, np.int64)

    def add(self, frames: np.ndarray, partners: np.ndarray, fit: Fit, links: Links, accepted: np.ndarray) -> None:
        """Keep the accepted pairs, and let their links vote on the points at both ends. `fit` is on the CPU."""
        if not accepted.any():
            return
        graph, device = self._graph, self._store.device
        index = upload(np.flatnonzero(accepted), device)
        frames, partners, links = frames[accepted], partners[accepted], links.map(lambda field: field[index])
        agree = (links.deviations(upload(fit.homographies[accepted], device)) < _NOT_MOVING) & (links.weight > 0)
        self._store.vote(upload(graph["slot"][frames], device), upload(graph["slot"][partners], device), links, agree)
        np.minimum.at(graph["reach"], frames, graph["frame"][partners])
        for rows in (partners, frames):
            first = ~graph["linked"][rows]
            graph["error"][rows[first]] = fit.error.numpy()[accepted][first]
            graph["linked"][rows], graph["misses"][rows] = True, 0
        self.links = Links.join([self.links, links], 0) if len(self.frames) else links
        self.frames, self.partners = np.r_[self.frames, frames], np.r_[self.partners, partners]

    def keep(self, wanted: np.ndarray) -> None:  # [E] bool
        if not wanted.all():
            index = upload(np.flatnonzero(wanted), self._store.device)
            self.links = self.links.map(lambda field: field[index])
            self.frames, self.partners = self.frames[wanted], self.partners[wanted]

    def drop_around(self, rows: np.ndarray) -> None:
        """Forget these keyframes' links, and the votes that they cast."""
        self.keep(~np.isin(self.frames, rows))
        slots = self._graph["slot"][rows]
        self._store.features.votes.index_fill_(0, upload(slots[slots >= 0], self._store.device), 0)

    @stage("congealing")
    def solve(self, free: np.ndarray, kernels: tuple[float, ...]) -> None:
        """Congeal these keyframes, which are in order; all others, and the first of each component, stay put."""
        graph, store = self._graph, self._store
        free = free[graph["linked"][free] & (graph["component"][free] != graph["frame"][free])]
        used = np.flatnonzero(np.isin(self.frames, free))
        if not len(used):
            return
        fixed = graph.in_order(np.setdiff1d(self.partners[used], free))
        clips, group = np.unique(graph["clip"][np.r_[free, fixed]], return_inverse=True)
        rank = ranks_within(group[: len(free)])
        place, home = np.zeros((2, len(graph)), np.int64)
        place[free], place[fixed] = rank, rank.max() + 1 + ranks_within(group[len(free) :])
        home[np.r_[free, fixed]] = group

        used = used[np.argsort(self.frames[used], kind="stable")]
        frames = self.frames[used]
        column = ranks_within(frames)
        table = np.full((len(clips), rank.max() + 1, column.max() + 1), -1)
        table[home[frames], place[frames], column] = used
        nodes = np.zeros((len(clips), place.max() + 1), np.int64)
        nodes[group, place[np.r_[free, fixed]]] = np.r_[free, fixed]
        partners = upload(np.where(table >= 0, place[self.partners[table]], 0), store.device)
        pairs, poses = upload(table, store.device), upload(graph.poses(nodes), store.device)
        backward = store.config.scheme == "backward"

        def work(part: slice) -> tuple[Tensor]:
            links = self.links.padded(pairs[part].flatten(0, 1))
            solved = congeal(
                links, partners[part], poses[part], model=store.config.model, backward=backward, kernels=kernels
            )
            return (solved,)

        (solved,) = store.batcher.run(work, len(clips), 200 * table[0].size * self.links.mask.shape[-1])
        graph["pose"][free] = solved.cpu().numpy()[home[free], place[free]]

    def sample(self, frames: np.ndarray, count: int) -> tuple[np.ndarray, Tensor]:
        """The frame and partner `[S, 2]` and the points `[S, 2, 2]` of a few well-fitted links from each pair."""
        used = np.flatnonzero(np.isin(self.frames, frames))
        if not len(used):
            return np.zeros((0, 2), np.int64), torch.zeros(0, 2, 2)
        device = self._store.device
        index = upload(used, device)
        links = self.links.map(lambda field: field[index, :, : 4 * count])
        fitted = upload(self._graph.relative(self.frames[used], self.partners[used]), device, torch.float32)
        good = (links.deviations(fitted[:, None]) < AGREEMENT) & (links.weight > 0)
        points, good = download(torch.stack([links.target, links.source], -2)[:, 0], good[:, 0])
        good &= good.cumsum(-1) <= count
        return np.stack([self.frames[used], self.partners[used]], -1).repeat(good.sum(-1).numpy(), 0), points[good]


def ranks_within(groups: np.ndarray) -> np.ndarray:
    """0, 1, 2, ... within each run of a sorted array."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)
