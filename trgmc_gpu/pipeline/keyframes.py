"""Adding a window's keyframes to the graph: linking, bridging gaps, closing loops and congealing."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import torch

from ..config import Config
from ..congealing.joint import KERNELS
from ..congealing.links import Links
from ..devices import download, upload
from ..features.raster import Raster
from ..geometry import invert, project
from ..timing import stage
from .fades import find_replacement
from .graph import KeyframeGraph, shared_view
from .matching import likeness, match_frames
from .overlay import OverlayFinder
from .pairs import Pairs, ranks_within
from .partners import far_partners, near_bridges, spare_keyframes, strangers
from .passing import reanchor, witnesses
from .store import KeyframeStore
from .tracking import MIN_SUPPORT, Fit, Search, track_frames
from .window import Window

HORIZON = 64  # keyframes that a solve may still move; a loop's error is spread over them
_MIN_NEIGHBOUR_OVERLAP = 0.4
# For each round: the support that a pair needs, as a share of its points and of those tested; and the parts that it
# is cut into if it has less.
_ROUNDS = ((0.14, 0.3, 3), (0.0, 0.0, None), (0.0, 0.0, None))
_MIN_WITNESS_OVERLAP = 0.6
_CLEAR_SHARE = 0.45
_BRIDGE_SHARE = 0.3
_LOOKALIKES = 3
_SEARCH_STEP = 4  # keyframes between searches for a way back into earlier coordinates


class KeyframeLinker:
    """The keyframe stages, shared by offline and online alignment."""

    def __init__(self, raster: Raster, config: Config, device: torch.device, clips: int = 1) -> None:
        self.store = KeyframeStore(raster, config, device)
        self.graph = KeyframeGraph(raster)
        self.pairs = Pairs(self.graph, self.store)
        self.overlay = OverlayFinder(self.store, clips)

    def add_window(self, window: Window) -> np.ndarray:
        """Choose, link and congeal the window's keyframes, and give their rows in order."""
        graph = self.graph
        last = np.r_[np.diff(window.clip) > 0, True]
        regular = np.flatnonzero((window.frame % self.store.config.keyframe_step == 0) | last)
        self.overlay.update(window, regular)
        window.overlays = self.overlay.overlays
        new = self._link_chain(window, regular)
        self.measure_texture(new)
        self.bridge(window, new)
        if len(window) > 1:
            self._check_chain(window, new)
            self._cut_fades(window, new)
        self.link_far(window, new)
        self.pairs.solve(self.movable(new), KERNELS)
        return new

    def insert(self, window: Window, positions: np.ndarray) -> np.ndarray:
        return self.graph.add(window.clip[positions], window.frame[positions], self.store.add(window, positions))

    def measure_texture(self, rows: np.ndarray) -> None:
        self.graph["texture"][rows] = (
            self.store.texture(upload(self.graph["slot"][rows], self.store.device)).cpu().numpy()
        )

    def bridge(self, window: Window, new: np.ndarray) -> None:
        """Join components: across a gap to the keyframes before it, and to any earlier view that looks the same."""
        graph, period = self.graph, _SEARCH_STEP * self.store.config.keyframe_step
        frame = graph["frame"][new]
        age = frame - graph["component"][new]
        frames, partners = near_bridges(graph, new[age <= 1])
        due = (frame // period != graph["frame"][graph.previous(new)] // period) | (age <= 2)
        due &= ~graph["mixed"][new]
        # A lone keyframe is mostly a hopeless one, but live it is every keyframe after a gap.
        queries, candidates = strangers(graph, new[due & (graph["linked"][new] | (len(window) == 1))])
        if len(queries):
            scores = likeness(self.store, graph["slot"][queries], graph["slot"][candidates]).cpu().numpy()
            order = np.lexsort((-scores, queries))
            best = order[ranks_within(queries[order]) < _LOOKALIKES]
            frames, partners = np.r_[frames, queries[best]], np.r_[partners, candidates[best]]
        if not len(frames):
            return
        fit, links, _ = self.match(window, frames, partners)
        strong = (fit.ok & (fit.share >= _BRIDGE_SHARE) & (fit.support >= 2 * MIN_SUPPORT)).numpy()
        accepted = np.zeros(len(frames), bool)
        while (useful := strong & ~graph.together(frames, partners)).any():
            best = np.where(useful, fit.support.numpy(), 0).argmax()
            graph.merge(frames[best], partners[best], fit.homographies[int(best), 0])
            accepted[best] = True
        self.pairs.add(frames, partners, fit, links, accepted)

    @stage("far links")
    def link_far(self, window: Window, new: np.ndarray, *, neighbours: bool = False) -> float:
        """Link to earlier keyframes that the chain says overlap, through the points that it trusts.

        Gives the largest disagreement that it found with the chain, in units.
        """
        graph = self.graph
        frames, partners = _joined_pairs(
            far_partners(graph, rows, neighbours=neighbours) for rows in self._by_clip(new)
        )
        if not len(frames):
            return 0.0
        guesses, slots = graph.relative(frames, partners)[:, None], graph["slot"][partners, None]
        fit, links = track_frames(
            self.store, window, self.positions(window, frames), slots, guesses, Search(self.store.config.points)
        )
        fit = Fit(*download(*fit))
        accepted = (fit.ok & (fit.support >= 1.5 * MIN_SUPPORT)).numpy()
        np.add.at(graph["misses"], partners[~accepted], 1)
        self.pairs.add(frames, partners, fit, links, accepted)
        probes = graph.raster.probes(2)
        moved = project(invert(guesses) @ fit.homographies.double(), probes) - probes
        return float(moved.norm(dim=-1).mean((1, 2)).numpy().max(initial=0, where=accepted))

    def movable(self, new: np.ndarray, clips_of: np.ndarray | None = None, horizon: int = HORIZON) -> np.ndarray:
        """The new keyframes, and the latest `horizon` of each of their clips."""
        graph = self.graph
        rows = graph.in_order(np.union1d(self.pairs.frames, new))
        rows = rows[np.isin(graph["clip"][rows], graph["clip"][new if clips_of is None else clips_of])]
        newer = ranks_within(-graph["clip"][rows[::-1]])[::-1]
        return rows[(newer < horizon) | np.isin(rows, new)]

    def retire(self, new: np.ndarray) -> None:
        """End coordinates that have run away, and drop what later windows will not need."""
        graph, spare = self.graph, []
        for rows in self._by_clip(new):
            while (lost := rows[graph.runaways(rows)]).size:
                spare.append(self.split(lost[0]))
            spare.append(spare_keyframes(graph, graph["clip"][rows[0]]))
        dropped = np.unique(np.concatenate(spare))
        self.store.release(graph["slot"][dropped])
        graph["slot"][dropped] = -1
        frames, partners = self.pairs.frames, self.pairs.partners
        self.pairs.keep(np.isin(frames, self.movable(new[:0], new)) & graph.together(frames, partners))

    def forget(self, rows: np.ndarray) -> np.ndarray:
        """Drop the keyframes that nothing refers to any more, and give the new numbers of `rows`."""
        graph, pairs = self.graph, self.pairs
        needed = np.unique(np.r_[graph.stored(), pairs.frames, pairs.partners])
        graph.rows = graph.rows[needed]
        pairs.frames, pairs.partners = np.searchsorted(needed, pairs.frames), np.searchsorted(needed, pairs.partners)
        return np.searchsorted(needed, rows)

    def split(self, row: int) -> np.ndarray:
        """Start a component at this keyframe, and give the stored ones that are left in the old."""
        graph = self.graph
        members = np.flatnonzero(graph.together(np.arange(len(graph)), row))
        later = graph["frame"][members] >= graph["frame"][row]
        graph.rebase(members[later], np.linalg.inv(graph["pose"][row]), graph["frame"][row])
        return members[~later & (graph["slot"][members] >= 0)]

    def positions(self, window: Window, rows: np.ndarray) -> np.ndarray:
        return window.position(self.graph["clip"][rows], self.graph["frame"][rows])

    def match(
        self, window: Window, frames: np.ndarray, partners: np.ndarray, *, chained: bool = False
    ) -> tuple[Fit, Links, np.ndarray]:
        graph, slots = self.graph, self.graph["slot"]
        gaps = graph["frame"][frames] - graph["frame"][partners] if chained else None
        fit, links, switched = match_frames(
            self.store, window, self.positions(window, frames), slots[partners], slots[frames], gaps=gaps
        )
        *fields, switched = download(*fit, switched)
        return Fit(*fields), links, switched.numpy()

    def _link_chain(self, window: Window, positions: np.ndarray) -> np.ndarray:
        """Link each keyframe to the one before, and add more between those that link badly. Give the rows of all.

        The last round makes every frame of a failing stretch a keyframe, which finds a cut's exact frame.
        """
        graph, steps = self.graph, []
        new = frames = self.insert(window, positions)
        for needed, share, parts in _ROUNDS:
            partners = graph.previous(frames)
            frames, partners = frames[partners >= 0], partners[partners >= 0]
            if not len(frames):
                break
            fit, links, switched = self.match(window, frames, partners, chained=True)
            close = shared_view(fit.homographies[:, 0], graph.raster) >= _MIN_NEIGHBOUR_OVERLAP
            firm = (
                close & (fit.support >= max(2 * MIN_SUPPORT, needed * self.store.config.points)) & (fit.share >= share)
            )
            ok, skips = fit.ok.numpy(), self._skips(window, frames, partners)
            accepted = ok & ((firm.numpy() & ~switched) | ~skips)
            graph["doubted"][frames] |= switched | ~ok | (fit.share.numpy() < _CLEAR_SHARE)
            self.pairs.add(frames, partners, fit, links, accepted)
            steps.append((frames[accepted], partners[accepted], fit.homographies[:, 0].numpy()[accepted]))
            ends, starts = frames[~accepted & skips], partners[~accepted & skips]
            if not len(ends):
                break
            gaps = graph["frame"][ends] - graph["frame"][starts]
            pieces = parts or gaps.max()
            back = (gaps[:, None] * np.arange(1, pieces) / pieces).round().astype(np.int64).clip(1, gaps[:, None] - 1)
            added = self.insert(window, np.unique(self.positions(window, ends)[:, None] - back))
            new, frames = graph.in_order(np.r_[new, added]), graph.in_order(np.r_[added, ends])
        if steps:
            frames, partners, homographies = (np.concatenate(column) for column in zip(*steps, strict=True))
            order = np.lexsort((graph["frame"][frames], graph["clip"][frames]))
            if len(order):
                graph.attach(frames[order], partners[order], torch.from_numpy(homographies[order]))
        return new

    def _check_chain(self, window: Window, new: np.ndarray) -> None:
        graph = self.graph
        frames, partners = _joined_pairs(witnesses(graph, rows) for rows in self._by_clip(new))
        if not len(frames):
            return
        fit, links, doubted = self.match(window, frames, partners)
        wide = shared_view(fit.homographies[:, 0], graph.raster) >= _MIN_WITNESS_OVERLAP
        confirmed = (fit.ok & wide & (fit.support >= 3 * MIN_SUPPORT)).numpy() & ~doubted
        accepted = np.zeros(len(frames), bool)
        for witness in np.unique(partners[confirmed]):
            mine = confirmed & (partners == witness)
            moved = reanchor(graph, frames[mine], witness, fit.homographies[mine, 0])
            if len(moved):
                self.pairs.drop_around(moved[(graph["frame"][moved] <= graph["frame"][frames[mine][-1]])])
                accepted |= mine
        self.pairs.add(frames, partners, fit, links, accepted)

    def _cut_fades(self, window: Window, new: np.ndarray) -> None:
        graph = self.graph
        for rows in self._by_clip(new):
            while (found := find_replacement(graph, self.store, window, rows)) is not None:
                self.split(found.first)
                graph["mixed"][found.mixed] = True
                self.pairs.keep(graph.together(self.pairs.frames, self.pairs.partners))

    def _skips(self, window: Window, frames: np.ndarray, partners: np.ndarray) -> np.ndarray:
        """Which pairs have frames of the window between them."""
        return (self.graph["frame"][frames] - self.graph["frame"][partners] > 1) & (self.positions(window, frames) > 0)

    def _by_clip(self, rows: np.ndarray) -> list[np.ndarray]:
        return np.split(rows, np.flatnonzero(np.diff(self.graph["clip"][rows])) + 1)


def _joined_pairs(per_clip: Iterable[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    frames, partners = map(np.concatenate, zip(*per_clip, strict=True))
    return frames, partners
