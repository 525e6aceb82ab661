"""Writing a TIFF stack with the axes, the type and the calibration of its source."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import tifffile
from torch import Tensor

from ..runtime.files import replacing
from .tiff import TiffStack

_IMAGEJ_TYPES = (np.uint8, np.uint16, np.float32)


def write_stack(path: Path, batches: Iterable[Tensor], frames: int, source: TiffStack) -> None:  # each [n, C, H, W]
    """`batches` hold every slice of every frame, in order."""
    planes = (plane for batch in batches for plane in _stored(batch.flatten(0, 1).cpu().numpy(), source.dtype))
    is_imagej = source.dtype in _IMAGEJ_TYPES
    # Past 4 GB, tifffile warns that it writes one directory, as ImageJ itself does.
    with replacing(path) as temporary, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*truncating ImageJ file")
        tifffile.imwrite(
            temporary,
            planes,
            shape=(frames, source.slices, source.channels, *source.size[::-1]),
            dtype=source.dtype,
            imagej=is_imagej,
            bigtiff=not is_imagej,
            photometric="minisblack",
            resolution=source.resolution,
            metadata={"axes": "TZCYX"} | source.calibration,
        )


def _stored(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype.kind in "iu":
        values = values.astype(np.float64).round().clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    return values.astype(dtype)
