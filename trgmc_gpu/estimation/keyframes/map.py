"""The map that every stage works on: the graph, its edges and the feature store, kept in step and in bounded memory."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...config import Config
from ...geometry import invert, landings
from ...geometry.camera import PINHOLE, Camera
from ...geometry.lens import Lens
from ...kernels.links import Links
from ...runtime.devices import upload
from ...runtime.indexing import ranks_within
from ..congealing.cameras import Rows, through_each
from ..congealing.fitting import BACKGROUND_DEVIATION, Fit, refit, refit_poses
from ..features import Raster, Window
from .graph import NONE, Edges, KeyframeGraph, Pairs
from .store import FeatureStore

HORIZON = 48  # keyframes that a solve may still move; a loop's error is spread over them
_BLANK = 0.06  # of the texture of a component's sharpest view; what links then is mostly the codec's own blocks
_OVERLAP_PROBES = 7  # points across; they give a share to about 2%

MAX_STORED = 48  # keyframes of a clip that keep their features: enough to cover a full turn twice
_RECENT = 4  # keyframes that always stay, since the next ones link to them
_MAX_ZOOM = 12.0  # times; beyond it, a pixel of the first frame covers too much of the last
_MAX_CONDITION = 1e6  # of a pose; beyond it, float32 loses the pixels
_EARLIER_SHOT = 0.6  # counts as this overlap, so that it gives way to the current one once that has no near twins left


class KeyframeMap:
    def __init__(self, raster: Raster, config: Config, device: torch.device, lenses: Sequence[Lens] = ()) -> None:
        """Start an empty map. `lenses` has a straight one for each clip, in units; without them, none is learnt."""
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
        """Return the lesser share of each frame that the other sees. Through a barrel lens it is less again."""
        both_ways = torch.stack([homographies, invert(homographies)]).float()
        probes = PINHOLE.transfer(both_ways, self.raster.probes(_OVERLAP_PROBES).float())
        return self.raster.contains(probes).float().mean(-1).amin(0)

    def travel(self, homographies: Tensor | np.ndarray) -> np.ndarray:  # [B, 3, 3] on the CPU -> [B]
        """Estimate the share of the view that each motion loses. Unlike `shared_view`, it adds up over steps."""
        corners, (right, bottom) = 2 * self.raster.probes(2).numpy(), self.raster.extent
        moves = landings(homographies, corners) - (corners[:, 0] + 1j * corners[:, 1])
        return (np.abs(moves.real) / right + np.abs(moves.imag) / bottom).mean(1) / 2

    def overlap(self, keyframes: np.ndarray, references: np.ndarray) -> np.ndarray:
        """Return `shared_view` by the poses, and 0 across components. The arguments broadcast."""
        shared = self.shared_view(self.graph.relative(keyframes, references)).numpy()
        return shared * self.graph.together(keyframes, references)

    def latest(self, clips: np.ndarray, count: int = HORIZON, *, besides: np.ndarray | None = None) -> np.ndarray:
        """Return the last `count` keyframes of each clip that have edges, and any `besides`, in order."""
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
        """Mark the views that have lost their texture, as out of focus. One that was always faint is not blank."""
        graph, stored = self.graph, self.graph.stored()
        sharpest = (graph.together(stored[:, None], stored) * graph.texture[stored]).max(1)
        graph.is_blank[stored] |= graph.texture[stored] < _BLANK * sharpest

    def link(self, pairs: Pairs, fit: Fit, links: Links, accepted: np.ndarray) -> None:
        """Make edges of the accepted pairs, whose links then vote at both ends."""
        if not accepted.any():
            return
        pairs, links = pairs[accepted], links.at(upload(np.flatnonzero(accepted), self.device))
        fitted = upload(fit.homographies[accepted], self.device)
        deviations = self.deviations(links, fitted, pairs.references)
        agree = (deviations < BACKGROUND_DEVIATION) & (links.weight > 0)
        self.store.vote(self.slots(pairs.keyframes), self.slots(pairs.references), links, agree)
        self.graph.mark_linked(pairs.ends(), np.tile(fit.error[accepted], 2))
        self.edges.add(pairs, links)

    def deviations(self, links: Links, homographies: Tensor, references: np.ndarray) -> Tensor:  # [E, 1, ...] and [E]
        """Return `Links.deviations`, with each pair seen through its reference's camera."""

        def work(camera: Camera, rows: Rows) -> Tensor:
            return links.at(rows.on_device).deviations(homographies[rows.on_device], camera)

        return through_each(self.graph.camera[references], work, self.device)

    def lens_of(self, keyframe: int) -> Lens:
        """Return a keyframe's camera, which for a pinhole is a straight lens."""
        camera = self.graph.camera[keyframe]
        return camera if isinstance(camera, Lens) else self._straight_lenses[self.graph.clip[keyframe]]

    def change_camera(self, members: np.ndarray, camera: Camera) -> None:
        """Give a whole component another camera, and refit its poses so that they move the pictures as before."""
        graph = self.graph
        members = graph.in_order(members)
        plain = graph.plain_poses(members)
        graph.set_poses(members, refit_poses(graph.poses(members), graph.camera[members[0]], camera, self.raster))
        graph.set_plain_poses(members, plain)
        graph.camera[members] = camera

    def merge(self, keyframe: int, reference: int, homography: Tensor, camera: Camera) -> None:  # [3, 3] through it
        """Join two components. They share the reference's lens, or if it has none, the keyframe's."""
        graph = self.graph
        shared = graph.camera[keyframe] if graph.camera[reference] == PINHOLE else graph.camera[reference]
        for end in (keyframe, reference):
            if graph.camera[end] != shared:
                self.change_camera(graph.members(end), shared)
        graph.merge(keyframe, reference, refit(homography[None].double(), camera, shared, self.raster)[0])

    def drop_edges_across_components(self) -> None:
        self.edges.keep(self.graph.together(self.edges.pairs.keyframes, self.edges.pairs.references))


def evict(keymap: KeyframeMap, new: np.ndarray) -> None:
    """End coordinates that have run away, and drop what the windows after the `new` keyframes will not need."""
    graph, spare = keymap.graph, []
    for of_one_clip in graph.by_clip(new):
        while (lost := of_one_clip[_has_run_away(graph, of_one_clip)]).size:
            spare.append(graph.split(lost[0]))
        spare.append(_redundant(keymap, graph.clip[of_one_clip[0]]))
    dropped = np.unique(np.concatenate(spare))
    keymap.store.release(graph.slot[dropped])
    graph.slot[dropped] = NONE
    keymap.edges.keep(keymap.edges.of(keymap.latest(graph.clip[new])))
    keymap.drop_edges_across_components()


def forget(keymap: KeyframeMap, keyframes: np.ndarray) -> np.ndarray:
    """Drop the graph's entries that nothing refers to any more, and give the new numbers of `keyframes`."""
    needed = np.unique(np.r_[keymap.graph.stored(), keymap.edges.pairs.ends()])
    keymap.graph.keep_only(needed)
    keymap.edges.renumber(needed)
    return np.searchsorted(needed, keyframes)


def _has_run_away(graph: KeyframeGraph, keyframes: np.ndarray) -> np.ndarray:
    """Tell which poses have gone so far that their coordinates must end, as under forward motion.

    The ratio of a pose's eigenvalues measures zoom alone: it stays at 1 under any pan, roll or shift.
    """
    poses = graph.pose[keyframes]
    sizes = np.abs(np.linalg.eigvals(poses))
    return (sizes.max(-1) > _MAX_ZOOM * sizes.min(-1)) | (np.linalg.cond(poses) > _MAX_CONDITION)


def _redundant(keymap: KeyframeMap, clip: int) -> np.ndarray:
    """Choose keyframes to drop so that `MAX_STORED` remain, first those that an older one covers."""
    graph = keymap.graph
    stored = graph.stored(clip)
    excess = len(stored) - MAX_STORED
    if excess <= 0:
        return stored[:0]
    linked = graph.linked[stored]
    protected = np.zeros(len(stored), bool)
    protected[-_RECENT:] = protected[np.flatnonzero(linked)[-_RECENT:]] = True
    overlap_with_older = np.tril(keymap.overlap(stored[:, None], stored[None]), -1) * linked

    current = stored[linked][-1] if linked.any() else stored[-1]
    least_redundancy = np.where(linked, _EARLIER_SHOT * ~graph.together(stored, current), np.inf)
    dropped = np.zeros(len(stored), bool)
    for _ in range(excess):
        redundancy = np.maximum(overlap_with_older.max(1), least_redundancy)
        worst = np.where(protected | dropped, -1, redundancy).argmax()
        dropped[worst] = True
        overlap_with_older[:, worst] = 0
    return stored[dropped]
