"""Feeding NVENC from device memory, and checking that it encodes what it is given."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from pathlib import Path

import av
import torch
from torch import Tensor

from . import hardware_nv12 as nv12
from .clip import WrongFramesError, blamed_on_hardware
from .codecs import Encoding
from .conversion import plane_tags
from .encoding import write_video
from .video import VideoFile

_CHECKED_FRAMES = 4
_MAX_DIFFERENCE = 3.0  # grey levels on average; the default quality loses under one on so smooth a picture


def device_frames(luma: Tensor, chroma: Tensor, source: VideoFile | None) -> Iterator[av.VideoFrame]:
    """As `output.frames.from_planes`, for one batch that stays where it is."""
    with blamed_on_hardware("NVENC"):
        nv12.make_current(luma.device)
        for frame in nv12.frames_of(luma, chroma):
            if source is not None:
                plane_tags(source, (frame.width, frame.height)).apply_to(frame)
            yield frame


def check_encoder(codec: str, device: torch.device) -> None:
    """Raise `HardwareError` unless some moving waves come back from the software decoder as they went in."""
    waves = nv12.moving_waves(_CHECKED_FRAMES)
    planes = waves[:, :1], waves[:, 1:, ::2, ::2]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "check.mp4")
        frames = device_frames(planes[0].to(device), planes[1].to(device), None)
        write_video(path, frames, None, encoding=Encoding(codec, on_gpu=True))
        with blamed_on_hardware("NVENC"):
            decoded = map(torch.cat, zip(*VideoFile(path).planes(), strict=True))
            differences = [(own.float() - given).abs().mean() for own, given in zip(decoded, planes, strict=True)]
    if max(map(float, differences)) > _MAX_DIFFERENCE:
        raise WrongFramesError("NVENC's test video differs from what it was given")
