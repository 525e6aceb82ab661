"""Opening a video file, decoding what can be decoded, and finding a keyframe to start from.

A time times the frame rate is no frame number where the rate varies, and `seek` alone tells no number at all.
"""

import math
import os
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import dropwhile, islice
from typing import Any, NamedTuple

import av
import numpy as np
from av.codec.hwaccel import HWAccel
from av.container import InputContainer
from av.stream import Disposition

from ..errors import HardwareError, InputError, unreadable
from ..runtime.files import PathLike
from .clip import MAX_PIXELS, check_size
from .names import IMAGE_SUFFIXES, has_suffix
from .options import SAME_TIME
from .timestamps import DECODING_ORDER, MAX_B_FRAMES, SPLICEABLE, Clock, Piece, Splicer, with_sorted_stamps

# FFmpeg shows text as video, and follows playlists to other files.
_NOT_VIDEO = {"tty", "bin", "xbin", "adf", "idf", "concat", "hls", "dash"}
# Before version 19, PyAV refuses a file whose tags are not UTF-8 unless it is given this argument.
_LENIENT_TAGS: dict[str, Any] = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
_RAW_HEADER = re.compile(rb"YUV4MPEG2(?=.* W(\d+))(?=.* H(\d+))|P[1-6]\s+(\d+)\s+(\d+)")  # of Y4M, and of Netpbm
_MAX_DECODER_THREADS = 8
# Stated durations are rough, so a file counts as cut short only if it lacks more than both of these.
_MAX_MISSING_SECONDS = 0.3
_MAX_MISSING_FRAMES = 4

# These give one frame for each packet, as do all codecs without prediction. VP8, for one, has packets that show none.
_COUNTABLE = frozenset(("h264", "hevc", "av1", "vp9", "mpeg1video", "mpeg2video", "mpeg4", "ffv1"))
_MAX_PLACEHOLDER_BYTES = 8  # an MPEG-4 packet this small may say "not coded", and then gives no frame
_PROBED_FRAMES = 4  # at the start, which must be the ones that the packets promise


class SeekPoint(NamedTuple):
    """A keyframe at which decoding can start."""

    number: int
    time: float  # seconds since the first frame
    stamp: int  # in the stream's ticks
    jumps: bool  # whether the container's index leads to it; if not, the packets before it are read and dropped


def open_container(path: PathLike, hwaccel: HWAccel | None = None) -> InputContainer:
    try:
        with open(path, "rb") as file:
            empty = not file.read(1)
    except OSError as error:
        raise unreadable(path, error) from None
    if empty:
        raise InputError(f"{path}: the file is empty")
    try:
        container = _open(path, hwaccel)
    except av.FFmpegError as error:
        if hwaccel:  # the file has opened before, without it
            raise
        _refuse_if_too_large(path)
        raise InputError(f"{path}: not a video, or too damaged to open ({error.strerror})") from None
    if container.format.name in _NOT_VIDEO:
        container.close()
        raise InputError(f"{path}: not a video, but text or a playlist")
    return container


def _open(path: PathLike, hwaccel: HWAccel | None) -> InputContainer:
    options = {"protocol_whitelist": "file"}
    whole = os.path.abspath(path)
    if "%" in whole and has_suffix("_" + whole, IMAGE_SUFFIXES):  # other demuxers warn of this option
        options["pattern_type"] = "none"
    limit = {"max_pixels": str(2 * MAX_PIXELS)}
    # The prefix and the options keep FFmpeg from reading a name as a protocol or a pattern.
    return av.open(f"file:{whole}", "r", container_options=options, options=limit, hwaccel=hwaccel, **_LENIENT_TAGS)


def _refuse_if_too_large(path: PathLike) -> None:
    """For a file that has failed. FFmpeg refuses a huge raw frame under a misleading error code."""
    with open(path, "rb") as file:
        header = _RAW_HEADER.match(file.read(256))
    if header:
        width, height = (int(side) for side in header.groups() if side)
        check_size(str(path), (width, height))


def video_stream(container: InputContainer, path: PathLike) -> av.VideoStream:
    """The first video stream that is not cover art."""
    for stream in container.streams.video:
        if not stream.disposition & Disposition.attached_pic:
            if stream.codec_context is None:
                raise InputError(f"{path}: no decoder for its video")
            size = stream.codec_context.width, stream.codec_context.height
            if all(size):
                check_size(str(path), size)
            return stream
    raise InputError(f"{path}: has audio but no video" if container.streams.audio else f"{path}: has no video")


def pieces_of(path: PathLike) -> list[Piece]:
    """The stretches between the jumps of the file's clock, found without decoding."""
    with open_container(path) as container:
        stream = video_stream(container, path)
        splicer = Splicer(stream)
        with suppress(av.FFmpegError, IndexError):  # `decode` reports damage
            for _ in splicer.spliced(container.demux(stream)):
                pass
        return splicer.pieces


def first_frame(container: InputContainer, stream: av.VideoStream, path: PathLike) -> av.VideoFrame:
    stream.codec_context.thread_count = 1
    frame = next(filter(None, frames_and_faults(container, stream, Splicer(stream))), None)
    if frame is None:
        _refuse_if_too_large(path)
        raise _undecodable(path)
    check_size(str(path), (frame.width, frame.height))
    return frame


def _undecodable(path: PathLike) -> InputError:
    return InputError(f"{path}: no frame of its video can be decoded")


def decode(
    path: PathLike,
    *,
    threads: int,
    fps: float | None = None,
    report_damage: Callable[[str], None] | None = None,
    rough: bool = False,
    seek_point: SeekPoint | None = None,
    stop_time: float = math.inf,
    hwaccel: HWAccel | None = None,
    decoder_name: str | None = None,
) -> Iterator[tuple[av.VideoFrame, float]]:
    """Every frame that decodes, with its time. `rough` frames will be shrunk, so some can do without deblocking.

    `decoder_name` replaces the decoder that PyAV picks for the stream.
    """
    with open_container(path, None if decoder_name else hwaccel) as container:
        stream = video_stream(container, path)
        decoder: Any = stream.codec_context
        if decoder_name:
            decoder = av.CodecContext.create(decoder_name, "r", hwaccel)
            decoder.extradata = stream.codec_context.extradata
        # Threads wait for each other's frames, so FFmpeg itself takes one more than there are cores.
        decoder.thread_count = min(threads + (threads > 1), _MAX_DECODER_THREADS)
        decoder.thread_type = "AUTO"
        if rough:  # only in frames that no other is predicted from
            decoder.options = {**decoder.options, "skip_loop_filter": "noref"}
        clock, splicer = Clock(stream, fps, seek_point.time if seek_point else 0.0), Splicer(stream)
        count = 0
        damaged = False
        last_duration = 0.0  # seconds

        def frames() -> Iterator[av.VideoFrame]:
            nonlocal damaged
            for frame in frames_and_faults(container, stream, splicer, seek_point, decoder):
                damaged |= frame is None or frame.is_corrupt
                if damaged and hwaccel:  # it may lose other frames than the software, and so number them otherwise
                    raise HardwareError("NVDEC could not decode every frame")
                if frame is not None:
                    check_size(str(path), (frame.width, frame.height))
                    yield frame

        for frame, stamp in with_sorted_stamps(frames(), stream):
            time = clock.tick(stamp)
            if time >= stop_time:
                break
            count += 1
            last_duration = float((frame.duration or 0) * (frame.time_base or 0))
            yield frame, time
        if clock.now is None:
            raise _undecodable(path)
        stated = 0.0 if len(splicer.pieces) > 1 else _stated_duration(container, stream)  # it would include the jumps
        missing = stated - clock.now - last_duration  # a last frame may be shown for long
        period = max(clock.now / max(1, count + (seek_point.number if seek_point else 0)), clock.period)
        cut_short = clock.now < stop_time and missing > max(_MAX_MISSING_SECONDS, _MAX_MISSING_FRAMES * period)
        if report_damage and (damaged or cut_short):
            report_damage(f"{path}: damaged or cut short; kept the {count} frames that decode")


def frames_and_faults(
    container: InputContainer,
    stream: av.VideoStream,
    splicer: Splicer,
    seek_point: SeekPoint | None = None,
    decoder: av.VideoCodecContext | None = None,
) -> Iterator[av.VideoFrame | None]:
    """Frames, and None for each packet that is lost."""
    decoder = decoder or stream.codec_context
    if seek_point is None:
        return _decoded(stream, decoder, splicer.spliced(container.demux(stream)))
    frames = _decoded(stream, decoder, _packets_from(seek_point, container, stream, splicer))
    # B-frames that are stored after a keyframe but shown before it lack what they are predicted from.
    return dropwhile(lambda frame: frame is None or (frame.pts is not None and frame.pts < seek_point.stamp), frames)


def _packets_from(
    seek_point: SeekPoint, container: InputContainer, stream: av.VideoStream, splicer: Splicer
) -> Iterator[av.Packet | None]:
    def is_earlier(packet: av.Packet | None) -> bool:
        if packet is None or packet.pts is None:
            return True
        return packet.is_discard or not packet.is_keyframe or packet.pts < seek_point.stamp

    if seek_point.jumps:
        container.seek(seek_point.stamp, stream=stream)
    yield from dropwhile(is_earlier, splicer.spliced(container.demux(stream)))


def _decoded(
    stream: av.VideoStream, decoder: av.VideoCodecContext, packets: Iterator[av.Packet | None]
) -> Iterator[av.VideoFrame | None]:
    try:
        for packet in packets:
            if packet is None:
                yield None
                continue
            try:
                yield from decoder.decode(packet) if packet.size else ()
            except av.FFmpegError:
                yield None
    except (av.FFmpegError, IndexError):  # PyAV raises IndexError when damage looks like a new stream
        yield None
    try:
        for frame in decoder.decode(None):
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


class _Packets(NamedTuple):
    stamps: np.ndarray  # [N] in ticks, rising; one for each frame that is shown
    is_key: np.ndarray  # [N] bool


def find_seek_point(path: PathLike, time: float, number: int | None = None) -> SeekPoint | None:
    """The last keyframe up to `time`. None if that is the first, or if only decoding can number the frames.

    With `number`, also None unless the count gives the frame at `time` that number.
    """
    opening = _opening_stamps(path)
    if not opening:
        return None
    with open_container(path) as container:
        stream = video_stream(container, path)
        tick = float(stream.time_base or 0)
        can_jump = container.format.name not in SPLICEABLE  # their clocks can only be followed from the start
        packets = _count_packets(stream, opening[0], opening[0] + time / tick)
    if packets is None or packets.stamps[: len(opening)].tolist() != opening:
        return None
    times = (packets.stamps - opening[0]) * tick
    if number is not None and (number >= len(times) or abs(times[number] - time) > SAME_TIME):
        return None
    key = int(np.flatnonzero(packets.is_key & (times <= time + SAME_TIME)).max(initial=0))
    if key == 0:
        return None
    ways = (True, False) if can_jump else (False,)
    seek_points = (SeekPoint(key, float(times[key]), int(packets.stamps[key]), jumps) for jumps in ways)
    return next((seek_point for seek_point in seek_points if _arrives(path, seek_point)), None)


def _opening_stamps(path: PathLike) -> list[int]:
    """Those of the first frames that decode; none if the file's packets cannot stand for its frames."""
    with open_container(path) as container:
        stream = video_stream(container, path)
        context = stream.codec_context
        if not stream.time_base or not (context.codec.canonical_name in _COUNTABLE or context.codec.intra_only):
            return []
        frames = list(islice(filter(None, frames_and_faults(container, stream, Splicer(stream))), _PROBED_FRAMES))
        stamps = [frame.pts for frame in frames if frame.pts is not None]
        misordered = context.has_b_frames and container.format.name in DECODING_ORDER
        may_hold_fields = context.name == "h264" and any(frame.interlaced_frame for frame in frames)
        return [] if misordered or may_hold_fields or len(stamps) < len(frames) else stamps


def _count_packets(stream: av.VideoStream, first: int, last: float) -> _Packets | None:
    """Those stamped from `first` to a little past `last`; None if they are damaged, or their stamps are no guide."""
    smallest = _MAX_PLACEHOLDER_BYTES + 1 if stream.codec_context.name == "mpeg4" else 1
    stamps: list[int] = []
    is_key, past = [], 0
    try:
        for packet in Splicer(stream).spliced(stream.container.demux(stream)):  # type: ignore[attr-defined]
            if packet is None:
                return None
            if not packet.size or packet.is_discard:  # an edit list hides the latter
                continue
            if packet.pts is None or packet.size < smallest:
                return None
            if packet.pts >= first or len(stamps) > MAX_B_FRAMES:  # a recording may begin with frames that lack a key
                stamps.append(packet.pts)
                is_key.append(packet.is_keyframe)
            past += packet.pts > last
            if past > MAX_B_FRAMES:
                break
    except (av.FFmpegError, IndexError):  # decoding reports the damage
        return None
    order = np.argsort(stamps)
    rising = np.array(stamps)[order]
    is_reordered_too_far = np.abs(order - np.arange(len(order))).max(initial=0) > MAX_B_FRAMES
    if is_reordered_too_far or (np.diff(rising) == 0).any():
        return None
    return _Packets(rising, np.array(is_key)[order])


def _arrives(path: PathLike, seek_point: SeekPoint) -> bool:
    """An index can mislead, and what is marked as a keyframe may only begin a gradual refresh."""
    with open_container(path) as container:
        stream = video_stream(container, path)
        frame = next(frames_and_faults(container, stream, Splicer(stream), seek_point), None)
        return frame is not None and frame.pts == seek_point.stamp and not frame.is_corrupt
