"""Carrying a source's audio tracks into a written video."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from fractions import Fraction
from itertools import dropwhile

import av
from av.container import InputContainer, OutputContainer

from ..errors import TrgmcWarning
from .timestamps import AudioClock

_AAC_RATES = (16000, 22050, 32000, 44100)  # Hz; all others become 48 kHz
# AAC's standard layouts, by channel count; many players refuse others, such as "5.1(side)".
_AAC_LAYOUTS = {1: "mono", 2: "stereo", 3: "3.0", 4: "4.0", 5: "5.0", 6: "5.1", 7: "6.1", 8: "7.1"}
_LAYOUTS_KEPT = ("2.1", "3.1", "quad", "4.1", "6.0", "7.0")  # no standard layout has all their speakers
_MAX_JITTER = 0.02  # seconds between a timestamp and the count of samples; more is a real gap
_LEAD_IN = 0.25  # seconds of sound kept before the first frame, which a decoder needs to settle; MP4 hides them


class AudioTrack:
    """One audio stream on the video's clock: copied if it is AAC, else made so."""

    def __init__(
        self, name: str, container: InputContainer, number: int, output: OutputContainer, clock: AudioClock
    ) -> None:
        self._name, self._output, self._clock, self._now = name, output, clock, -math.inf
        stream = container.streams.audio[number]
        codec = stream.codec_context
        # Matroska cannot hide sound before the first frame, and would delay the video instead.
        self._earliest = 0.0 if output.format.name == "matroska" else -_LEAD_IN
        packets = dropwhile(self._is_too_early, container.demux(stream))
        if codec.name == "aac":
            written = output.add_stream_from_template(stream)
            self._packets = self._copied(packets, written)
        else:
            rate = codec.rate if codec.rate in _AAC_RATES else 48000
            written = output.add_stream("aac", rate=rate, layout=self._layout(codec.layout))
            self._packets = self._encoded(self._decoded(packets), written)
        self.source, self.written = stream, written

    def copy_until(self, time: Fraction, *, last: bool = False) -> None:
        try:
            while self._now < time and (packet := next(self._packets, None)) is not None:
                start = float((packet.pts or 0) * (packet.time_base or 0))
                if start > self._now and start >= self._earliest and not (last and start > time):
                    self._output.mux(packet)
                self._now = max(self._now, start)
        except (av.InvalidDataError, av.EOFError, IndexError):
            self._now = math.inf
            self._warn("is damaged, and ends early")

    def _is_too_early(self, packet: av.Packet) -> bool:
        if packet.pts is None or packet.time_base is None:
            return False
        return self._clock.is_before(float((packet.pts + (packet.duration or 0)) * packet.time_base), _LEAD_IN)

    def _warn(self, message: str) -> None:
        warnings.warn(f"{self._name} {message}", TrgmcWarning, stacklevel=1)

    def _layout(self, layout: av.AudioLayout) -> str:
        if layout.name in _LAYOUTS_KEPT:
            return layout.name
        if layout.nb_channels not in _AAC_LAYOUTS:
            self._warn(f"has {layout.nb_channels} channels, and is mixed down to stereo")
        return _AAC_LAYOUTS.get(layout.nb_channels, "stereo")

    def _copied(self, packets: Iterator[av.Packet], stream: av.AudioStream) -> Iterator[av.Packet]:
        for packet in packets:
            if packet.pts is None or packet.time_base is None:
                continue
            time = self._clock.place(float(packet.pts * packet.time_base))
            if time is not None:
                packet.pts = packet.dts = round(time / packet.time_base)
                packet.stream = stream
                yield packet

    def _decoded(self, packets: Iterator[av.Packet]) -> Iterator[av.AudioFrame]:
        lost = 0
        for packet in packets:
            try:
                yield from (frame for frame in packet.decode() if isinstance(frame, av.AudioFrame))
            except av.FFmpegError:
                lost += 1
                if lost == 1:
                    self._warn("is damaged; kept what decodes")

    def _encoded(self, frames: Iterator[av.AudioFrame], stream: av.AudioStream) -> Iterator[av.Packet]:
        rate, layout = stream.codec_context.rate, stream.codec_context.layout
        form: tuple[str, str, int] | None = None
        position = None
        for frame in frames:
            previous, form = form, (frame.format.name, frame.layout.name, frame.rate)
            if form != previous:  # broadcasts change midway
                resampler = av.AudioResampler("fltp", layout, rate)
            if frame.time is not None:
                time = self._clock.place(frame.time)
                if time is None or time + frame.samples / frame.rate < -_LEAD_IN:
                    continue
                stated = round(time * rate)
                position = stated if position is None else position
                if position - stated > frame.samples * rate / frame.rate + _MAX_JITTER * rate:
                    continue  # it overlaps what is written
                if stated - position > _MAX_JITTER * rate:
                    yield from _silence(stream, position, stated)
                    position = stated
            position, frame.pts = position or 0, None
            for piece in resampler.resample(frame):
                piece.pts, piece.time_base = position, Fraction(1, rate)
                position += piece.samples
                yield from stream.encode(piece)
        yield from stream.encode()


def _silence(stream: av.AudioStream, start: int, stop: int) -> Iterator[av.Packet]:
    """Players run samples together across a gap, so it is filled. `start` and `stop` count samples."""
    rate, layout = stream.codec_context.rate, stream.codec_context.layout
    for position in range(start, stop, rate):
        frame = av.AudioFrame("fltp", layout.name, min(rate, stop - position))
        for plane in frame.planes:
            plane.update(bytes(plane.buffer_size))
        frame.rate, frame.pts, frame.time_base = rate, position, Fraction(1, rate)
        yield from stream.encode(frame)
