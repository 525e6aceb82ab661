"""What the shutter is calibrated from: the pooled links between each frame and its keyframes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...geometry.camera import Camera
from ...runtime.devices import upload
from ...runtime.timing import stage
from ..congealing.links import Links
from ..keyframes.cameras import Rows, through_each
from ..keyframes.map import KeyframeMap
from .pooled_links import POOLED, pooled

_COLUMNS = 2, 2, 4, 1  # the fields of `Links` but the last, which follows from the weight


class Ties(NamedTuple):
    """E pairs of frames, on the CPU."""

    clip: np.ndarray  # [E]
    frames: np.ndarray  # [E]
    references: np.ndarray  # [E] frames that are keyframes
    packed: np.ndarray  # [E, 1, POOLED, 9] float32

    @classmethod
    def empty(cls) -> Ties:
        nothing = np.zeros(0, np.int64)
        return cls(nothing, nothing, nothing, np.zeros((0, 1, POOLED, sum(_COLUMNS)), np.float32))

    def at(self, which: np.ndarray) -> Ties:
        return Ties(*(field[which] for field in self))

    def rectified(self, camera: Camera) -> Links:  # [E, 1, POOLED]
        """As a global shutter would have recorded them. Frames are numbered as the camera's."""
        source, target, sqrt_information, weight = torch.from_numpy(self.packed).split(_COLUMNS, -1)
        source = camera.lens.distort(camera.at(self.references).undistort(source))
        target = camera.lens.distort(camera.at(self.frames).undistort(target))
        return Links(source, target, sqrt_information, weight[..., 0], weight[..., 0] > 0)


@stage("shutter")
def tie(keymap: KeyframeMap, frames: np.ndarray, references: np.ndarray, links: Links, fitted: Tensor) -> Ties:
    """From E `frames` to the keyframes `references`, with `links` `[E, 1, L]` that lie near the `fitted` motion."""
    if not len(frames):
        return Ties.empty()
    graph, homographies = keymap.graph, upload(fitted[:, None], keymap.device, torch.float32)

    def work(camera: Camera, rows: Rows) -> Tensor:
        own = links.map(lambda field: field[rows.on_device])
        source, target, sqrt_information, weight, _ = pooled(own, homographies[rows.on_device], camera, keymap.raster)
        return torch.cat([source, target, sqrt_information, weight[..., None]], -1)

    packed = through_each(graph.camera[references], work, keymap.device).cpu().numpy()
    return Ties(graph.clip[references], frames, graph.frame[references], packed)


def tie_keyframes(keymap: KeyframeMap, keyframes: np.ndarray) -> Ties:
    """From their edges."""
    used = np.flatnonzero(keymap.edges.of(keyframes))
    if not len(used):
        return Ties.empty()
    pairs, index = keymap.edges.pairs[used], upload(used, keymap.device)
    links = keymap.edges.links.map(lambda field: field[index])
    fitted = keymap.graph.relative(pairs.keyframes, pairs.references)
    return tie(keymap, keymap.graph.frame[pairs.keyframes], pairs.references, links, fitted)
