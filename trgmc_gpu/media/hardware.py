"""A video file that NVDEC decodes. Its frames are converted, shrunk and turned upright on the device."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import av
import numpy as np
import torch
from av.codec.hwaccel import HWAccel
from av.video.reformatter import ColorRange
from torch import Tensor
from torch.nn.functional import avg_pool2d

from . import hardware_nv12 as nv12
from .clip import Block, HardwareError, Size, WrongFramesError, blamed_on_hardware, block_length, grouped, picked
from .decoding import decode
from .memory import to_grey
from .video import BT601, BT709, UNSPECIFIED, VideoFile

_CHECKED_FRAMES = 4  # the first keyframe, and some that are predicted from it
_SAMPLE_FRAMES = 80  # more than a decoder has surfaces, so that each is used again
_MAX_DIFFERENCE = 3.0  # grey levels; rounding and the chroma's filters leave about one
# PyAV opens AV1 with a library that has no hardware path. FFmpeg's own decoder has one, and no other.
_WITH_NVDEC = {"libdav1d": "av1", "libaom-av1": "av1"}


class DeviceFile(VideoFile):
    """Reading raises `HardwareError` at any fault, also at damage, which only the software path handles."""

    home: torch.device

    @classmethod
    def checked(cls, software: VideoFile, device: torch.device) -> DeviceFile:
        """The same file, if its first frames come out as they do in `software`."""
        if software.is_interlaced:
            raise HardwareError("interlaced video is decoded only in software")
        clip = cls.__new__(cls)
        clip.__dict__ = software.__dict__ | {"home": device}
        wanted = np.arange(_CHECKED_FRAMES)
        for own, expected in zip(clip.colour(wanted), software.colour(wanted), strict=False):
            is_alike = own.pixels.shape == expected.pixels.shape and np.array_equal(own.times, expected.times)
            if not is_alike or difference(own.pixels, expected.pixels) > _MAX_DIFFERENCE:
                raise WrongFramesError("NVDEC's frames differ from those of the software decoder")
        return clip

    def grey(self, size: Size, wanted: np.ndarray | None = None) -> Iterator[Block]:
        if wanted is None:
            self._warn_if_spherical()
        for luma, _, times in self._batches(wanted):
            as_bytes = luma.round_().clamp_(max=255).byte() if luma.is_floating_point() else luma
            yield Block(to_grey(as_bytes, size), times)

    def colour(self, wanted: np.ndarray | None = None) -> Iterator[Block]:
        tags = self.colour_tags
        if tags.matrix == UNSPECIFIED:
            tags = tags._replace(matrix=BT709 if self.guessed_hd else BT601)
        with blamed_on_hardware("NVDEC"):
            for luma, chroma, times in self._batches(wanted):
                yield Block(nv12.to_rgb(luma, chroma, tags), times)

    def planes(self, wanted: np.ndarray | None = None) -> Iterator[tuple[Tensor, Tensor]]:
        for luma, chroma, _ in self._batches(wanted):
            yield nv12.in_limited_range(luma, chroma) if self.colour_tags.range == ColorRange.JPEG else (luma, chroma)

    def _batches(self, wanted: np.ndarray | None) -> Iterator[tuple[Tensor, Tensor, np.ndarray]]:
        with blamed_on_hardware("NVDEC"):
            nv12.make_current(self.home)
            frames = decode(
                self.path,
                threads=1,
                fps=self._fps,
                landing=self._landing,
                stop_time=self.stop_time,
                report_damage=_give_up,
                hwaccel=_accelerator(self.home),
                decoder_name=_WITH_NVDEC.get(self.decoder_name),
            )
            for group in grouped(picked(frames, wanted, self.first_number), block_length(self.size)):
                luma, chroma = map(self._upright, nv12.planes_of([frame for frame, _ in group]))
                if (luma.shape[3], luma.shape[2]) != self.size:
                    raise HardwareError("the size of the frames changes")
                yield luma, chroma, np.array([time for _, time in group])

    def _upright(self, planes: Tensor) -> Tensor:  # [n, C, h, w]
        turn = self._orientation
        flipped = [axis for axis, is_flipped in ((2, turn.flip_y), (3, turn.flip_x)) if is_flipped]
        planes = planes.mT if turn.transpose else planes
        return (planes.flip(flipped) if flipped else planes).contiguous()


def check_decoder(encoder: str, pixel_format: str, device: torch.device) -> None:
    """Raise `HardwareError` unless NVDEC decodes all of a video from this encoder as the software does."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "check.mp4")
        with av.open(str(path), "w") as output:
            stream: Any = output.add_stream(encoder, rate=30)
            stream.width, stream.height, stream.pix_fmt = *nv12.WAVES_SIZE, pixel_format
            for image in nv12.moving_waves(_SAMPLE_FRAMES).permute(0, 2, 3, 1).contiguous().numpy():
                output.mux(stream.encode(av.VideoFrame.from_ndarray(image, "rgb24")))
            output.mux(stream.encode())
        clips = DeviceFile.checked(VideoFile(path), device), VideoFile(path)
        own, expected = (torch.cat([block.pixels for block in clip.colour()]) for clip in clips)
    if own.shape != expected.shape or difference(own, expected) > _MAX_DIFFERENCE:
        raise WrongFramesError("NVDEC's frames differ from those of the software decoder")


def difference(own: Tensor, expected: Tensor) -> float:  # [n, 3, H, W] uint8 each
    """In grey levels, between the means of small squares, since the two paths interpolate the chroma differently."""
    return float(avg_pool2d(own.cpu().float() - expected, 8, ceil_mode=True).abs().mean())


def _accelerator(device: torch.device) -> HWAccel:
    # PyAV's default asks for the primary context with flags of its own, which fails once torch has started CUDA.
    options: dict[str, object] = {"primary_ctx": "0", "current_ctx": "1"}
    return HWAccel("cuda", device.index, allow_software_fallback=False, options=options, is_hw_owned=True)


def _give_up(damage: str) -> None:
    raise HardwareError("NVDEC could not decode every frame")
