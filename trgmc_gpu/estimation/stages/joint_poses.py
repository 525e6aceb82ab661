"""Congealing the latest keyframes: their edges are laid out as padded tensors, and all their poses solved at once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...geometry.camera import Camera
from ...runtime.devices import upload
from ...runtime.indexing import ranks_within
from ...runtime.timing import stage
from ..congealing.joint import KERNELS, congeal
from ..keyframes.cameras import by_camera
from ..keyframes.graph import NONE
from ..keyframes.map import HORIZON, KeyframeMap


class Problem(NamedTuple):
    """One system for each of C clips. Each has K nodes, of which the first F are free, with up to P references each."""

    keyframes: np.ndarray  # [C, K] at each node
    edges: np.ndarray  # [C, F, P] or NONE
    references: np.ndarray  # [C, F, P] the node at the other end
    system_of: np.ndarray  # [keyframes] for the whole graph
    node_of: np.ndarray  # [keyframes]


@stage("congealing")
def congeal_latest(
    keymap: KeyframeMap, new: np.ndarray, *, horizon: int = HORIZON, kernels: Sequence[float] = KERNELS
) -> None:
    """Move the `new` keyframes and their clips' last `horizon`. All others, and each component's first, stay put."""
    graph = keymap.graph
    free = keymap.latest(graph.clip[new], horizon, besides=new)
    free = free[graph.linked[free] & (graph.component[free] != graph.frame[free])]
    for camera, alike in by_camera(graph.camera[free]):
        if keymap.edges.of(free[alike]).any():
            _congeal(keymap, free[alike], camera, kernels)


def _congeal(keymap: KeyframeMap, free: np.ndarray, camera: Camera, kernels: Sequence[float]) -> None:
    graph, config = keymap.graph, keymap.config
    problem = lay_out(keymap, free)
    edges = upload(problem.edges, keymap.device)
    references = upload(problem.references, keymap.device)
    poses = upload(graph.poses(problem.keyframes), keymap.device)

    def work(part: slice) -> Tensor:
        links = keymap.edges.links.padded(edges[part].flatten(0, 1))
        backward = config.scheme == "backward"
        return congeal(
            links, references[part], poses[part], camera, model=config.model, backward=backward, kernels=kernels
        )

    bytes_per_edge = keymap.edges.links.bytes_to_fit // len(keymap.edges)
    solved = keymap.store.batcher.run(work, len(poses), bytes_per_edge * problem.edges[0].size).cpu()
    graph.set_poses(free, solved[problem.system_of[free], problem.node_of[free]])


def lay_out(keymap: KeyframeMap, free: np.ndarray) -> Problem:
    graph, pairs = keymap.graph, keymap.edges.pairs
    used = np.flatnonzero(keymap.edges.of(free))
    fixed = graph.in_order(np.setdiff1d(pairs.references[used], free))
    involved = np.r_[free, fixed]

    system_of, node_of = np.zeros((2, len(graph)), np.int64)
    clips, system_of[involved] = np.unique(graph.clip[involved], return_inverse=True)
    node_of[free] = ranks_within(system_of[free])
    free_count = node_of.max() + 1
    node_of[fixed] = free_count + ranks_within(system_of[fixed])
    keyframes = np.zeros((len(clips), node_of.max() + 1), np.int64)
    keyframes[system_of[involved], node_of[involved]] = involved

    used = used[np.argsort(pairs.keyframes[used], kind="stable")]
    owners = pairs.keyframes[used]
    column = ranks_within(owners)
    edges = np.full((len(clips), free_count, column.max() + 1), NONE)
    edges[system_of[owners], node_of[owners], column] = used
    references = np.where(edges != NONE, node_of[pairs.references[edges]], 0)
    return Problem(keyframes, edges, references, system_of, node_of)
