"""Writing video with the source's timing, audio and colours."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from av.container import OutputContainer

from ..errors import FileAccessError, InputError, TrgmcWarning
from ..runtime.files import replacing
from ..runtime.queues import write_behind
from ..runtime.threads import codec_threads
from .carrying import Carrier
from .clip import DEFAULT_FPS, HLG, PQ, Clip, blamed_on_hardware
from .options import DEFAULT_CRF, H264, Encoding
from .video import ColourTags, VideoFile

_ENCODERS = {"h264": "libx264", "hevc": "libx265", "ffv1": "ffv1"}
_GPU_ENCODERS = {"h264": "h264_nvenc", "hevc": "hevc_nvenc"}
_TICK = Fraction(1, 90000)  # seconds; MPEG's clock
_MIN_HEVC_SIDE = 16  # pixels; x265 refuses less


def encoder_options(encoding: Encoding = H264, *, is_still: bool = False) -> dict[str, str]:
    if encoding.is_lossless:
        return {}
    crf = DEFAULT_CRF[encoding.codec] if encoding.crf is None else float(encoding.crf)
    if encoding.on_gpu:  # a constant quality with no limit on the bit rate; NVENC takes 0 for "choose one"
        return {"rc": "vbr", "cq": f"{max(crf, 1):g}", "b": "0", "preset": "p5"}
    options = {"crf": f"{crf:g}", "preset": "veryfast"}
    if encoding.codec == "h264" and is_still:
        # With a constant quantiser, the encoder need not first study each frame of a canvas that mostly repeats.
        options["x264-params"] = f"qp={round(crf)}:me=dia:subme=1:partitions=none:weightp=0:scenecut=0"
    if encoding.codec == "hevc":  # x265 would print its settings, and take every core
        options["x265-params"] = f"log-level=none:pools={codec_threads()}"
    return options


class _Schedule:
    """When each frame is shown, in ticks from the first. Without times, any number of frames at the default rate."""

    def __init__(self, times: np.ndarray | None) -> None:
        self.period = float(np.median(np.diff(times))) if times is not None and len(times) > 1 else 1 / DEFAULT_FPS
        self.span = (0.0, math.inf) if times is None else (times[0], times[-1] + self.period)  # seconds into the source
        self.length = None if times is None else len(times)
        self._ticks = None if times is None else _distinct_ticks(np.r_[times, self.span[1]] - times[0])

    def start(self, number: int) -> int:
        """That of the frame after the last is the video's end."""
        return round(number * self.period / _TICK) if self._ticks is None else int(self._ticks[number])

    def duration(self, start: int) -> int:
        if self._ticks is None:
            return self.start(1)
        return int(self._ticks[np.searchsorted(self._ticks, start, "right")]) - start


def write_video(
    path: Path,
    frames: Iterator[av.VideoFrame],
    times: np.ndarray | None,  # [T] seconds into the source
    source: Clip | None = None,
    encoding: Encoding = H264,
) -> None:
    """Encode one frame for each of `times`, with the pixel shape, the tags and that stretch of audio of `source`."""
    with video_writer(path, times, source, encoding) as add:
        for frame in frames:
            add([frame], frame.width * frame.height)


@contextmanager
def video_writer(
    path: Path, times: np.ndarray | None, source: Clip | None, encoding: Encoding, *, is_still: bool = False
) -> Iterator[Callable[[Iterable[av.VideoFrame], int], None]]:
    """Give a function that takes a batch of frames and its number of pixels, and encodes them in another thread.

    Where the scene `is_still`, the encoder searches less for motion.
    """
    container = encoding.container(path)
    options = {} if container == "matroska" else {"movflags": "+faststart"}
    with replacing(path) as temporary, ExitStack() as stack:
        try:
            output = stack.enter_context(av.open(f"file:{temporary}", "w", container, options=options))
            encoder = _Encoder(stack, output, path, _Schedule(times), source, encoding, is_still)
            with write_behind(encoder.add) as put:
                yield put
            encoder.finish()
        except av.FFmpegError as error:
            if isinstance(error, OSError):
                raise
            raise FileAccessError(f"{path}: cannot be encoded: {error.strerror}") from None
    if encoder.carrier:
        encoder.carrier.warn_of_losses(path)


@dataclass
class _Encoder:
    stack: ExitStack  # closes what it opens
    output: OutputContainer
    path: Path
    schedule: _Schedule
    source: Clip | None
    encoding: Encoding
    is_still: bool
    carrier: Carrier | None = None
    count: int = 0  # of the frames so far

    def add(self, frames: Iterable[av.VideoFrame]) -> None:
        for frame in frames:
            if self.count == self.schedule.length:
                raise self._wrong_length("more")
            if not self.output.streams:
                self._start(frame)
            frame.pts, frame.time_base = self.schedule.start(self.count), _TICK
            self._encode(frame)
            self.count += 1

    def finish(self) -> None:
        if not self.count:
            raise InputError(f"{self.path}: there are no frames to write")
        if self.schedule.length not in (None, self.count):
            raise self._wrong_length(self.count)
        self._encode(None)

    def _start(self, first: av.VideoFrame) -> None:
        source, encoding = self.source, self.encoding
        if encoding.codec == "hevc" and min(first.width, first.height) < _MIN_HEVC_SIDE:
            size = f"{first.width}x{first.height}"
            raise InputError(f"{self.path}: hevc needs {_MIN_HEVC_SIDE} pixels a side, not {size}")
        if encoding.is_lossless and source is not None and source.pixel_aspect != 1:  # PyAV cannot set Matroska's tag
            cause = (
                f"its pixel shape of {source.pixel_aspect} cannot be stored with ffv1, so players show square pixels"
            )
            warnings.warn(f"{source.name}: {cause}", TrgmcWarning, stacklevel=1)
        with self._engine():
            options = encoder_options(encoding, is_still=self.is_still)
            stream = _add_video(self.output, encoding, options, self.schedule.period)
        _describe(stream, first, source)
        if isinstance(source, VideoFile):
            is_hdr = first.color_trc in (PQ, HLG)
            self.carrier = Carrier(self.stack, self.output, source, *self.schedule.span, is_hdr=is_hdr)

    def _encode(self, frame: av.VideoFrame | None) -> None:
        """Encode a frame, or with None those that are left, and carry the other tracks over up to there."""
        with self._engine():
            packets = self.output.streams.video[0].encode(frame)
        for packet in packets:
            packet.duration = self.schedule.duration(packet.pts or 0)
            self.output.mux(packet)
        if self.carrier:
            self.carrier.copy_until(self.schedule.start(self.count) * _TICK, last=frame is None)

    def _engine(self) -> AbstractContextManager[None]:
        return blamed_on_hardware("NVENC") if self.encoding.on_gpu else nullcontext()

    def _wrong_length(self, came: object) -> InputError:
        cause = f"there are times for {self.schedule.length} frames, but {came} came"
        return InputError(f"{self.path}: {cause}; is this their alignment?")


def _add_video(output: OutputContainer, encoding: Encoding, options: dict[str, str], period: float) -> av.VideoStream:
    encoders = _GPU_ENCODERS if encoding.on_gpu else _ENCODERS
    rate = Fraction(1 / max(period, 1e-3)).limit_denominator(1001)
    stream = output.add_stream(encoders[encoding.codec], rate=rate, options=options, time_base=_TICK)
    assert isinstance(stream, av.VideoStream)
    if encoding.codec == "hevc" and output.format.name != "matroska":
        stream.codec_context.codec_tag = "hvc1"  # Apple's players refuse FFmpeg's default, hev1
    return stream


def _distinct_ticks(times: np.ndarray) -> np.ndarray:  # [T] seconds -> [T]
    """The nearest ticks, moved later where two frames would share one."""
    nearest = np.round(times / float(_TICK)).astype(int)
    steps = np.arange(len(times))
    return np.maximum.accumulate(nearest - steps) + steps


def _describe(stream: av.VideoStream, frame: av.VideoFrame, source: Clip | None) -> None:
    codec = stream.codec_context
    codec.width, codec.height, codec.pix_fmt = frame.width, frame.height, frame.format.name
    codec.thread_count, codec.thread_type = codec_threads(), "FRAME"
    codec.sample_aspect_ratio = Fraction(1) if source is None else source.pixel_aspect
    ColourTags.of(frame).apply_to(codec)
    codec.max_b_frames = 0  # with them, MP4 misstates the length of video whose frame rate varies
