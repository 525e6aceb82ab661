"""The stabiliser's options."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

from ...errors import InputError, check_choice

BORDERS = ("crop", "fill")


@dataclass(frozen=True, kw_only=True)
class SteadyOptions:
    """See `render.stabilize`."""

    smoothing: float = 1.0
    border: str = "crop"
    crop: float | None = None
    locked: bool = False

    def __post_init__(self) -> None:
        check_choice("border", self.border, BORDERS)
        if not isinstance(self.smoothing, Real) or not 0 <= self.smoothing <= 60:
            raise InputError(f"smoothing must be 0 to 60 seconds, not {self.smoothing!r}")
        if self.crop is not None and (not isinstance(self.crop, Real) or not 0.1 <= self.crop <= 1):
            raise InputError(f"crop is the share of each side to keep, from 0.1 to 1, not {self.crop!r}")

    @property
    def fills(self) -> bool:
        """Whether borders can show, and are painted from the background."""
        return self.border == "fill" or self.locked
