"""What the keyframe stages work on: features, poses and links, and their upkeep in bounded memory."""

from __future__ import annotations

import numpy as np
import torch

from ..config import Config
from ..congealing.links import Links
from ..devices import download, upload
from ..features.raster import Raster
from .graph import KeyframeGraph
from .matching import match_frames
from .overlay import OverlayFinder
from .pairs import Pairs, ranks_within
from .partners import spare_keyframes
from .store import KeyframeStore
from .tracking import Fit
from .window import Window

HORIZON = 48  # keyframes that a solve may still move; a loop's error is spread over them


class KeyframeLinker:
    """Offline and online alignment share it."""

    def __init__(self, raster: Raster, config: Config, device: torch.device, clips: int = 1) -> None:
        self.store = KeyframeStore(raster, config, device)
        self.graph = KeyframeGraph(raster)
        self.pairs = Pairs(self.graph, self.store)
        self.overlay = OverlayFinder(self.store, clips)

    def insert(self, window: Window, positions: np.ndarray) -> np.ndarray:
        return self.graph.add(window.clip[positions], window.frame[positions], self.store.add(window, positions))

    def measure_texture(self, rows: np.ndarray) -> None:
        self.graph["texture"][rows] = (
            self.store.texture(upload(self.graph["slot"][rows], self.store.device)).cpu().numpy()
        )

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
        for rows in graph.by_clip(new):
            while (lost := rows[graph.runaways(rows)]).size:
                spare.append(graph.split(lost[0]))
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
