"""A stretch of time and a frame rate, as the user gives them. Nothing here imports torch."""

import math
import re
from numbers import Real
from typing import NamedTuple

from ..errors import InputError

SAME_TIME = 1e-6  # seconds; times that are closer differ only by rounding, such as the CSV's
_CLOCK_TIME = re.compile(r"(?:([0-9]+):(?=[0-5]?[0-9]:))?([0-9]+):([0-5]?[0-9](?:\.[0-9]*)?)")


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
