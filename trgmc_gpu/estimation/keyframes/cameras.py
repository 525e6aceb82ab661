"""Batches whose rows are seen through different cameras. They are worked through one camera at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ...geometry.camera import PINHOLE, Camera
from ...runtime.batching import joined, rows_of
from ...runtime.devices import upload
from ..congealing.fitting import refit
from ..features.raster import Raster

_Result = TypeVar("_Result")


class Rows(NamedTuple):
    """Some rows of a batch, as an index for either side."""

    on_host: np.ndarray | slice
    on_device: Tensor | slice


def pinholes(count: int) -> np.ndarray:  # [count] of `Camera`
    return np.full(count, PINHOLE, object)


def by_camera(cameras: np.ndarray) -> list[tuple[Camera, np.ndarray]]:  # [B]
    """Each camera that occurs, and the rows that have it."""
    return [(camera, np.flatnonzero(cameras == camera)) for camera in dict.fromkeys(cameras)]


def through_each(cameras: np.ndarray, work: Callable[[Camera, Rows], _Result], device: torch.device) -> _Result:  # [B]
    """`work` gives tensors, or tuples of them, with an entry per row. They are put back in the batch's order."""
    if len(set(cameras)) == 1:
        return work(cameras[0], Rows(slice(None), slice(None)))
    groups = by_camera(cameras)
    results = [work(camera, Rows(rows, upload(rows, device))) for camera, rows in groups]
    in_order = np.argsort(np.concatenate([rows for _, rows in groups]))
    return rows_of(joined(results), upload(in_order, device))


def refit_each(homographies: Tensor, old: np.ndarray, new: np.ndarray, raster: Raster) -> Tensor:  # [B, ..., 3, 3]
    """`refit`, with an `old` and a `new` camera `[B]` for each row."""
    changed = np.flatnonzero(old != new)
    if not len(changed):
        return homographies
    homographies = homographies.clone()
    for before, after in dict.fromkeys(zip(old[changed], new[changed], strict=True)):
        rows = np.flatnonzero((old == before) & (new == after))
        some = homographies[rows]
        homographies[rows] = refit(some.reshape(-1, 3, 3).double(), before, after, raster).view(some.shape).to(some)
    return homographies
