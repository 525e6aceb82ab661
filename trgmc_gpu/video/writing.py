"""Writing H.264 that browsers and QuickTime play, with the source's timing, audio and colours."""

from __future__ import annotations

import warnings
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

from ..errors import FileAccessError, TrgmcWarning
from ..files import replacing
from ..lanes import codec_threads
from .clip import DEFAULT_FPS, Clip, Size
from .decoding import open_container
from .file import BT601, BT709, FAITHFUL, UNSPECIFIED, VideoFile, is_hd

ENCODER_OPTIONS = {"crf": "17", "preset": "veryfast"}
_TICK = Fraction(1, 90000)
_BT709_LIGHT = 1  # primaries and transfer


def write_image(path: Path, image: Tensor) -> None:  # [1, 3 or 4, H, W] uint8
    with replacing(path) as temporary:
        to_pillow(image).save(temporary, compress_level=3)


def to_pillow(image: Tensor) -> Image.Image:
    array = image.permute(1, 2, 0).cpu().numpy()
    return Image.fromarray(array[..., 0] if len(image) == 1 else array)


def from_rgb(batches: Iterable[Tensor], source: Clip | None) -> Iterator[av.VideoFrame]:  # each [n, 3, H, W] uint8
    """Frames in the matrix that a player would guess from their size, for the sake of those that ignore tags."""
    converter = VideoReformatter()
    for batch in batches:
        size: Size = batch.shape[-1], batch.shape[-2]
        images = batch.permute(0, 2, 3, 1).cpu().numpy()
        if size[0] % 2 or size[1] % 2:  # 4:2:0 needs even sides
            images = np.pad(images, ((0, 0), (0, size[1] % 2), (0, size[0] % 2), (0, 0)), "edge")
        # Players disagree on untagged HD. Left untagged, it looks as its source does in each of them.
        untagged = isinstance(source, VideoFile) and source.guessed_hd and size == source.size
        for image in images:
            frame = converter.reformat(
                av.VideoFrame.from_ndarray(np.ascontiguousarray(image), "rgb24"),
                format="yuv420p",
                dst_colorspace=Colorspace.ITU709 if is_hd(size) else Colorspace.ITU601,
                dst_color_range=ColorRange.MPEG,
                interpolation=FAITHFUL,
                threads=1,
            )
            frame.colorspace = UNSPECIFIED if untagged else BT709 if is_hd(size) else BT601
            frame.color_primaries = frame.color_trc = UNSPECIFIED if untagged else _BT709_LIGHT
            yield frame


def from_planes(batches: Iterable[tuple[Tensor, Tensor]], source: VideoFile) -> Iterator[av.VideoFrame]:
    """Frames from the luma and chroma of `VideoFile.planes`, tagged as the source is."""
    for luma, chroma in batches:
        for packed in torch.cat([luma.flatten(1), chroma.flatten(1)], 1).cpu().numpy():
            frame = av.VideoFrame.from_ndarray(packed.reshape(-1, luma.shape[-1]), "yuv420p")
            frame.colorspace, frame.color_range, frame.color_primaries, frame.color_trc = source.colour_tags
            yield frame


def write_video(path: Path, frames: Iterator[av.VideoFrame], times: np.ndarray, source: Clip | None = None) -> None:
    """Encode one frame for each of `times`, with the pixel shape and the audio of `source`."""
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
            audio = _Audio(stack, output, source) if isinstance(source, VideoFile) else None
            for tick, frame in zip(ticks[:-1].tolist(), chain([first], frames), strict=True):
                frame.pts, frame.time_base = tick, _TICK
                _mux(output, stream.encode(frame), ticks)
                if audio is not None:
                    audio.copy_until(tick * _TICK)
            _mux(output, stream.encode(), ticks)
            if audio is not None:
                audio.copy_until(int(ticks[-1]) * _TICK, last=True)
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


class _Audio:
    """The source's first audio stream on the video's clock: copied if it is AAC, else made so."""

    def __init__(self, stack: ExitStack, output: OutputContainer, source: VideoFile) -> None:
        self._output, self._source, self._now = output, source, -np.inf
        self._packets: Iterator[av.Packet] = iter(())
        container = stack.enter_context(open_container(source.path))
        stream = next((stream for stream in container.streams.audio if stream.codec_context and stream.rate), None)
        if stream is None:
            return
        if stream.codec_context.name == "aac" and stream.codec_context.extradata:
            self._packets = self._copied(container.demux(stream), output.add_stream_from_template(stream))
        else:
            rate = stream.rate if stream.rate in (16000, 22050, 32000, 44100) else 48000
            encoder = output.add_stream("aac", rate=rate, layout="mono" if stream.channels == 1 else "stereo")
            self._packets = self._encoded(container.decode(stream), encoder)

    def copy_until(self, time: Fraction, *, last: bool = False) -> None:
        try:
            while self._now < time and (packet := next(self._packets, None)) is not None:
                start = float((packet.pts or 0) * (packet.time_base or 0))
                if start > self._now and not (last and start > time):
                    self._output.mux(packet)
                self._now = max(self._now, start)
        except (av.InvalidDataError, av.EOFError, IndexError):
            warnings.warn(f"{self._source.name}: the audio is damaged, and ends early", TrgmcWarning, stacklevel=1)

    def _copied(self, packets: Iterator[av.Packet], stream: av.stream.Stream) -> Iterator[av.Packet]:
        for packet in packets:
            if packet.pts is not None and packet.time_base is not None:
                packet.pts = packet.dts = packet.pts - round(self._source.start / packet.time_base)
                packet.stream = stream
                yield packet

    def _encoded(self, frames: Iterator[av.AudioFrame], stream: av.AudioStream) -> Iterator[av.Packet]:
        resampler, position = av.AudioResampler("fltp", stream.layout, stream.rate), None
        for frame in frames:
            stated = round(((frame.time or 0) - self._source.start) * stream.rate)
            # Count samples, and go back to the timestamps only across a real gap.
            position = stated if position is None or stated - position > stream.rate / 20 else position
            frame.pts = None
            for piece in resampler.resample(frame):
                piece.pts, piece.time_base = position, Fraction(1, stream.rate)
                position += piece.samples
                yield from stream.encode(piece)
        yield from stream.encode()
