"""The graph's *edges*: the pairs of recent keyframes that are linked, with their links."""

from __future__ import annotations

import numpy as np

from ...runtime.devices import upload
from ..congealing.links import Links
from .graph import Pairs


class Edges:
    links: Links  # [E, 1, L] on the device, once there is an edge

    def __init__(self) -> None:
        self.pairs = Pairs.empty()

    def __len__(self) -> int:
        return len(self.pairs)

    def add(self, pairs: Pairs, links: Links) -> None:
        self.links = Links.join([self.links, links], 0) if len(self) else links
        self.pairs = Pairs.join([self.pairs, pairs])

    def keep(self, wanted: np.ndarray) -> None:  # [E] bool
        if not wanted.all():
            index = upload(np.flatnonzero(wanted), self.links.mask.device)
            self.links = self.links.map(lambda field: field[index])
            self.pairs = self.pairs[wanted]

    def of(self, keyframes: np.ndarray) -> np.ndarray:  # [E] bool
        """The edges that lead from these keyframes back to their references."""
        return np.isin(self.pairs.keyframes, keyframes)

    def renumber(self, kept: np.ndarray) -> None:
        """Follow `KeyframeGraph.keep_only`."""
        self.pairs = Pairs(np.searchsorted(kept, self.pairs.keyframes), np.searchsorted(kept, self.pairs.references))
