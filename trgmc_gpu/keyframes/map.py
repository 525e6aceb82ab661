"""The map that every stage works on: the graph, its edges and the feature store, kept in step."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..camera import PINHOLE, Camera
from ..config import Config
from ..congealing.fit import Fit
from ..congealing.links import INLIER_DEVIATION, Links
from ..features.raster import Raster
from ..features.window import Window
from ..geometry import invert
from ..runtime.devices import upload
from ..runtime.indexing import ranks_within
from .edges import Edges
from .graph import NONE, KeyframeGraph, Pairs
from .store import FeatureStore

HORIZON = 48  # keyframes that a solve may still move; a loop's error is spread over them
_BACKGROUND_DEVIATION = 2 * INLIER_DEVIATION  # a point that parallax or the lens puts a little off is still background
_OVERLAP_PROBES = 7  # points across; they give a share to about 2%


class KeyframeMap:
    def __init__(self, raster: Raster, config: Config, device: torch.device) -> None:
        self.raster, self.config, self.device = raster, config, device
        self.camera: Camera = PINHOLE
        self.graph = KeyframeGraph()
        self.edges = Edges()
        self.store = FeatureStore(raster, config.points, device)

    def positions(self, window: Window, keyframes: np.ndarray) -> np.ndarray:
        return window.position(self.graph.clip[keyframes], self.graph.frame[keyframes])

    def slots(self, keyframes: np.ndarray) -> Tensor:
        return upload(self.graph.slot[keyframes], self.device)

    def shared_view(self, homographies: Tensor) -> Tensor:  # [..., 3, 3] on the CPU -> [...]
        """The share of each frame that the other sees, whichever is less."""
        both_ways = torch.stack([homographies, invert(homographies)]).float()
        probes = self.camera.transfer(both_ways, self.raster.probes(_OVERLAP_PROBES).float())
        return self.raster.contains(probes).float().mean(-1).amin(0)

    def overlap(self, keyframes: np.ndarray, partners: np.ndarray) -> np.ndarray:
        """`shared_view` by the poses, and 0 across components. The arguments broadcast."""
        shared = self.shared_view(self.graph.relative(keyframes, partners)).numpy()
        return shared * self.graph.together(keyframes, partners)

    def latest(self, clips: np.ndarray, count: int = HORIZON, *, besides: np.ndarray | None = None) -> np.ndarray:
        """The last `count` keyframes of each clip that have edges, and any `besides`, in order."""
        besides = np.zeros(0, np.int64) if besides is None else besides
        keyframes = self.graph.in_order(np.union1d(self.edges.pairs.keyframes, besides))
        keyframes = keyframes[np.isin(self.graph.clip[keyframes], clips)]
        later_in_clip = ranks_within(-self.graph.clip[keyframes[::-1]])[::-1]
        return keyframes[(later_in_clip < count) | np.isin(keyframes, besides)]

    def insert(self, window: Window, positions: np.ndarray) -> np.ndarray:
        """Make these frames keyframes, linked to nothing yet."""
        slots = self.store.add(window, positions)
        return self.graph.add(window.clip[positions], window.frame[positions], slots)

    def measure_texture(self, keyframes: np.ndarray) -> None:
        self.graph.set_texture(keyframes, self.store.texture(self.slots(keyframes)).cpu().numpy())

    def link(self, pairs: Pairs, fit: Fit, links: Links, accepted: np.ndarray) -> None:
        """Make edges of the accepted pairs, whose links then vote at both ends. `fit` is on the CPU."""
        if not accepted.any():
            return
        index = upload(np.flatnonzero(accepted), self.device)
        pairs, links = pairs[accepted], links.map(lambda field: field[index])
        deviations = links.deviations(upload(fit.homographies[accepted], self.device), self.camera)
        agree = (deviations < _BACKGROUND_DEVIATION) & (links.weight > 0)
        self.store.vote(self.slots(pairs.keyframes), self.slots(pairs.partners), links, agree)
        self.graph.record_links(pairs, fit.error.numpy()[accepted])
        self.edges.add(pairs, links)

    def unlink(self, keyframes: np.ndarray) -> None:
        """Forget these keyframes' edges, and the votes on their points."""
        self.edges.keep(~self.edges.of(keyframes))
        slots = self.graph.slot[keyframes]
        self.store.clear_votes(slots[slots != NONE])

    def drop_edges_across_components(self) -> None:
        self.edges.keep(self.graph.together(self.edges.pairs.keyframes, self.edges.pairs.partners))
