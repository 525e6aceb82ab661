"""Opening a video file and decoding what can be decoded."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import av
from av.container import InputContainer
from av.stream import Disposition

from ..errors import InputError, TrgmcWarning, unreadable
from ..lanes import codec_threads
from .clip import DEFAULT_FPS, MAX_PIXELS, check_size

# FFmpeg shows text as video, and follows playlists to other files.
_NOT_VIDEO = {"tty", "bin", "xbin", "adf", "idf", "concat", "hls", "dash"}
_MAX_PLAUSIBLE_FPS = 480


def open_container(path: Path) -> InputContainer:
    try:
        with open(path, "rb") as file:
            empty = not file.read(1)
    except OSError as error:
        raise unreadable(path, error) from None
    if empty:
        raise InputError(f"{path}: the file is empty")
    try:
        # The prefix and the options keep FFmpeg from reading a name as a protocol or a pattern.
        container = av.open(
            f"file:{os.path.abspath(path)}",
            container_options={"protocol_whitelist": "file", "pattern_type": "none"},
            options={"max_pixels": str(2 * MAX_PIXELS)},
            metadata_errors="replace",
        )
    except av.FFmpegError as error:
        raise InputError(f"{path}: not a video, or too damaged to open ({error.strerror})") from None
    if container.format.name in _NOT_VIDEO:
        container.close()
        raise InputError(f"{path}: not a video, but text or a playlist")
    return container


def video_stream(container: InputContainer, path: Path) -> av.VideoStream:
    """The first video stream that is not cover art."""
    for stream in container.streams.video:
        if not stream.disposition & Disposition.attached_pic:
            if stream.codec_context is None:
                raise InputError(f"{path}: no decoder for its video")
            if stream.width and stream.height:
                check_size(str(path), (stream.width, stream.height))
            return stream
    raise InputError(f"{path}: has audio but no video" if container.streams.audio else f"{path}: has no video")


class Clock:
    """Times that start at 0 and always rise, whatever the timestamps do."""

    def __init__(self, stream: av.VideoStream, fps: float | None) -> None:
        rate = fps or float(stream.guessed_rate or stream.average_rate or 0)
        self.period = 1 / (rate if fps or 0 < rate <= _MAX_PLAUSIBLE_FPS else DEFAULT_FPS)
        self.now: float | None = None
        self._stamp: float | None = None

    def tick(self, stamp: float | None) -> float:
        rises = stamp is not None and self._stamp is not None and stamp > self._stamp
        if self.now is None:
            self.now = 0.0
        else:
            self.now += stamp - self._stamp if rises else self.period  # type: ignore[operator]
        self._stamp = stamp
        return self.now


def first_frame(container: InputContainer, stream: av.VideoStream, path: Path) -> av.VideoFrame:
    stream.codec_context.thread_count = 1
    frame = next(filter(None, _frames_and_faults(container, stream)), None)
    if frame is None:
        raise _undecodable(path)
    check_size(str(path), (frame.width, frame.height))
    return frame


def _undecodable(path: Path) -> InputError:
    return InputError(f"{path}: no frame of its video can be decoded")


def decode(
    path: Path, *, fps: float | None = None, warn: bool = False, rough: bool = False
) -> Iterator[tuple[av.VideoFrame, float]]:
    """Every frame that decodes, with its time. `rough` frames will be shrunk, so some can do without deblocking."""
    with open_container(path) as container:
        stream = video_stream(container, path)
        stream.codec_context.thread_count = min(codec_threads(), 8)
        stream.codec_context.thread_type = "AUTO"
        if rough:  # only in frames that no other is predicted from
            stream.codec_context.options = {**stream.codec_context.options, "skip_loop_filter": "noref"}
        clock, count, damaged, held = Clock(stream, fps), 0, False, 0.0
        for frame in _frames_and_faults(container, stream):
            damaged |= frame is None or frame.is_corrupt
            if frame is not None:
                check_size(str(path), (frame.width, frame.height))
                count, held = count + 1, float((frame.duration or 0) * (frame.time_base or 0))
                yield frame, clock.tick(frame.time)
        if clock.now is None:
            raise _undecodable(path)
        missing = _stated_duration(container, stream) - clock.now - held  # a last frame may be shown for long
        if warn and (damaged or missing > max(0.3, 4 * clock.now / count, 4 * clock.period)):
            warnings.warn(f"{path}: damaged or cut short; kept the {count} frames that decode", TrgmcWarning, 1)


def _frames_and_faults(container: InputContainer, stream: av.VideoStream) -> Iterator[av.VideoFrame | None]:
    """Frames, and None for each packet that is lost."""
    try:
        for packet in container.demux(stream):
            if packet.is_corrupt:
                yield None
            try:
                yield from stream.codec_context.decode(packet) if packet.size else ()
            except av.FFmpegError:
                yield None
    except (av.FFmpegError, IndexError):  # PyAV raises IndexError when damage looks like a new stream
        yield None
    try:
        for frame in stream.codec_context.decode(None):
            frame.time_base = stream.time_base  # type: ignore[assignment]
            yield frame
    except av.FFmpegError:
        yield None


def _stated_duration(container: InputContainer, stream: av.VideoStream) -> float:
    if stream.duration and stream.time_base:
        return float(stream.duration * stream.time_base)
    start = (container.start_time or 0) / av.time_base
    try:
        hours, minutes, seconds = map(float, stream.metadata["DURATION"].split(":"))  # Matroska's way
        return 3600 * hours + 60 * minutes + seconds - start
    except (KeyError, ValueError):
        return (container.duration or 0) / av.time_base - start if len(container.streams) == 1 else 0.0
