"""The keyframes' poses, the edges that link them, and which of them share coordinates.

A *keyframe* is an index into the graph. A *component* is a set of keyframes that links have joined, so that their
poses lead into the same coordinates. Keyframes are *in order* when they are sorted by clip, and then by frame.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...geometry import chain, invert, normalise
from ...geometry.camera import PINHOLE
from ...kernels.links import Links
from ...runtime.devices import upload

NONE = -1  # in place of a keyframe or a slot


@dataclass(frozen=True, eq=False)
class Pairs:
    """Keyframes, each with an earlier one: its *reference*."""

    keyframes: np.ndarray  # [B]
    references: np.ndarray  # [B]

    @classmethod
    def empty(cls) -> Pairs:
        return cls(np.zeros(0, np.int64), np.zeros(0, np.int64))

    @classmethod
    def join(cls, parts: Iterable[Pairs]) -> Pairs:
        listed = list(parts)
        return cls(np.concatenate([p.keyframes for p in listed]), np.concatenate([p.references for p in listed]))

    def __len__(self) -> int:
        return len(self.keyframes)

    def __getitem__(self, which: np.ndarray | slice) -> Pairs:
        return Pairs(self.keyframes[which], self.references[which])

    def unique(self) -> Pairs:
        return Pairs(*np.unique(np.stack([self.keyframes, self.references]), axis=1))

    def ends(self) -> np.ndarray:  # [2 * B]
        return np.r_[self.keyframes, self.references]


def _column(dtype: type, *shape: int) -> Any:
    return field(default_factory=partial(np.zeros, (0, *shape), dtype))


@dataclass(eq=False)
class KeyframeGraph:
    """Each field has an entry per keyframe. Poses and components change only through the methods."""

    clip: np.ndarray = _column(np.int64)
    frame: np.ndarray = _column(np.int64)
    pose: np.ndarray = _column(np.float64, 3, 3)  # to the coordinates of its component
    component: np.ndarray = _column(np.int64)  # named after the frame of its first keyframe
    camera: np.ndarray = _column(object)  # that of its component; the pose relates its ideal points
    flattening: np.ndarray = _column(np.float64, 3, 3)  # live, behind a lens: the pose times this is the plain one
    slot: np.ndarray = _column(np.int64)  # in the feature store, or NONE once its features are dropped
    texture: np.ndarray = _column(np.float64)  # see `Features.texture`
    linked: np.ndarray = _column(np.bool_)  # to any other keyframe
    error: np.ndarray = _column(np.float64)  # the typical residual of its first link, in units
    is_blank: np.ndarray = _column(np.bool_)  # its view is out of focus
    in_transition: np.ndarray = _column(np.bool_)  # it may show two views, and would join them
    restarts: np.ndarray = _column(np.bool_)  # its component was split from one that it is linked to

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def is_matchable(self) -> np.ndarray:
        """Tell which keyframes may be linked to others than their neighbours."""
        return ~self.is_blank & ~self.in_transition

    def poses(self, keyframes: np.ndarray | int) -> Tensor:  # [...] -> [..., 3, 3]
        return torch.from_numpy(np.array(self.pose[keyframes]))

    def plain_poses(self, keyframes: np.ndarray | int) -> Tensor:  # [...] -> [..., 3, 3]
        return torch.from_numpy(self.pose[keyframes] @ self.flattening[keyframes])

    def relative(self, keyframes: np.ndarray, references: np.ndarray) -> Tensor:  # [..., 3, 3] reference to keyframe
        return invert(self.poses(keyframes)) @ self.poses(references)

    def together(self, first: np.ndarray | int, second: np.ndarray | int) -> np.ndarray:
        """Tell whether keyframes share coordinates. The arguments broadcast."""
        return (self.component[first] == self.component[second]) & (self.clip[first] == self.clip[second])

    def members(self, keyframe: int) -> np.ndarray:
        """Return all keyframes of this one's component."""
        return np.flatnonzero(self.together(np.arange(len(self)), keyframe))

    def in_order(self, keyframes: np.ndarray) -> np.ndarray:
        return keyframes[np.lexsort((self.frame[keyframes], self.clip[keyframes]))]

    def by_clip(self, keyframes: np.ndarray) -> list[np.ndarray]:
        """Split keyframes that are in order by their clip."""
        return np.split(keyframes, np.flatnonzero(np.diff(self.clip[keyframes])) + 1)

    def stored(self, clip: int | None = None) -> np.ndarray:
        """Return the keyframes that still have their features, in order."""
        return self.in_order(np.flatnonzero((self.slot != NONE) & (clip is None or self.clip == clip)))

    def ranks(self, keyframes: np.ndarray) -> np.ndarray:
        """Return the places of these among the `stored`."""
        stored = self.stored()
        order = stored.argsort()
        return order[stored.searchsorted(keyframes, sorter=order)]

    def previous(self, keyframes: np.ndarray) -> np.ndarray:
        """Return the stored keyframe before each of these, or NONE at the start of a clip."""
        ranks = self.ranks(keyframes)
        before = self.stored()[ranks - 1]
        return np.where((ranks > 0) & (self.clip[before] == self.clip[keyframes]), before, NONE)

    def add(
        self, clip: np.ndarray, frame: np.ndarray, slot: np.ndarray, texture: np.ndarray, camera: Any = PINHOLE
    ) -> np.ndarray:
        """Add keyframes, each as a component of its own, and return them."""
        new = np.arange(len(self), len(self) + len(frame))
        for column in fields(self):
            old = getattr(self, column.name)
            setattr(self, column.name, np.concatenate([old, np.zeros((len(new), *old.shape[1:]), old.dtype)]))
        self.clip[new], self.slot[new], self.pose[new] = clip, slot, np.eye(3)
        self.texture[new], self.camera[new], self.flattening[new] = texture, camera, np.eye(3)
        self.frame[new] = self.component[new] = frame
        return new

    def keep_only(self, keyframes: np.ndarray) -> None:
        """Forget all others. These are then numbered from 0."""
        for column in fields(self):
            setattr(self, column.name, getattr(self, column.name)[keyframes])

    def set_poses(self, keyframes: np.ndarray, poses: Tensor) -> None:  # [B] and [B, 3, 3]
        self.pose[keyframes] = poses.numpy()

    def set_plain_poses(self, keyframes: np.ndarray, poses: Tensor) -> None:  # [B] and [B, 3, 3]
        self.flattening[keyframes] = (invert(self.poses(keyframes)) @ poses).numpy()

    def mark_linked(self, keyframes: np.ndarray, errors: np.ndarray) -> None:  # [B] each
        is_first = ~self.linked[keyframes]
        self.error[keyframes[is_first]] = errors[is_first]
        self.linked[keyframes] = True

    def attach(self, pairs: Pairs, homographies: Tensor) -> None:  # [B, 3, 3] reference to keyframe
        """Chain keyframes, which are in order, onto their references, and into their references' components."""
        restarts = np.r_[True, pairs.references[1:] != pairs.keyframes[:-1]]
        roots = pairs.references[restarts]
        factors = normalise(invert(homographies.double()))
        factors[restarts] = self.poses(roots) @ factors[restarts]
        self.set_poses(pairs.keyframes, chain(factors, torch.from_numpy(restarts)))
        self.component[pairs.keyframes] = self.component[roots][np.cumsum(restarts) - 1]

    def merge(self, keyframe: int, reference: int, homography: Tensor) -> None:  # [3, 3] reference to keyframe
        """Move the younger of two components into the coordinates of the older."""
        move = self.pose[reference] @ np.linalg.inv(self.pose[keyframe] @ normalise(homography.double()).numpy())
        if self.component[keyframe] < self.component[reference]:
            self._rebase(self.members(reference), np.linalg.inv(move), self.component[keyframe])
        else:
            self._rebase(self.members(keyframe), move, self.component[reference])

    def split(self, keyframe: int) -> np.ndarray:
        """Start a component at this keyframe, and give the stored ones that are left in the old."""
        members = self.members(keyframe)
        is_later = self.frame[members] >= self.frame[keyframe]
        self._rebase(members[is_later], np.linalg.inv(self.pose[keyframe]), self.frame[keyframe])
        self.restarts[members[is_later]] = True
        return members[~is_later & (self.slot[members] != NONE)]

    def _rebase(self, keyframes: np.ndarray, move: np.ndarray, component: int) -> None:
        self.pose[keyframes] = move @ self.pose[keyframes]
        self.component[keyframes] = component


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
            self.links = self.links.at(upload(np.flatnonzero(wanted), self.links.mask.device))
            self.pairs = self.pairs[wanted]

    def of(self, keyframes: np.ndarray) -> np.ndarray:  # [E] bool
        """Return the edges that lead from these keyframes back to their references."""
        return np.isin(self.pairs.keyframes, keyframes)

    def renumber(self, kept: np.ndarray) -> None:
        """Follow `KeyframeGraph.keep_only`."""
        self.pairs = Pairs(np.searchsorted(kept, self.pairs.keyframes), np.searchsorted(kept, self.pairs.references))
