"""Writing a renderer's frames to a video file."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..alignment import Alignment
from ..errors import InputError, InputTypeError
from ..media.clip import Clip, PixelFormat
from ..media.options import Encoding
from ..media.sources import is_encoded_data, open_clip
from ..runtime.files import PathLike

_THUMBNAIL = (16, 16)  # frames are read at this size where only their times are wanted


def save(
    frames: Iterable[Tensor],  # each [1 or 3, H, W] uint8
    path: PathLike,
    *,
    source: Any = None,
    alignment: Alignment | None = None,
    codec: str = "h264",
    crf: float | None = None,
) -> None:
    """Write frames `(1 or 3, H, W)` of uint8 as a video, as the command does.

    Args:
        path: It ends in `.mp4`, `.m4v`, `.mov` or `.mkv`; for `"ffv1"`, in `.mkv`.
        source: What the frames were drawn from. A video gives its times, sound, pixel shape and colour tags.
        alignment: What they were drawn with. It gives their times, and the stretch of the sound to keep.
        codec: `"h264"`, `"hevc"` or the lossless `"ffv1"`.
        crf: The quality, from 0 (best) to 51. By default, 17 for H.264 and 19 for HEVC.
    """
    from ..media.conversion import from_rgb
    from ..media.encoding import write_video

    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"path must be a file's name, not {type(path).__name__}")
    encoding = Encoding(codec, crf)
    encoding.container(path)
    if not isinstance(frames, Iterable):
        raise InputTypeError(f"{path}: frames must be an iterable of tensors, not {type(frames).__name__}")
    if not isinstance(alignment, Alignment | None):
        raise InputTypeError(f"expected an Alignment, not {type(alignment).__name__}; see Alignment.load")
    if isinstance(source, str | os.PathLike) and os.path.realpath(source) == os.path.realpath(path):
        raise InputError(f"{path}: is the source itself; choose another name")
    # Frames in memory have no sound or tags, and so nothing to add to an alignment.
    is_file = isinstance(source, str | os.PathLike) or is_encoded_data(source)
    is_needed = is_file or (source is not None and alignment is None)
    clip = open_clip(source) if is_needed else None
    times = _times(path, clip, alignment)
    write_video(Path(path), from_rgb(_batches(frames, path), clip, encoding), times, clip, encoding)


def _times(path: PathLike, clip: Clip | None, alignment: Alignment | None) -> np.ndarray | None:
    if alignment is None:
        blocks = None if clip is None else clip.read(None, PixelFormat.GREY, _THUMBNAIL)
        return None if blocks is None else np.concatenate([block.times for block in blocks])
    times = alignment.times.numpy()
    if not len(times) or (np.diff(times) < 0).any():
        raise InputError(f"{path}: the alignment must hold at least one frame, in rising order")
    return times


def _batches(frames: Iterable[Tensor], path: PathLike) -> Iterator[Tensor]:  # each [1, C, H, W]
    shape = None
    for number, frame in enumerate(frames):
        if not isinstance(frame, Tensor):
            raise InputTypeError(f"{path}: frame {number} must be a tensor, not {type(frame).__name__}")
        if frame.dtype != torch.uint8 or frame.ndim != 3 or len(frame) not in (1, 3) or not frame.numel():
            found = f"{frame.dtype} of shape {tuple(frame.shape)}"
            raise InputError(f"{path}: frame {number} must be uint8 of shape (1 or 3, H, W), not {found}")
        shape = shape or tuple(frame.shape)
        if frame.shape != shape:
            raise InputError(f"{path}: frame {number} has shape {tuple(frame.shape)}, but the first has {shape}")
        yield frame[None]
