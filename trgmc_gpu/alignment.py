"""The result of aligning a clip."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, SupportsIndex

import numpy as np
import torch
from torch import Tensor

from . import storage
from .camera import PINHOLE, Camera
from .errors import FrameIndexError, InputError, InputTypeError
from .geometry import invert, map_boxes, normalise
from .runtime.files import PathLike

PER_FRAME = {
    "homographies": torch.float64,
    "segments": torch.int64,
    "frames": torch.int64,
    "measured": torch.bool,
    "errors": torch.float64,
    "times": torch.float64,
}


@dataclass(frozen=True, eq=False)
class Evidence:
    """What pictures need of the keyframes. Frames are numbered as in the source, so a slice keeps all of it."""

    keyframes: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))  # [K] ascending
    point_counts: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))  # [K]
    points: np.ndarray = field(default_factory=lambda: np.zeros((0, 3), np.float16))  # [N, 3] x, y, sigma, in order
    link_frames: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), np.int64))  # [S, 2]
    link_points: np.ndarray = field(default_factory=lambda: np.zeros((0, 2, 2), np.float32))  # [S, 2, 2] x, y in each
    notes: dict[str, Any] = field(default_factory=dict)  # the settings, and the detector that was used


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Alignment:
    """A homography for each of T frames. All tensors are on the CPU; `docs/api.md` has the conventions.

    Methods take a frame by its *row* here, which in a slice differs from its number in `frames`.
    """

    homographies: Tensor  # [T, 3, 3] float64, frame pixel to the common coordinates of its segment
    segments: Tensor  # [T] int64
    frames: Tensor  # [T] int64, which frames of the source these are
    measured: Tensor  # [T] bool, False where the matrix is interpolated
    errors: Tensor  # [T] float64, typical link residual in pixels; NaN where not measured
    times: Tensor  # [T] float64 seconds
    size: tuple[int, int]  # width, height
    _evidence: Evidence = field(default_factory=Evidence)
    _camera: Camera = PINHOLE

    def __post_init__(self) -> None:
        for name in PER_FRAME:
            shape = tuple(getattr(self, name).shape)
            wanted = (*self.frames.shape[:1], 3, 3) if name == "homographies" else tuple(self.frames.shape[:1])
            if shape != wanted or not shape:
                raise InputError(f"{name} has shape {shape}, where frames calls for {wanted}")

    def __len__(self) -> int:
        return len(self.frames)

    def __repr__(self) -> str:
        return (
            f"Alignment({len(self)} frames of {self.size[0]}x{self.size[1]}, "
            f"segments={len(self.segments.unique())}, measured={int(self.measured.sum())})"
        )

    def __getitem__(self, indices: int | slice | Sequence[int] | Tensor | np.ndarray) -> Alignment:
        """The alignment of some frames. One index gives an alignment of one frame."""
        if isinstance(indices, Tensor):
            indices = indices.cpu().numpy()
        elif not isinstance(indices, slice):
            indices = np.asarray(indices) if np.size(indices) else np.zeros(0, int)
        try:
            rows = torch.from_numpy(np.arange(len(self))[indices].reshape(-1).copy())
        except (IndexError, TypeError, ValueError) as error:
            raise FrameIndexError(f"cannot take these from an alignment of {len(self)} frames: {error}") from None
        taken: dict[str, Any] = {name: getattr(self, name)[rows] for name in PER_FRAME}
        return replace(self, **taken)

    def between(self, i: SupportsIndex, j: SupportsIndex) -> Tensor:
        """`(3, 3)` float64, the plain homography from the pixels of row `i` to those of row `j`."""
        first, second = self._row(i), self._row(j)
        if self.segments[first] != self.segments[second]:
            raise InputError(f"frames {first} and {second} lie in different segments, which share no coordinates")
        return normalise(invert(self.homographies[second]) @ self.homographies[first])

    def to_common(self, points: Any, frames: Any) -> Tensor:
        """Points `(..., 2)` of a frame, or of one frame each, in the common coordinates of its segment, as float64."""
        return _mapped(self._camera.to_common, self._at(frames), points, 2)

    def from_common(self, points: Any, frames: Any) -> Tensor:
        """The inverse of `to_common`: `(..., 2)` in the pixels of those frames."""
        return _mapped(self._camera.from_common, self._at(frames), points, 2)

    def boxes_to_common(self, boxes: Any, frames: Any) -> Tensor:
        """For boxes `(..., 4)` as `x1, y1, x2, y2`: the upright box around each one's mapped corners, as float64."""
        return _mapped(self._camera.to_common, self._at(frames), boxes, 4)

    def boxes_from_common(self, boxes: Any, frames: Any) -> Tensor:
        """The same the other way: `(..., 4)` in the pixels of those frames."""
        return _mapped(self._camera.from_common, self._at(frames), boxes, 4)

    def save(self, path: PathLike) -> None:
        """Write a `.npz` file under exactly this name."""
        storage.save(vars(self) | vars(self._evidence), path)

    @classmethod
    def load(cls, path: PathLike) -> Alignment:
        """Read a file that `save` or the command wrote."""
        values = storage.load(path)
        width, height = values.pop("size").tolist()
        tensors: dict[str, Any] = {name: torch.from_numpy(values.pop(name)) for name in PER_FRAME}
        try:
            return Alignment(**tensors, size=(width, height), _evidence=Evidence(**values))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def _at(self, frames: Any) -> Tensor:  # [..., 3, 3]
        return self[frames].homographies.reshape(*np.shape(frames), 3, 3)

    def _row(self, index: SupportsIndex) -> int:
        try:
            row = operator.index(index)
        except TypeError:
            raise InputTypeError(f"a frame is given by a whole number, not {index!r}") from None
        if not -len(self) <= row < len(self):
            raise FrameIndexError(f"no frame {row} in an alignment of {len(self)} frames")
        return row


def _mapped(mapping: Callable[[Tensor, Tensor], Tensor], poses: Tensor, values: Any, width: int) -> Tensor:
    """Map points or boxes, by their `width`; the leading axes of `poses` pair with theirs."""
    values = values.detach().cpu().double() if isinstance(values, Tensor) else torch.from_numpy(np.array(values, float))
    values = values.view(0, width) if values.shape == (0,) else values
    leading = poses.shape[:-2]
    if values.shape[-1:] != (width,) or values.shape[:-1][: len(leading)] != leading:
        raise InputError(f"expected shape {(*leading, ..., width)}, not {tuple(values.shape)}")
    poses = poses.reshape(*leading, *[1] * (values.ndim - 1 - len(leading)), 3, 3)
    if width == 4:
        return map_boxes(partial(mapping, poses), values)
    return mapping(poses, values[..., None, :])[..., 0, :]
