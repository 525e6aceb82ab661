"""Finding a keyframe to decode from, and its exact number, by counting packets.

A time times the frame rate is no frame number where the rate varies, and `seek` alone tells no number at all.
"""

from __future__ import annotations

from itertools import islice
from typing import NamedTuple

import av
import numpy as np

from ..runtime.files import PathLike
from .decoding import Landing, frames_and_faults, open_container, video_stream
from .span import SAME_TIME
from .timestamps import DECODING_ORDER, MAX_B_FRAMES, SPLICEABLE, Splicer

# These give one frame for each packet, as do all codecs without prediction. VP8, for one, has packets that show none.
_COUNTABLE = frozenset(("h264", "hevc", "av1", "vp9", "mpeg1video", "mpeg2video", "mpeg4", "ffv1"))
_MAX_PLACEHOLDER_BYTES = 8  # an MPEG-4 packet this small may say "not coded", and then gives no frame
_PROBED_FRAMES = 4  # at the start, which must be the ones that the packets promise


class _Packets(NamedTuple):
    stamps: np.ndarray  # [N] in ticks, rising; one for each frame that is shown
    is_key: np.ndarray  # [N] bool


def find_landing(path: PathLike, time: float, number: int | None = None) -> Landing | None:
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
    landings = (Landing(key, float(times[key]), int(packets.stamps[key]), jumps) for jumps in ways)
    return next((landing for landing in landings if _arrives(path, landing)), None)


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


def _arrives(path: PathLike, landing: Landing) -> bool:
    """An index can mislead, and what is marked as a keyframe may only begin a gradual refresh."""
    with open_container(path) as container:
        stream = video_stream(container, path)
        frame = next(frames_and_faults(container, stream, Splicer(stream), landing), None)
        return frame is not None and frame.pts == landing.stamp and not frame.is_corrupt
