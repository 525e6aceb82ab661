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
from ..file import BT601, BT709, FAITHFUL, UNSPECIFIED, ColourTags, VideoFile, is_hd
from ..levels import HLG, PQ
from .audio import carry_over

ENCODER_OPTIONS = {"crf": "17", "preset": "veryfast"}
_TICK = Fraction(1, 90000)  # seconds; MPEG's clock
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
        tags = _colour_tags(source, size)
        # Players disagree on untagged HD. Left untagged, it looks as its source does in each of them.
        untagged = isinstance(source, VideoFile) and source.guessed_hd and size == source.size
        for image in images:
            frame = converter.reformat(
                av.VideoFrame.from_ndarray(np.ascontiguousarray(image), "rgb24"),
                format="yuv420p",
                dst_colorspace=_MATRICES[tags.matrix],
                dst_color_range=ColorRange.MPEG,
                interpolation=FAITHFUL,
                threads=1,
            )
            frame.colorspace = UNSPECIFIED if untagged else tags.matrix
            frame.color_primaries = tags.primaries
            frame.color_trc = tags.transfer
            yield frame


def _colour_tags(source: Clip | None, size: Size) -> ColourTags:
    """The tags to encode RGB with that was read from `source`."""
    guess = BT709 if is_hd(size) else BT601  # as players that ignore tags guess
    standard = ColourTags(guess, ColorRange.MPEG, _BT709_LIGHT, _BT709_LIGHT)
    if not isinstance(source, VideoFile):
        return standard
    tags = source.colour_tags
    if tags.transfer in (PQ, HLG):  # tone-mapped on reading
        return standard
    return ColourTags(
        matrix=tags.matrix if tags.matrix in _MATRICES else guess,
        range=ColorRange.MPEG,
        primaries=UNSPECIFIED if tags.primaries in _RESERVED else tags.primaries,
        transfer=UNSPECIFIED if tags.transfer in _RESERVED else tags.transfer,
    )


def from_planes(batches: Iterable[tuple[Tensor, Tensor]], source: VideoFile) -> Iterator[av.VideoFrame]:
    """Frames from the luma and chroma of `VideoFile.planes`, tagged as the source is."""
    for luma, chroma in batches:
        for packed in torch.cat([luma.flatten(1), chroma.flatten(1)], 1).cpu().numpy():
            frame = av.VideoFrame.from_ndarray(packed.reshape(-1, luma.shape[-1]), "yuv420p")
            source.colour_tags.apply_to(frame)
            yield frame


def write_video(path: Path, frames: Iterator[av.VideoFrame], times: np.ndarray, source: Clip | None = None) -> None:
    """Encode one frame for each of `times`, with the pixel shape, the audio and the tags of `source`."""
    period = float(np.median(np.diff(times))) if len(times) > 1 else 1 / DEFAULT_FPS
    ticks = _distinct_ticks(np.r_[times, times[-1] + period])  # the last is the video's end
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


def _distinct_ticks(times: np.ndarray) -> np.ndarray:  # [T] seconds -> [T]
    """The nearest ticks, moved later where two frames would share one."""
    nearest = np.round(times / float(_TICK)).astype(int)
    steps = np.arange(len(times))
    return np.maximum.accumulate(nearest - steps) + steps


def _describe(stream: av.VideoStream, frame: av.VideoFrame, source: Clip | None) -> None:
    codec = stream.codec_context
    codec.width, codec.height, codec.pix_fmt = frame.width, frame.height, "yuv420p"
    codec.thread_count, codec.thread_type = codec_threads(), "FRAME"
    codec.sample_aspect_ratio = Fraction(1) if source is None else source.pixel_aspect
    ColourTags.of(frame).apply_to(codec)
    codec.max_b_frames = 0  # with them, MP4 misstates the length of video whose frame rate varies


def _mux(output: OutputContainer, packets: list[av.Packet], ticks: np.ndarray) -> None:
    for packet in packets:
        start = packet.pts or 0
        end = int(ticks[np.searchsorted(ticks, start, "right")])
        packet.duration = end - start
        output.mux(packet)
