"""What the offline aligner keeps of each window once its pixels are gone: under three kilobytes a frame."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import torch

from ..alignment import Evidence
from ..geometry import project
from ..runtime.devices import download, upload
from .congealing.links import INLIER_DEVIATION
from .features.raster import Scaling
from .features.window import Window
from .keyframes.graph import NONE
from .keyframes.map import KeyframeMap
from .stages.fades import FadeFinder
from .stages.inbetweens import Placements, final_poses
from .stages.labels import find_clues
from .stages.segments import Timeline
from .stages.shutter import seeks_shutter
from .stages.shutter_ties import Ties, tie_keyframes
from .stages.steps import Steps

_RELIABLE = 0.55  # background probability; more than a point has before any vote
_LINKS_KEPT, _LINKS_LOOKED_AT = 3, 12  # of each edge: enough for the report's picture
_Record = TypeVar("_Record", bound=tuple)


class _Frames(NamedTuple):
    clip: np.ndarray  # [T]
    times: np.ndarray  # [T]
    parallax: np.ndarray  # [T, 2, m, n], or [T] where it is not wanted


class _Points(NamedTuple):
    keyframes: np.ndarray  # [N] int32
    points: np.ndarray  # [N, 2] float16 units


class _SampledLinks(NamedTuple):
    ends: np.ndarray  # [S, 2] the keyframe and its reference
    points: np.ndarray  # [S, 2, 2] in each


class _Log(Generic[_Record]):
    """Named tuples of arrays, appended window by window and joined once."""

    def __init__(self) -> None:
        self._parts: list[Any] = []

    def append(self, record: _Record) -> None:
        self._parts.append(record)

    def whole(self) -> _Record:
        if len(self._parts) > 1:
            self._parts = [self._parts[0]._make(map(np.concatenate, zip(*self._parts, strict=True)))]
        return self._parts[0]


class History:
    def __init__(self, keymap: KeyframeMap) -> None:
        self._keymap = keymap
        self._frames, self._steps, self._placements = _Log[_Frames](), _Log[Steps](), _Log[Placements]()
        self._reliable_points, self._links = _Log[_Points](), _Log[_SampledLinks]()
        self._ties = _Log[Ties]()

    def parallax(self, clip: int) -> np.ndarray:
        frames = self._frames.whole()
        return frames.parallax[frames.clip == clip]

    def ties(self, clip: int) -> Ties:
        ties = self._ties.whole()
        return ties.at(ties.clip == clip)

    def record(
        self,
        window: Window,
        steps: Steps,
        parallax: np.ndarray,
        keyframes: np.ndarray,
        placements: Placements,
        ties: Ties,
    ) -> None:
        store, slots, new = self._keymap.store, self._keymap.slots(keyframes), ~window.is_carried
        self._frames.append(_Frames(window.clip[new], window.times[new], parallax[new]))
        self._steps.append(steps.at(new))
        self._placements.append(Placements(*(field[new] for field in placements)))
        points, reliable = download(store.features.points[slots], store.background_probability(slots) > _RELIABLE)
        owners = keyframes.astype(np.int32).repeat(reliable.sum(1).numpy())
        self._reliable_points.append(_Points(owners, points[reliable].numpy().astype(np.float16)))
        self._links.append(self._sample_links(keyframes))
        self._ties.append(ties)
        if seeks_shutter(self._keymap.config, window):
            self._ties.append(tie_keyframes(self._keymap, keyframes))

    def timeline(self, clip: int, fades: FadeFinder) -> Timeline:
        graph, frames = self._keymap.graph, self._frames.whole()
        mine = frames.clip == clip
        placements = Placements(*(field[mine] for field in self._placements.whole()))
        steps = self._steps.whole().at(mine)
        nearer, further = placements.keyframes.T
        is_keyframe = nearer == further
        error = np.where(is_keyframe, graph.error[nearer], placements.error)
        clues = find_clues(self._keymap, fades, np.arange(len(nearer)), steps, nearer, error)
        is_fitted = is_keyframe | placements.measured
        is_placed = is_fitted | graph.together(nearer, further)
        return Timeline(
            poses=final_poses(placements, graph, self._keymap.raster),
            clues=clues._replace(component=np.where(is_placed, clues.component, NONE)),
            is_fitted=is_fitted,
            error=error,
            times=frames.times[mine],
            steps=steps,
            cameras=graph.camera[nearer],
        )

    def evidence(self, clip: int, scaling: Scaling) -> Evidence:
        keymap, graph = self._keymap, self._keymap.graph
        keyframes = graph.in_order(np.flatnonzero(graph.clip == clip))
        to_pixels = scaling.from_unit.float()

        owners, points = self._reliable_points.whole()
        mine = graph.clip[owners] == clip
        pixels = project(to_pixels, torch.from_numpy(points[mine]).float()).numpy().astype(np.float16)
        sigma = 0.5 * keymap.store.cells.side * scaling.unit / keymap.raster.unit  # a point stands for its cell
        ends, link_points = self._links.whole()
        sampled = graph.clip[ends[:, 0]] == clip
        return Evidence(
            keyframes=graph.frame[keyframes],
            point_counts=np.bincount(owners[mine], minlength=len(graph))[keyframes],
            points=np.hstack([pixels, np.full((len(pixels), 1), sigma, np.float16)]),
            link_frames=graph.frame[ends[sampled]],
            link_points=project(to_pixels, torch.from_numpy(link_points[sampled])).numpy(),
            notes={"config": asdict(keymap.config), "detector": "hessian"},
        )

    def _sample_links(self, keyframes: np.ndarray) -> _SampledLinks:
        """A few well-fitted links from each edge of these keyframes."""
        keymap = self._keymap
        used = np.flatnonzero(keymap.edges.of(keyframes))
        if not len(used):
            return _SampledLinks(np.zeros((0, 2), np.int64), np.zeros((0, 2, 2), np.float32))
        pairs, index = keymap.edges.pairs[used], upload(used, keymap.device)
        links = keymap.edges.links.map(lambda field: field[index, :, :_LINKS_LOOKED_AT])
        fitted = upload(keymap.graph.relative(pairs.keyframes, pairs.references), keymap.device, torch.float32)
        good = (keymap.deviations(links, fitted[:, None], pairs.references) < INLIER_DEVIATION) & (links.weight > 0)
        points, good = download(torch.stack([links.target, links.source], -2)[:, 0], good[:, 0])
        good &= good.cumsum(-1) <= _LINKS_KEPT
        ends = np.stack([pairs.keyframes, pairs.references], -1).repeat(good.sum(-1).numpy(), 0)
        return _SampledLinks(ends, points[good].numpy().copy())
