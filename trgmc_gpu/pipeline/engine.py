"""The default method, window by window, for one clip or for several of one raster."""

from __future__ import annotations

from dataclasses import asdict

import numpy as np
import torch
from torch import Tensor

from ..alignment import Alignment, Evidence
from ..config import Config
from ..devices import download, upload
from ..features.raster import Raster, Scaling
from ..geometry import invert, project
from .between import final_poses, place_frames
from .drifting import without_drifting
from .keyframes import add_window
from .linker import KeyframeLinker
from .segments import Timeline, finish
from .window import Window

_WINDOW_FRAMES = 320
_WINDOW_PIXELS = 80_000_000
_LINKS_SAMPLED = 3  # of each pair
_RELIABLE = 0.55
_CHANGE_ROWS = slice(4, None, 16)


def window_length(config: Config, raster: Raster) -> int:
    """Frames per window. It changes the result, so it does not depend on the device."""
    frames = min(_WINDOW_FRAMES, _WINDOW_PIXELS // (raster.width * raster.height), 32 * config.keyframe_step)
    return config.keyframe_step * max(1, round(frames / config.keyframe_step))


class Engine:
    def __init__(self, raster: Raster, config: Config, device: torch.device, clips: int) -> None:
        self._linker = KeyframeLinker(raster, config, device, clips)
        rows = len(range(raster.height)[_CHANGE_ROWS])
        self._last_rows = torch.zeros(clips, rows, raster.width, dtype=torch.uint8, device=device)
        self._frames: list[tuple[np.ndarray, ...]] = []  # placements, times, changes
        self._points: list[tuple[np.ndarray, ...]] = []  # each reliable point's keyframe, and the point
        self._links: list[tuple[np.ndarray, ...]] = []  # each sampled link's keyframes, and its ends

    def push(self, window: Window) -> None:
        linker = self._linker
        keyframes = add_window(linker, window)
        placed = place_frames(linker, window, keyframes)
        slots = upload(linker.graph["slot"][keyframes], linker.store.device)
        changes, points, reliable = download(
            self._changes(window), linker.store.features.points[slots], linker.store.trust(slots) > _RELIABLE
        )
        self._frames.append((placed, window.times, changes.numpy().copy()))
        self._points.append(
            (keyframes.astype(np.int32).repeat(reliable.sum(1).numpy()), points[reliable].numpy().astype(np.float16))
        )
        ends, points = linker.pairs.sample(keyframes, _LINKS_SAMPLED)
        self._links.append((ends, points.numpy().copy()))
        linker.retire(keyframes)

    def result(self, clip: int, scaling: Scaling) -> Alignment:
        graph = self._linker.graph
        placed, times, changes = _joined(self._frames)
        mine = placed["clip"] == clip
        placed = placed[mine]
        first, second = placed["keyframes"].T
        is_keyframe = first == second
        timeline = Timeline(
            poses=final_poses(placed, graph),
            component=graph["component"][first],
            measured=np.where(is_keyframe, graph["linked"][first], placed["measured"])
            & ~graph["hidden"][placed["keyframes"]].any(1),
            error=np.where(is_keyframe, graph["error"][first], placed["error"]),
            times=times[mine],
            texture=graph["texture"][first],
            change=changes[mine],
        )
        return finish(without_drifting(timeline, graph, first), scaling, self._evidence(first[is_keyframe], scaling))

    def _changes(self, window: Window) -> Tensor:  # [T]
        """How much each frame differs from the one before on a sample of its rows; 0 for a repeat."""
        rows, device = window.pixels[:, _CHANGE_ROWS], window.pixels.device
        starts = np.flatnonzero(np.r_[True, np.diff(window.clip) > 0])
        clips, before = upload(window.clip[starts], device), rows.roll(1, 0)
        before[upload(starts, device)] = self._last_rows[clips]
        self._last_rows[clips] = rows[upload(np.r_[starts[1:], len(window)] - 1, device)]
        return self._linker.store.batcher.run(
            lambda part: (rows[part].float().sub_(before[part]).abs_().mean((1, 2)),), len(rows), 16 * rows[0].numel()
        )[0]

    def _evidence(self, keyframes: np.ndarray, scaling: Scaling) -> Evidence:
        graph, store = self._linker.graph, self._linker.store
        to_pixels = invert(scaling.to_unit()).float()
        owners, points = _joined(self._points)
        mine = np.isin(owners, keyframes)
        pixels = project(to_pixels, torch.from_numpy(points[mine]).float()).numpy().astype(np.float16)
        sigma = np.full((len(pixels), 1), 0.5 * store.cells.side * scaling.unit / store.raster.unit, np.float16)
        ends, link_points = _joined(self._links)
        sampled = np.isin(ends[:, 0], keyframes)
        return Evidence(
            keyframes=graph["frame"][keyframes],
            point_counts=np.bincount(owners[mine], minlength=len(graph))[keyframes],
            points=np.hstack([pixels, sigma]),
            link_frames=graph["frame"][ends[sampled]],
            link_points=project(to_pixels, torch.from_numpy(link_points[sampled])).numpy(),
            notes={"config": asdict(store.config), "detector": "hessian"},
        )


def _joined(records: list[tuple[np.ndarray, ...]]) -> tuple[np.ndarray, ...]:
    """Concatenate the records of all windows, once."""
    if len(records) > 1:
        records[:] = [tuple(np.concatenate(parts) for parts in zip(*records, strict=True))]
    return records[0]
