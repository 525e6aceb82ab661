"""Writing H.264 that browsers and QuickTime play, with the source's timing, audio and colours."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from fractions import Fraction
from itertools import chain
from pathlib import Path

import av
import numpy as np
import torch
from av.container import OutputContainer
from av.video.reformatter import ColorRange, Colorspace, VideoReformatter
from PIL import Image
from torch import Tensor

from ...errors import FileAccessError
from ...runtime.files import replacing
from ...runtime.lanes import codec_threads
from ..clip import DEFAULT_FPS, Clip, Size
from ..file import BT601, BT709, FAITHFUL, UNSPECIFIED, VideoFile, is_hd
from ..levels import HLG, PQ
from .audio import carry_over

ENCODER_OPTIONS = {"crf": "17", "preset": "veryfast"}
_TICK = Fraction(1, 90000)
_BT709_LIGHT = 1  # primaries and transfer
_RESERVED = (0, 3)  # primaries and transfers that have no meaning
# The matrices that swscale can encode in, by their numbers in ITU-T H.273.
_MATRICES = {
    BT709: Colorspace.ITU709,
    4: Colorspace.FCC,
    5: Colorspace.ITU601,
    BT601: Colorspace.ITU601,
    7: Colorspace.SMPTE240M,
    9: Colorspace.BT2020,
}


def write_image(path: Path, image: Tensor) -> None:  # [1, 3 or 4, H, W] uint8
    with replacing(path) as temporary:
        to_pillow(image).save(temporary, compress_level=3)


def to_pillow(image: Tensor) -> Image.Image:
    array = image.permute(1, 2, 0).cpu().numpy()
    return Image.fromarray(array[..., 0] if len(image) == 1 else array)


def from_rgb(batches: Iterable[Tensor], source: Clip | None) -> Iterator[av.VideoFrame]:  # each [n, 3, H, W] uint8
    """Frames in limited range, with the source's colour tags where it has any."""
    converter = VideoReformatter()
    for batch in batches:
        size: Size = batch.shape[-1], batch.shape[-2]
        images = batch.permute(0, 2, 3, 1).cpu().numpy()
        if size[0] % 2 or size[1] % 2:  # 4:2:0 needs even sides
            images = np.pad(images, ((0, 0), (0, size[1] % 2), (0, size[0] % 2), (0, 0)), "edge")
        matrix, primaries, transfer = _colour_tags(source, size)
        # Players disagree on untagged HD. Left untagged, it looks as its source does in each of them.
        untagged = isinstance(source, VideoFile) and source.guessed_hd and size == source.size
        for image in images:
            frame = converter.reformat(
                av.VideoFrame.from_ndarray(np.ascontiguousarray(image), "rgb24"),
                format="yuv420p",
                dst_colorspace=_MATRICES[matrix],
                dst_color_range=ColorRange.MPEG,
                interpolation=FAITHFUL,
                threads=1,
            )
            frame.colorspace = UNSPECIFIED if untagged else matrix
            frame.color_primaries, frame.color_trc = primaries, transfer
            yield frame


def _colour_tags(source: Clip | None, size: Size) -> tuple[int, int, int]:
    """The matrix, primaries and transfer for RGB that was read from `source`."""
    guess = BT709 if is_hd(size) else BT601  # as players that ignore tags guess
    if not isinstance(source, VideoFile):
        return guess, _BT709_LIGHT, _BT709_LIGHT
    matrix, _, primaries, transfer = source.colour_tags
    if transfer in (PQ, HLG):  # tone-mapped on reading
        return guess, _BT709_LIGHT, _BT709_LIGHT
    return (
        matrix if matrix in _MATRICES else guess,
        UNSPECIFIED if primaries in _RESERVED else primaries,
        UNSPECIFIED if transfer in _RESERVED else transfer,
    )


def from_planes(batches: Iterable[tuple[Tensor, Tensor]], source: VideoFile) -> Iterator[av.VideoFrame]:
    """Frames from the luma and chroma of `VideoFile.planes`, tagged as the source is."""
    for luma, chroma in batches:
        for packed in torch.cat([luma.flatten(1), chroma.flatten(1)], 1).cpu().numpy():
            frame = av.VideoFrame.from_ndarray(packed.reshape(-1, luma.shape[-1]), "yuv420p")
            frame.colorspace, frame.color_range, frame.color_primaries, frame.color_trc = source.colour_tags
            yield frame


def write_video(path: Path, frames: Iterator[av.VideoFrame], times: np.ndarray, source: Clip | None = None) -> None:
    """Encode one frame for each of `times`, with the pixel shape, the audio and the tags of `source`."""
    period = float(np.median(np.diff(times))) if len(times) > 1 else 1 / DEFAULT_FPS
    steps = np.arange(len(times) + 1)
    # Two frames may not share a tick.
    ticks = np.maximum.accumulate(np.round(np.r_[times, times[-1] + period] / float(_TICK)).astype(int) - steps) + steps
    first = next(frames)
    with replacing(path) as temporary, ExitStack() as stack:
        try:
            output = stack.enter_context(av.open(f"file:{temporary}", "w", "mp4", options={"movflags": "+faststart"}))
            rate = Fraction(1 / max(period, 1e-3)).limit_denominator(1001)
            stream = output.add_stream("libx264", rate=rate, options=dict(ENCODER_OPTIONS), time_base=_TICK)
            _describe(stream, first, source)
            tracks = carry_over(stack, output, source) if isinstance(source, VideoFile) else []
            for tick, frame in zip(ticks[:-1].tolist(), chain([first], frames), strict=True):
                frame.pts, frame.time_base = tick, _TICK
                _mux(output, stream.encode(frame), ticks)
                for track in tracks:
                    track.copy_until(tick * _TICK)
            _mux(output, stream.encode(), ticks)
            for track in tracks:
                track.copy_until(int(ticks[-1]) * _TICK, last=True)
        except av.FFmpegError as error:
            if isinstance(error, OSError):
                raise
            raise FileAccessError(f"{path}: cannot be encoded: {error.strerror}") from None


def _describe(stream: av.VideoStream, frame: av.VideoFrame, source: Clip | None) -> None:
    codec = stream.codec_context
    codec.width, codec.height, codec.pix_fmt = frame.width, frame.height, "yuv420p"
    codec.thread_count, codec.thread_type = codec_threads(), "FRAME"
    codec.sample_aspect_ratio = Fraction(1) if source is None else source.pixel_aspect
    for tag in ("colorspace", "color_range", "color_primaries", "color_trc"):
        setattr(codec, tag, getattr(frame, tag))
    codec.max_b_frames = 0  # with them, MP4 misstates the length of video whose frame rate varies


def _mux(output: OutputContainer, packets: list[av.Packet], ticks: np.ndarray) -> None:
    for packet in packets:
        packet.duration = int(ticks[np.searchsorted(ticks, packet.pts or 0, "right")]) - (packet.pts or 0)
        output.mux(packet)
