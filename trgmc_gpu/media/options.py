"""A stretch of time, a frame rate and a codec, as the user gives them. Nothing here imports torch."""

import math
import os
import re
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

from ..errors import InputError, check_choice
from ..runtime.files import PathLike

CODECS = ("h264", "hevc", "ffv1")
DEFAULT_CRF = {"h264": 17, "hevc": 19}  # about where the loss stops being visible
_MAX_CRF = 51  # the end of both encoders' scale
_CONTAINERS = {".mp4": "mp4", ".m4v": "mp4", ".mov": "mov", ".mkv": "matroska"}

SAME_TIME = 1e-6  # seconds; times that are closer differ only by rounding, such as the CSV's
_CLOCK_TIME = re.compile(r"(?:([0-9]+):(?=[0-5]?[0-9]:))?([0-9]+):([0-5]?[0-9](?:\.[0-9]*)?)")


@dataclass(frozen=True)
class Encoding:
    codec: str = "h264"
    crf: float | None = None
    on_gpu: bool = False  # by NVENC

    def __post_init__(self) -> None:
        check_choice("codec", self.codec, CODECS)
        if self.crf is None:
            return
        if self.is_lossless:
            raise InputError("crf does not apply to ffv1, which is lossless")
        if isinstance(self.crf, bool) or not isinstance(self.crf, Real) or not 0 <= float(self.crf) <= _MAX_CRF:
            raise InputError(f"crf must be a number from 0 to {_MAX_CRF}, not {self.crf!r}")

    @property
    def is_lossless(self) -> bool:
        return self.codec == "ffv1"

    @property
    def suffix(self) -> str:
        return ".mkv" if self.is_lossless else ".mp4"

    def container(self, path: PathLike) -> str:
        """FFmpeg's name for the format that the suffix of `path` asks for."""
        allowed = [self.suffix] if self.is_lossless else list(_CONTAINERS)
        suffix = os.path.splitext(path)[1].lower()
        if suffix not in allowed:
            raise InputError(f"{path}: the name of a file of codec {self.codec} must end in {' or '.join(allowed)}")
        return _CONTAINERS[suffix]


H264 = Encoding()


class Span(NamedTuple):
    """From `start` up to, but not at, `end`, in seconds since the clip's first frame."""

    start: float = 0.0
    end: float = math.inf

    def __str__(self) -> str:
        return f"from {self.start:g} s " + ("on" if self.end == math.inf else f"up to {self.end:g} s")


WHOLE = Span()


def parse_span(start: float | str | None, end: float | str | None) -> Span:
    span = Span(
        WHOLE.start if start is None else _seconds("start", start),
        WHOLE.end if end is None else _seconds("end", end),
    )
    if span.end <= span.start:
        raise InputError(f"end ({span.end:g} s) must come after start ({span.start:g} s)")
    return span


def _seconds(name: str, value: float | str) -> float:
    seconds = _parsed(value.strip()) if isinstance(value, str) else value
    if isinstance(seconds, bool) or not isinstance(seconds, Real) or not 0 <= float(seconds) < math.inf:
        raise InputError(f"{name} must be seconds from 0 on, MM:SS or HH:MM:SS, not {value!r}")
    return float(seconds)


def _parsed(text: str) -> float | None:
    if match := _CLOCK_TIME.fullmatch(text):
        hours, minutes, seconds = map(float, match.groups("0"))
        return 3600 * hours + 60 * minutes + seconds
    try:
        return float(text)
    except ValueError:
        return None


def check_rate(fps: object) -> float:
    if not isinstance(fps, Real) or not 0 < float(fps) < math.inf:
        raise InputError(f"fps must be a positive number, not {fps!r}")
    return float(fps)
