"""The canvases and backgrounds of one clip, which its pictures share."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..media.clip import PixelFormat
from ..runtime.devices import download
from .canvas_planning import MAX_SIZE, plan_canvas
from .footage import Footage, Reader
from .plates.plate import Flaws, Plate, background_remarks, robust_plates


class Scene:
    def __init__(
        self,
        footage: Footage,
        projection: str = "auto",
        max_size: int = MAX_SIZE,
        *,
        only: int | None = None,
        removed: Any = None,
        finer: Scene | None = None,
    ) -> None:
        """Plan a canvas for each segment, or for the one numbered `only`. `removed` is as `clean_plate` takes `remove`.

        If a `finer` scene is built anyway and lies on the same surfaces, its backgrounds are scaled down for this one.
        """
        self.footage, self.removed, self._only = footage, removed, only
        segments = footage.segments if only is None else [footage.segment(only)]
        self.canvases = [plan_canvas(footage.alignment, rows, projection, max_size) for rows in segments]
        pairs = zip(self.canvases, finer.canvases if finer else (), strict=False)
        is_covered = all(own.projection == other.projection and own.size <= other.size for own, other in pairs)
        self._finer = finer if is_covered else None
        self._flaws: dict[int, Flaws] = {}  # by each segment's first row

    def reader(self, form: PixelFormat, *, shared: bool = True) -> Reader:
        return self.footage.reader(form, None if self._only is None else self.canvases[0].rows, shared=shared)

    def plates(self) -> Iterator[Plate]:
        """Build each segment's background as it is asked for. Run it under `exact_arithmetic`."""
        return self.footage.streams.get(self, self._plates(self._finer.plates() if self._finer else None))

    def remarks(self) -> list[str]:
        """Return the quality warnings for the backgrounds that have been built."""
        return background_remarks(list(self._flaws.values())) if self._flaws else []

    def _plates(self, finer: Iterator[Plate] | None) -> Iterator[Plate]:
        plates = finer or robust_plates(self.footage, self.canvases, self.removed)
        for canvas, plate in zip(self.canvases, plates, strict=True):
            self._flaws[canvas.rows[0]] = self._flaws_of(plate)
            yield plate if plate.canvas.size == canvas.size else plate.resized(canvas.size)

    def _flaws_of(self, plate: Plate) -> Flaws:
        alignment, rows = self.footage.alignment, plate.canvas.rows
        spoilt, covered = download(plate.spoilt.sum() / plate.seen.sum().clamp(min=1), plate.covered.sum())
        frame_area = math.prod(alignment.size) * np.median(plate.canvas.magnification(rows)) ** 2
        first, last = alignment.frames[rows[[0, -1]]].tolist()
        return Flaws((first, last), float(spoilt), float(covered) / frame_area)
