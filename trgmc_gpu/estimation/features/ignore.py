"""The pixels that the caller wants left out, as masks at the size of the work."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_max_pool2d, max_pool2d

from ...errors import InputError
from ...media.memory import as_tensor
from ...runtime.devices import upload
from .raster import Scaling

_MAX_BOX_COLUMNS = 10  # a wider table is a mask of the wrong size, and is refused as one


class FrameBoxes(dict[int, np.ndarray]):
    """Boxes by frame number, for callers who do not know the clip's length."""

    mask: np.ndarray | None = None  # [H, W], left out of every frame as well


class Ignored:
    """One mask, a mask per frame, or boxes per frame."""

    first_number = 0  # the entry for the first frame that is aligned

    def __init__(self, ignore: Any, scaling: Scaling, name: str, argument: str = "ignore") -> None:
        """Check the regions. `name` is the clip's, and `argument` is what the caller knows `ignore` as."""
        self._scaling, self._name = scaling, f"{name}: {argument}"
        self._constant: Tensor | None = None
        self._per_frame: Any = ignore
        if isinstance(ignore, str | bytes) or not hasattr(ignore, "__len__") or getattr(ignore, "ndim", 1) == 0:
            raise InputError(f"{argument} must be a boolean mask or boxes for each frame, not {type(ignore).__name__}")
        if getattr(ignore, "ndim", None) == 2:
            self._constant, self._per_frame = self._shrunk(as_tensor(ignore)[None]), None
        elif isinstance(ignore, FrameBoxes) and ignore.mask is not None:
            self._constant = self._shrunk(as_tensor(ignore.mask)[None])

    def masks(self, start: int, count: int, device: torch.device) -> Tensor:  # [count, h, w] bool
        return self.masks_of(self.first_number + np.arange(start, start + count), device)

    def masks_of(self, numbers: np.ndarray, device: torch.device) -> Tensor:  # [n] rising -> [n, h, w] bool
        if self._per_frame is None and self._constant is not None:
            return upload(self._constant, device).expand(len(numbers), -1, -1)
        if isinstance(self._per_frame, FrameBoxes):
            boxed = self._boxed(list(map(self._per_frame.get, numbers.tolist())), device)
            return boxed if self._constant is None else boxed | upload(self._constant, device)
        if numbers[-1] >= len(self._per_frame):
            hint = "; it counts from the source's first frame, not from start" if self.first_number else ""
            raise InputError(f"{self._name} covers {len(self._per_frame)} frames, but the clip has more{hint}")
        entries = list(map(self._per_frame.__getitem__, numbers.tolist()))
        if not is_mask(entries[0], self._scaling.size):
            return self._boxed(entries, device)
        return self._shrunk(upload(torch.stack([*map(as_tensor, entries)]), device))

    def check_length(self, frames: int) -> None:
        if not isinstance(self._per_frame, FrameBoxes | None) and len(self._per_frame) != frames:
            raise InputError(f"{self._name} covers {len(self._per_frame)} frames, but the clip has {frames}")

    def _shrunk(self, masks: Tensor) -> Tensor:  # [n, H, W] -> [n, h, w]
        (width, height), resized = self._scaling.size, self._scaling.resized
        if masks.shape[1:] != (height, width):
            raise InputError(
                f"{self._name} has shape {tuple(masks.shape[1:])} for frames of shape {(height, width)}; "
                "give a boolean (H, W) or (T, H, W), or one (N, 4) array of boxes for each frame"
            )
        masks = masks != 0
        if resized != (width, height):
            reach = self._reach()
            pooled = adaptive_max_pool2d(masks[:, None].float(), (resized[1], resized[0]))
            masks = max_pool2d(pooled, 2 * reach + 1, 1, reach)[:, 0] > 0
        return masks

    def _reach(self) -> int:
        """Return how far resizing smears a pixel."""
        size, resized = self._scaling.size, self._scaling.resized
        return 0 if size == resized else math.ceil(max(resized[0] / size[0], resized[1] / size[1]))

    def _boxed(self, entries: Sequence[Any], device: torch.device) -> Tensor:  # [n, h, w]
        """Draw the boxes. Between two of their upper and lower edges all rows are alike, so one row is drawn."""
        resized, margin = np.array(self._scaling.resized), self._reach() + 0.5
        corners = (padded_boxes(entries).reshape(len(entries), -1, 2, 2) + 0.5) * (resized / self._scaling.size)
        low, high = corners.min(2)[..., None] - margin, corners.max(2)[..., None] + margin
        x, y = np.arange(0.5, resized[0]), np.arange(0.5, resized[1])
        columns, rows = (x >= low[:, :, 0]) & (x <= high[:, :, 0]), (y >= low[:, :, 1]) & (y <= high[:, :, 1])
        starts_band = np.ones((len(entries), len(y)), bool)
        starts_band[:, 1:] = (rows[..., 1:] != rows[..., :-1]).any(1)
        frame, row = starts_band.nonzero()
        bands = (rows[frame, :, row, None] & columns[frame]).any(1)
        band_of_row = upload(starts_band.cumsum() - 1, device)
        return upload(bands, device).index_select(0, band_of_row).view(len(entries), len(y), len(x))


def padded_boxes(entries: Sequence[Any]) -> np.ndarray:  # B of [K, 4] -> [B, K, 4] with NaN as padding, and K above 0
    lists = [as_boxes(entry) for entry in entries]
    if len(lists) == 1 and len(lists[0]):
        return lists[0][None]
    counts = np.array([len(boxes) for boxes in lists])
    padded = np.full((len(lists), max(1, counts.max()), 4), np.nan)
    padded[np.arange(padded.shape[1]) < counts[:, None]] = np.concatenate(lists)
    return padded


def is_mask(entry: Any, size: tuple[int, int]) -> bool:
    shape = tuple(getattr(entry, "shape", ()))
    return len(shape) == 2 and (entry.dtype in (bool, torch.bool) or shape == size[::-1] or shape[1] > _MAX_BOX_COLUMNS)


def as_boxes(entry: Any) -> np.ndarray:  # [N, 4]
    try:
        boxes = np.zeros(0) if entry is None else entry
        boxes = np.asarray(boxes.detach().cpu().double() if isinstance(boxes, Tensor) else boxes, np.float64)
    except (TypeError, ValueError):
        raise InputError("to ignore or remove, each frame's boxes must be numbers of shape (N, 4)") from None
    if boxes.size and (boxes.ndim != 2 or boxes.shape[1] != 4):
        raise InputError(f"to ignore or remove, each frame's boxes must have shape (N, 4), not {boxes.shape}")
    return boxes.reshape(-1, 4)
