"""Making a file's timestamps into times that start at 0 and rise."""

import heapq
import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import av

from .clip import DEFAULT_FPS

# Files of these formats can be joined end to end, and each piece keeps a clock of its own.
SPLICEABLE = frozenset(("mpegts", "mpeg"))
_MAX_PLAUSIBLE_FPS = 480  # a header that states more is not believed, and DEFAULT_FPS is used
_MAX_GAP = 10.0  # seconds; FFmpeg too takes a longer gap in such a file for a jump of the clock
_MAX_GAP_AT_JOIN = 1.0  # seconds; less evidence is needed where the packet counter breaks before a keyframe
_JOIN_PACKETS = 3  # the demuxer flags a broken counter up to this many packets early
_AUDIO_SLACK = 0.5  # seconds by which a piece's audio may outlast its video, or precede it
MAX_B_FRAMES = 16  # in a row; the limit of the usual encoders
_USUAL_B_FRAMES = 3  # their default
DECODING_ORDER = frozenset(("avi", "asf"))  # formats that store no presentation times


def frame_period(stream: av.VideoStream, fps: float | None = None) -> float:
    rate = fps or float(stream.guessed_rate or stream.average_rate or 0)
    average = float(stream.average_rate or 0)
    if not fps and rate < average and stream.container.format.name in SPLICEABLE:
        rate = average  # the guess is too low where few packets have a stamp
    if not fps and not 0 < rate <= _MAX_PLAUSIBLE_FPS:
        rate = DEFAULT_FPS
    return 1 / rate


class Clock:
    """Times that begin at `start` and always rise, whatever the timestamps do."""

    def __init__(self, stream: av.VideoStream, fps: float | None, start: float = 0.0) -> None:
        self.period, self._start = frame_period(stream, fps), start
        self.now: float | None = None
        self._stamp: float | None = None

    def tick(self, stamp: float | None) -> float:
        """The next frame's time. One whose stamp is missing, or does not rise, comes a period after the last."""
        if self.now is None:
            self.now = self._start
        elif stamp is not None and self._stamp is not None and stamp > self._stamp:
            self.now += stamp - self._stamp
        else:
            self.now += self.period
        self._stamp = stamp
        return self.now


def with_sorted_stamps(
    frames: Iterable[av.VideoFrame], stream: av.VideoStream
) -> Iterator[tuple[av.VideoFrame, float | None]]:
    """B-frames leave the decoder in the order shown, but some files stamp them in the order stored."""
    depth = 0
    if stream.codec_context.has_b_frames:
        depth = MAX_B_FRAMES if stream.container.format.name in DECODING_ORDER else _USUAL_B_FRAMES
    held: deque[av.VideoFrame] = deque()
    stamps: list[float] = []
    released = -math.inf
    for frame in frames:
        stamp = frame.time
        if stamp is None or stamp < released:  # sorting cannot mend this
            yield from zip(held, sorted(stamps), strict=True)
            held, stamps, released = deque(), [], -math.inf
        if stamp is None:
            yield frame, None
            continue
        if stamps and stamp < max(stamps):
            depth = MAX_B_FRAMES
        held.append(frame)
        heapq.heappush(stamps, stamp)
        if len(held) > depth:
            released = heapq.heappop(stamps)
            yield held.popleft(), released
    yield from zip(held, sorted(stamps), strict=True)


@dataclass
class Piece:
    """A stretch of video without a jump, in seconds on the file's clock."""

    start: float
    end: float
    shift: float  # added to its times, so that it follows the piece before

    def distance(self, time: float) -> float:
        return max(0.0, self.start - _AUDIO_SLACK - time, time - self.end - _AUDIO_SLACK)


class Splicer:
    """Closes the jumps in the clock of an MPEG transport or program stream. Other formats' gaps are real."""

    def __init__(self, stream: av.VideoStream) -> None:
        self.pieces: list[Piece] = []
        self._stream, self._period = stream, frame_period(stream)
        self._last_dts = self._next_dts = self._delay = 0.0

    def spliced(self, packets: Iterable[av.Packet]) -> Iterator[av.Packet | None]:
        """The packets, restamped, and None for each sign of damage that no join explains."""
        spliceable = self._stream.container.format.name in SPLICEABLE
        corrupt: list[int] = []  # the numbers of corrupt packets that no join has explained yet
        for number, packet in enumerate(packets):
            if packet.is_corrupt:
                corrupt.append(number)
            jumps = spliceable and self._restamp(packet, flagged=bool(corrupt))
            if jumps and packet.is_keyframe:
                corrupt.clear()
            if corrupt and number - corrupt[0] >= _JOIN_PACKETS:
                corrupt.pop(0)
                yield None
            yield packet
        if corrupt:
            yield None

    def _restamp(self, packet: av.Packet, *, flagged: bool) -> bool:
        """Move the packet to the spliced clock, and tell whether the file's clock jumps at it."""
        tick = float(self._stream.time_base or 0)
        if packet.dts is None or not tick:
            packet.pts = None if len(self.pieces) > 1 else packet.pts
            self._expect(self._next_dts + self._period)
            return False
        dts = packet.dts * tick
        limit = _MAX_GAP_AT_JOIN if flagged and packet.is_keyframe else _MAX_GAP
        longest_delay = max(_MAX_GAP_AT_JOIN, (MAX_B_FRAMES + 2) * self._period)
        delay = 0.0 if packet.pts is None else packet.pts * tick - dts
        if abs(delay) > max(_MAX_GAP, longest_delay):  # FFmpeg has guessed it from the other side of a jump
            packet.pts, delay = None, 0.0
        jumps = bool(self.pieces) and (dts < self._last_dts or dts - self._next_dts > max(limit, self._period))
        if jumps or not self.pieces:
            start = dts + delay
            shift = self.pieces[-1].end + self.pieces[-1].shift - start if jumps else 0.0
            self.pieces.append(Piece(start, start, shift))
            self._delay = delay
        self._last_dts = dts
        self._expect(dts + self._period)
        ticks = round(self.pieces[-1].shift / tick)
        packet.dts += ticks
        if packet.pts is not None:
            packet.pts += ticks
        return jumps

    def _expect(self, dts: float) -> None:
        self._next_dts = dts
        if self.pieces:
            self.pieces[-1].end = dts + self._delay


class AudioClock:
    """Moves audio as the video beside it was moved."""

    def __init__(self, pieces: list[Piece], origin: float) -> None:
        self._pieces, self._origin = pieces or [Piece(0.0, 0.0, 0.0)], origin
        self._index, self._last = 0, -math.inf

    def is_before(self, time: float, margin: float) -> bool:
        """Whether this is surely more than `margin` before the first frame. Where the clock jumps, it cannot tell."""
        return len(self._pieces) == 1 and time < self._origin - margin

    def place(self, time: float) -> float | None:
        """The time since the first frame, or None for sound that outlasts its piece."""
        last = len(self._pieces) - 1
        first = min(self._index + 1, last) if time < self._last - _AUDIO_SLACK / 2 else self._index
        self._index = min(range(first, last + 1), key=lambda index: self._pieces[index].distance(time))
        self._last = time
        piece = self._pieces[self._index]
        if self._index < last and time >= piece.end:
            return None
        return time + piece.shift - self._origin
