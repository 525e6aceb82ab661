"""Carrying a source's sound, subtitles, chapters and tags into a written video, or naming them in a warning."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from datetime import datetime, timedelta
from fractions import Fraction
from itertools import chain, count, dropwhile
from pathlib import Path

import av
from av.container import InputContainer, OutputContainer
from av.stream import Discard, Disposition, Stream

from ..errors import TrgmcWarning
from .decoding import open_container, pieces_of, video_stream
from .timestamps import SPLICEABLE, AudioClock
from .video import VideoFile

# MP4's usual list holds these. Any other needs Apple's keyed list, which fewer players show.
_USUAL_TAGS = re.compile(
    "title|(album_)?artist|album|composer|date|comment|genre|copyright|description|synopsis|location.*|creation_time"
)
_TEXT_SUBTITLES = ("mov_text", "subrip", "ass", "webvtt")  # bitmaps are placed on a picture that has changed
_CHAPTER_TICK = Fraction(1, 1000)  # seconds
_BESIDE_PICTURES = {
    "A53_CC": "closed captions",
    "STEREO3D": "3D tag",
    "SPHERICAL": "360° tag",
    "ICC_PROFILE": "ICC profile",
}
_BESIDE_HDR = {
    "MASTERING_DISPLAY_METADATA": "HDR mastering data",
    "CONTENT_LIGHT_LEVEL": "HDR light levels",
    "DYNAMIC_HDR_PLUS": "HDR10+ data",
    "DOVI_METADATA": "Dolby Vision data",
}

# They describe the source's own encoding. The timecode is moved along with the first frame instead.
_OUTDATED = re.compile(
    "(major_brand|minor_version|compatible_brands|encoder|duration|timecode|bps|number_of_.*|_statistics_.*)(-[a-z]+)?"
)
_TRACK_TAGS = ("language", "title", "handler_name", "creation_time")
_CREATION = re.compile("creation_?(time|date)$")
_TIMECODE = re.compile(r"(\d+):(\d+):(\d+)([:;.])(\d+)")
_MINUTES_A_DAY = 24 * 60

_AAC_RATES = (16000, 22050, 32000, 44100)  # Hz; all others become 48 kHz
# AAC's standard layouts, by channel count; many players refuse others, such as "5.1(side)".
_AAC_LAYOUTS = {1: "mono", 2: "stereo", 3: "3.0", 4: "4.0", 5: "5.0", 6: "5.1", 7: "6.1", 8: "7.1"}
_LAYOUTS_KEPT = ("2.1", "3.1", "quad", "4.1", "6.0", "7.0")  # no standard layout has all their speakers
_MAX_JITTER = 0.02  # seconds between a timestamp and the count of samples; more is a real gap
_LEAD_IN = 0.25  # seconds of sound kept before the first frame, which a decoder needs to settle; MP4 hides them


class Carrier:
    """Gives `output` the streams and tags of `source`, from `start` to `end` seconds after its first frame."""

    def __init__(
        self, stack: ExitStack, output: OutputContainer, source: VideoFile, start: float, end: float, *, is_hdr: bool
    ) -> None:
        """The output must have its video stream, and no packet yet. `is_hdr` is false if that was tone-mapped."""
        self._source, self._output = source, output
        self._start, self._length = source.start + start, end - start  # in the file's own time
        self._tracks: list[AudioTrack | _SubtitleTrack] = []
        names = _BESIDE_PICTURES | (_BESIDE_HDR if is_hdr else {})
        self._lost = [name for kind, name in names.items() if kind in source.side_data]
        self._lost += ["transparency"] * source.has_alpha
        data_tags = [] if source.has_only_pictures else self._add_tracks(stack)
        self._tag(data_tags, start)

    def _add_tracks(self, stack: ExitStack) -> list[dict[str, str]]:
        """Add the sound, the subtitles and the chapters. Return the data tracks' tags, which may hold a timecode."""
        source, output = self._source, self._output
        # Each track is read at its own pace, and so from a container of its own.
        containers: Iterator[InputContainer] = (stack.enter_context(open_container(source.path)) for _ in count())
        container = next(containers)
        containers, video = chain([container], containers), video_stream(container, source.path)
        output.set_chapters(list(self._chapters(container)))  # type: ignore[arg-type]
        is_spliced = container.format.name in SPLICEABLE and container.streams.audio
        pieces = pieces_of(source.path) if is_spliced else []
        for number, sound in enumerate(container.streams.audio):
            name = f"{source.name}: audio track {number + 1}"
            if sound.codec_context and sound.codec_context.rate:
                self._tracks.append(AudioTrack(name, next(containers), number, output, AudioClock(pieces, self._start)))
            else:
                warnings.warn(f"{name} cannot be decoded, and is left out", TrgmcWarning, stacklevel=1)
        for stream in container.streams:
            if stream.type == "subtitle" and _codec(stream) in {*_TEXT_SUBTITLES} & output.supported_codecs:
                self._tracks.append(_SubtitleTrack(next(containers), stream.index, output, self._start, self._length))
            elif stream.type != "audio" and stream.index != video.index and not _is_bookkeeping(stream):
                self._lost.append(_described(stream))
        for track in self._tracks:
            track.written.disposition = track.source.disposition
            track.written.metadata.update(_later_dates(track_tags(track.source.metadata), self._start - source.start))
        return [stream.metadata for stream in container.streams.data]

    def copy_until(self, time: Fraction, *, last: bool = False) -> None:
        for track in self._tracks:
            track.copy_until(time, last=last)

    def warn_of_losses(self, written: Path) -> None:
        """Muxers drop tags without a word, so the finished file is read back."""
        with open_container(written) as container:
            found = {name.lower() for each in (container, *container.streams) for name in each.metadata}
        lost = [*self._lost, *(f"tag {name}" for name in self._tags if name.lower() not in found)]
        if lost:
            message = f"the written video does not keep its {', '.join(lost)}"
            warnings.warn(f"{self._source.name}: {message}", TrgmcWarning, stacklevel=1)

    def _tag(self, data_tags: list[dict[str, str]], start: float) -> None:
        output, written = self._output, self._output.streams.video[0]
        tags = _later_dates(kept_tags(self._source.tags), start)
        output.metadata.update(tags)
        written.metadata.update(_later_dates(track_tags(self._source.stream_tags), start))
        if output.format.name != "matroska" and not all(_USUAL_TAGS.fullmatch(name) for name in tags):
            output.options["movflags"] += "+use_metadata_tags"
        self._tags = list(tags)
        holders = self._source.stream_tags, self._source.tags, *data_tags
        codes = [text for each in holders for name, text in each.items() if name.lower() == "timecode"]
        if codes:
            self._tags.append("timecode")
            if code := later_timecode(codes[0], start, float(written.codec_context.framerate or 1)):
                written.metadata["timecode"] = code

    def _chapters(self, container: InputContainer) -> Iterator[dict[str, object]]:
        for number, chapter in enumerate(container.chapters()):
            unit = chapter["time_base"] or 0
            first, last = _within(chapter["start"] * unit, chapter["end"] * unit, self._start, self._length)
            if first < last:
                span = {"start": round(first / _CHAPTER_TICK), "end": round(last / _CHAPTER_TICK)}
                yield {"id": number + 1, "time_base": _CHAPTER_TICK, "metadata": kept_tags(chapter["metadata"])} | span


class _SubtitleTrack:
    def __init__(
        self, container: InputContainer, index: int, output: OutputContainer, start: float, length: float
    ) -> None:
        stream = container.streams[index]
        self._output, self.source, self.written = output, stream, output.add_stream_from_template(stream)
        self._packets = self._shifted(container.demux(stream), start, length)
        self._next = next(self._packets, None)

    def copy_until(self, time: Fraction, *, last: bool = False) -> None:
        while self._next is not None and (last or self._next[0] <= time):
            self._output.mux(self._next[1])
            self._next = next(self._packets, None)

    def _shifted(self, packets: Iterator[av.Packet], start: float, length: float) -> Iterator[tuple[float, av.Packet]]:
        with suppress(av.InvalidDataError, av.EOFError, IndexError):  # reading the pictures has reported the damage
            for packet in packets:
                if packet.pts is None or (unit := packet.time_base) is None:
                    continue
                first, last = _within(packet.pts * unit, (packet.pts + (packet.duration or 0)) * unit, start, length)
                if first < last:
                    packet.pts = packet.dts = round(first / unit)
                    packet.duration, packet.stream = round(last / unit) - packet.pts, self.written
                    yield first, packet


def _within(first: Fraction | int, last: Fraction | int, start: float, length: float) -> tuple[float, float]:
    """An interval of the source in the output's time, cut to its length. It is empty if it lies outside."""
    return max(float(first) - start, 0.0), min(float(last) - start, length)


def _codec(stream: Stream) -> str | None:
    return stream.codec_context.codec.canonical_name if stream.codec_context else None


def _is_bookkeeping(stream: Stream) -> bool:
    """MP4 keeps its timecode and its chapters' titles in tracks, which the muxer makes anew."""
    return stream.discard == Discard.all or (stream.type == "data" and "timecode" in stream.metadata)


def _described(stream: Stream) -> str:
    if stream.disposition & Disposition.attached_pic:
        return "cover art"
    kind = _codec(stream) or stream.metadata.get("handler_name") or stream.metadata.get("filename")
    return f"{stream.type} track {stream.index}" + (f" ({kind.strip()})" if kind else "")


def kept_tags(metadata: dict[str, str]) -> dict[str, str]:
    """Bytes that are not UTF-8 become the replacement character, since MP4 allows no other encoding."""
    kept = {name.lower() if name.isupper() else name: text for name, text in metadata.items() if text}
    if "creation_time" in kept:  # FFmpeg joins those of MP4's two lists, and then cannot parse them
        kept["creation_time"] = kept["creation_time"].partition(";")[0]
    return {_utf8(name): _utf8(text) for name, text in kept.items() if not _OUTDATED.fullmatch(name.lower())}


def track_tags(metadata: dict[str, str]) -> dict[str, str]:
    everything = kept_tags(metadata)
    tags = {name: text for name, text in everything.items() if name in _TRACK_TAGS}
    # FFmpeg reads an MP4 track's title as "name", and most players show the handler's name instead.
    if title := tags.get("title") or everything.get("name"):
        tags["title"] = tags["handler_name"] = title
    return tags


def _later_dates(tags: dict[str, str], seconds: float) -> dict[str, str]:
    """Move the time of creation along with the first frame. One that cannot be read stays."""
    moved = dict(tags)
    for name in filter(_CREATION.search, tags if seconds > 0 else ()):
        with suppress(ValueError, OverflowError):
            moved[name] = (datetime.fromisoformat(tags[name]) + timedelta(seconds=seconds)).isoformat()
    return moved


def later_timecode(code: str, seconds: float, rate: float) -> str | None:
    """The SMPTE timecode of the frame that is shown `seconds` after the one with `code`. None if that is malformed."""
    match = _TIMECODE.fullmatch(code.strip())
    if match is None:
        return None
    hours, minutes, second, frame = map(int, match.group(1, 2, 3, 5))
    per_second = max(1, round(rate))
    # A drop-frame code skips the first few numbers of every minute but each tenth.
    dropped = 0 if match[4] == ":" else 2 * (per_second // 30)

    def frames_before(minute: int) -> int:
        """Those that number 0 of this minute has, whether or not it is skipped."""
        return 60 * per_second * minute - dropped * (minute - minute // 10)

    count = frames_before(60 * hours + minutes) + second * per_second + frame + round(seconds * rate)
    minute = count // (60 * per_second)
    while frames_before(minute + 1) + (dropped if (minute + 1) % 10 else 0) <= count:
        minute += 1
    second, frame = divmod(count - frames_before(minute), per_second)
    hours, minutes = divmod(minute % _MINUTES_A_DAY, 60)
    return f"{hours:02}:{minutes:02}:{second:02}{';' if dropped else ':'}{frame:02}"


def _utf8(text: str) -> str:
    return text.encode(errors="surrogateescape").decode(errors="replace")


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
