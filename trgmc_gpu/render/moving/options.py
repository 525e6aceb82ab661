"""What the user can say about the foreground."""

from __future__ import annotations

from dataclasses import dataclass

from ...errors import check_positive


@dataclass(frozen=True, kw_only=True)
class MaskOptions:
    sensitivity: float = 1.0
    shadows: bool = False
    min_size: float | None = None  # pixels

    def __post_init__(self) -> None:
        check_positive("sensitivity", self.sensitivity)
        if self.min_size is not None:
            check_positive("min_size", self.min_size)
