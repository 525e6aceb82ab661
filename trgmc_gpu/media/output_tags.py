"""The tags of a source that still hold for a video made from it."""

from __future__ import annotations

import re

# They describe the source's own encoding. The timecode is moved along with the first frame instead.
_OUTDATED = re.compile(
    "(major_brand|minor_version|compatible_brands|encoder|duration|timecode|bps|number_of_.*|_statistics_.*)(-[a-z]+)?"
)
_TRACK_TAGS = ("language", "title", "handler_name", "creation_time")
_TIMECODE = re.compile(r"(\d+):(\d+):(\d+)([:;.])(\d+)")
_MINUTES_A_DAY = 24 * 60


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
