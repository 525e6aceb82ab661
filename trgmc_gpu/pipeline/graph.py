"""The keyframes' poses and which of them share coordinates. This bookkeeping stays on the CPU."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..features.raster import Raster
from ..geometry import chain, invert, normalise, project

_KEYFRAME = np.dtype(
    [
        ("clip", np.int64),
        ("frame", np.int64),
        ("pose", np.float64, (3, 3)),  # to the coordinates of its component
        ("component", np.int64),  # linked keyframes share one; it is the frame number of their first
        ("slot", np.int64),  # in the store, or -1 once its features are dropped
        ("linked", np.bool_),
        ("doubted", np.bool_),  # its link to the one before was weak, and no earlier keyframe has vouched for it
        ("vouched", np.bool_),  # such a keyframe has found it again
        ("steady", np.bool_),  # it still looks like a keyframe some way off in time
        ("mixed", np.bool_),  # it may show two scenes, so nothing far is linked to it
        ("hidden", np.bool_),  # something passed in front of the whole view
        ("restless", np.bool_),  # only the very next frame would link to it, and no calmer keyframe has since
        ("reach", np.int64),  # the earliest frame that it is linked to
        ("misses", np.int64),  # links that it failed to make since its last
        ("texture", np.float64),
        ("error", np.float64),
    ],
    align=True,
)
_MAX_ZOOM = 12.0
_MAX_CONDITION = 1e6


class KeyframeGraph:
    """A table with a row per keyframe, in the order in which they were added."""

    def __init__(self, raster: Raster) -> None:
        self.raster = raster
        self.rows = np.zeros(0, _KEYFRAME)

    def __getitem__(self, column: str) -> np.ndarray:
        return self.rows[column]

    def __len__(self) -> int:
        return len(self.rows)

    def add(self, clip: np.ndarray, frame: np.ndarray, slot: np.ndarray) -> np.ndarray:
        new = np.zeros(len(frame), _KEYFRAME)
        new["clip"], new["frame"], new["component"], new["slot"], new["pose"] = clip, frame, frame, slot, np.eye(3)
        new["reach"] = frame
        self.rows = np.concatenate([self.rows, new])
        return np.arange(len(self) - len(new), len(self))

    def poses(self, rows: np.ndarray) -> Tensor:  # [...] -> [..., 3, 3]
        return torch.from_numpy(np.array(self["pose"][rows]))

    def relative(self, frames: np.ndarray, partners: np.ndarray) -> Tensor:  # [..., 3, 3] partner to frame
        return invert(self.poses(frames)) @ self.poses(partners)

    def in_order(self, rows: np.ndarray) -> np.ndarray:
        return rows[np.lexsort((self["frame"][rows], self["clip"][rows]))]

    def by_clip(self, rows: np.ndarray) -> list[np.ndarray]:
        """Rows that are in order, parted by clip."""
        return np.split(rows, np.flatnonzero(np.diff(self["clip"][rows])) + 1)

    def stored(self, clip: int | None = None) -> np.ndarray:
        """The keyframes that still have their features, in order."""
        return self.in_order(np.flatnonzero((self["slot"] >= 0) & (clip is None or self["clip"] == clip)))

    def previous(self, rows: np.ndarray) -> np.ndarray:
        """The stored keyframe before each of these, or -1 at the start of a clip."""
        order = self.stored()
        before = np.full(len(self), -1)
        before[order[1:]] = np.where(np.diff(self["clip"][order]) == 0, order[:-1], -1)
        return before[rows]

    def together(self, first: np.ndarray | int, second: np.ndarray | int) -> np.ndarray:
        return (self["component"][first] == self["component"][second]) & (self["clip"][first] == self["clip"][second])

    def attach(self, frames: np.ndarray, partners: np.ndarray, homographies: Tensor) -> None:
        """Chain keyframes, which are in order, onto the one before each."""
        restarts = np.r_[True, partners[1:] != frames[:-1]]
        steps = normalise(invert(homographies.double()))
        steps[restarts] = self.poses(partners[restarts]) @ steps[restarts]
        self["pose"][frames] = chain(steps, torch.from_numpy(restarts)).numpy()
        self["component"][frames] = self["component"][partners[restarts]][np.cumsum(restarts) - 1]

    def merge(self, frame: int, partner: int, homography: Tensor) -> None:
        """Move the younger of two components into the coordinates of the older."""
        move = self["pose"][partner] @ np.linalg.inv(self["pose"][frame] @ normalise(homography.double()).numpy())
        if self["component"][frame] < self["component"][partner]:
            frame, partner, move = partner, frame, np.linalg.inv(move)
        self.rebase(np.flatnonzero(self.together(np.arange(len(self)), frame)), move, self["component"][partner])

    def split(self, row: int) -> np.ndarray:
        """Start a component at this keyframe, and give the stored ones that are left in the old."""
        members = np.flatnonzero(self.together(np.arange(len(self)), row))
        later = self["frame"][members] >= self["frame"][row]
        self.rebase(members[later], np.linalg.inv(self["pose"][row]), self["frame"][row])
        return members[~later & (self["slot"][members] >= 0)]

    def rebase(self, rows: np.ndarray, move: np.ndarray, component: int) -> None:
        self["pose"][rows] = move @ self["pose"][rows]
        self["component"][rows] = component

    def overlap(self, frames: np.ndarray, partners: np.ndarray) -> np.ndarray:
        """The share of view that keyframes have in common, 0 across components. The arguments broadcast."""
        return shared_view(self.relative(frames, partners), self.raster).numpy() * self.together(frames, partners)

    def runaways(self, rows: np.ndarray) -> np.ndarray:
        """Which poses have gone so far that their coordinates must end, as under forward motion.

        The ratio of a pose's eigenvalues measures zoom alone: it stays at 1 under any pan, roll or shift.
        """
        sizes = np.abs(np.linalg.eigvals(self["pose"][rows]))
        return (sizes.max(-1) > _MAX_ZOOM * sizes.min(-1)) | (np.linalg.cond(self["pose"][rows]) > _MAX_CONDITION)


def shared_view(homographies: Tensor, raster: Raster) -> Tensor:  # [..., 3, 3] -> [...]
    """The share of each frame that the other sees, whichever is less."""
    both = torch.stack([homographies, invert(homographies)]).float()
    return raster.contains(project(both, raster.probes(7).float())).float().mean(-1).amin(0)
