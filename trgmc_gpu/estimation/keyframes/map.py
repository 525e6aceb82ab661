"""The map that every stage works on: the graph, its edges and the feature store, kept in step."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...config import Config
from ...geometry import invert, landings
from ...geometry.camera import PINHOLE, Camera
from ...geometry.lens import Lens
from ...runtime.devices import upload
from ...runtime.indexing import ranks_within
from ..congealing.fitting import refit, refit_poses
from ..congealing.judging import Fit
from ..congealing.links import BACKGROUND_DEVIATION, Links
from ..features.raster import Raster
from ..features.window import Window
from .cameras import Rows, through_each
from .graph import KeyframeGraph, Pairs
from .keyframes_edges import Edges
from .store import FeatureStore

HORIZON = 48  # keyframes that a solve may still move; a loop's error is spread over them
_BLANK = 0.06  # of the texture of a component's sharpest view; what links then is mostly the codec's own blocks
_OVERLAP_PROBES = 7  # points across; they give a share to about 2%


class KeyframeMap:
    def __init__(self, raster: Raster, config: Config, device: torch.device, lenses: Sequence[Lens] = ()) -> None:
        """`lenses` has a straight one for each clip, in units. Without them, none is learnt."""
        self.raster, self.config, self.device = raster, config, device
        self._straight_lenses = lenses
        self.learns_lenses = bool(lenses) and config.lens == "auto" and config.model == "homography"
        self.graph = KeyframeGraph()
        self.edges = Edges()
        self.store = FeatureStore(raster, config.points, device)

    def positions(self, window: Window, keyframes: np.ndarray) -> np.ndarray:
        return window.position(self.graph.clip[keyframes], self.graph.frame[keyframes])

    def slots(self, keyframes: np.ndarray) -> Tensor:
        return upload(self.graph.slot[keyframes], self.device)

    def shared_view(self, homographies: Tensor) -> Tensor:  # [..., 3, 3] on the CPU -> [...]
        """The share of each frame that the other sees, whichever is less. It is less again through a barrel lens."""
        both_ways = torch.stack([homographies, invert(homographies)]).float()
        probes = PINHOLE.transfer(both_ways, self.raster.probes(_OVERLAP_PROBES).float())
        return self.raster.contains(probes).float().mean(-1).amin(0)

    def travel(self, homographies: Tensor | np.ndarray) -> np.ndarray:  # [B, 3, 3] on the CPU -> [B]
        """Roughly the share of the view that each motion loses. Unlike `shared_view`, it adds up over small ones."""
        corners, (right, bottom) = 2 * self.raster.probes(2).numpy(), self.raster.extent
        moves = landings(homographies, corners) - (corners[:, 0] + 1j * corners[:, 1])
        return (np.abs(moves.real) / right + np.abs(moves.imag) / bottom).mean(1) / 2

    def overlap(self, keyframes: np.ndarray, references: np.ndarray) -> np.ndarray:
        """`shared_view` by the poses, and 0 across components. The arguments broadcast."""
        shared = self.shared_view(self.graph.relative(keyframes, references)).numpy()
        return shared * self.graph.together(keyframes, references)

    def latest(self, clips: np.ndarray, count: int = HORIZON, *, besides: np.ndarray | None = None) -> np.ndarray:
        """The last `count` keyframes of each clip that have edges, and any `besides`, in order."""
        besides = np.zeros(0, np.int64) if besides is None else besides
        keyframes = self.graph.in_order(np.union1d(self.edges.pairs.keyframes, besides))
        keyframes = keyframes[np.isin(self.graph.clip[keyframes], clips)]
        later_in_clip = ranks_within(-self.graph.clip[keyframes[::-1]])[::-1]
        return keyframes[(later_in_clip < count) | np.isin(keyframes, besides)]

    def insert(self, window: Window, positions: np.ndarray, cameras: np.ndarray) -> np.ndarray:
        """Make these frames keyframes, linked to nothing yet, each with its camera."""
        slots = self.store.add(window, positions)
        texture = self.store.features.texture[upload(slots, self.device)].cpu().numpy()
        return self.graph.add(window.clip[positions], window.frame[positions], slots, texture, cameras)

    def mark_blanks(self) -> None:
        """Views that have lost their texture, as out of focus. One that was always faint is not blank."""
        graph, stored = self.graph, self.graph.stored()
        sharpest = (graph.together(stored[:, None], stored) * graph.texture[stored]).max(1)
        graph.is_blank[stored] |= graph.texture[stored] < _BLANK * sharpest

    def link(self, pairs: Pairs, fit: Fit, links: Links, accepted: np.ndarray) -> None:
        """Make edges of the accepted pairs, whose links then vote at both ends."""
        if not accepted.any():
            return
        index = upload(np.flatnonzero(accepted), self.device)
        pairs, links = pairs[accepted], links.map(lambda field: field[index])
        fitted = upload(fit.homographies[accepted], self.device)
        deviations = self.deviations(links, fitted, pairs.references)
        agree = (deviations < BACKGROUND_DEVIATION) & (links.weight > 0)
        self.store.vote(self.slots(pairs.keyframes), self.slots(pairs.references), links, agree)
        self.graph.mark_linked(pairs.ends(), np.tile(fit.error[accepted], 2))
        self.edges.add(pairs, links)

    def deviations(self, links: Links, homographies: Tensor, references: np.ndarray) -> Tensor:  # [E, 1, ...] and [E]
        """`Links.deviations`, each pair through its reference's camera."""

        def work(camera: Camera, rows: Rows) -> Tensor:
            return links.map(lambda field: field[rows.on_device]).deviations(homographies[rows.on_device], camera)

        return through_each(self.graph.camera[references], work, self.device)

    def lens_of(self, keyframe: int) -> Lens:
        """Its camera, which for a pinhole is a straight lens."""
        camera = self.graph.camera[keyframe]
        return camera if isinstance(camera, Lens) else self._straight_lenses[self.graph.clip[keyframe]]

    def change_camera(self, members: np.ndarray, camera: Camera) -> None:
        """Of a whole component, whose poses go on saying the same of the pictures."""
        graph = self.graph
        members = graph.in_order(members)
        plain = graph.plain_poses(members)
        graph.set_poses(members, refit_poses(graph.poses(members), graph.camera[members[0]], camera, self.raster))
        graph.set_plain_poses(members, plain)
        graph.camera[members] = camera

    def merge(
        self, keyframe: int, reference: int, homography: Tensor, camera: Camera
    ) -> None:  # [3, 3] through `camera`
        """Join two components. They share the reference's lens, or if it has none, the keyframe's."""
        graph = self.graph
        shared = graph.camera[keyframe] if graph.camera[reference] == PINHOLE else graph.camera[reference]
        for end in (keyframe, reference):
            if graph.camera[end] != shared:
                self.change_camera(graph.members(end), shared)
        graph.merge(keyframe, reference, refit(homography[None].double(), camera, shared, self.raster)[0])

    def drop_edges_across_components(self) -> None:
        self.edges.keep(self.graph.together(self.edges.pairs.keyframes, self.edges.pairs.references))
