"""What draws a picture from every frame of a segment. Several painters can share one pass over the source."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

import numpy as np

from .planes import Planes

Pictures = dict[str, Planes]  # a batch of bytes for each kind of picture
_Painted = TypeVar("_Painted")


class Painter(ABC, Generic[_Painted]):
    frame_bytes: int  # of memory, while one frame is painted

    @abstractmethod
    def paint(self, rows: np.ndarray, frames: Planes) -> _Painted:
        """The work on a batch of bytes. It changes nothing, so batches may run side by side, or again in halves."""

    @abstractmethod
    def finish(self, painted: _Painted) -> Pictures:
        """The work that needs the batches in order."""
