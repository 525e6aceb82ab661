"""Every picture of one clip, sharing the backgrounds between them."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from torch import Tensor

from ..errors import check_choice
from .canvas.geometry import CanvasGeometry
from .canvas.planning import MAX_SIZE, plan_canvas
from .footage import Footage
from .plates.compositing import Trail, over_background
from .plates.path_drawing import with_path
from .plates.plate import Plate
from .plates.robust import robust_plates
from .plates.subtraction import Split, split_frames
from .sizes import fitted, letterboxed
from .stabiliser.stabiliser import steadied
from .stabiliser.views import SteadyOptions, plan_views

VIDEO_SIZE = 1920  # pixels
_KEPT_PIXELS = 12_000_000  # of plates kept between pictures, at 20 bytes each


class Scene:
    """Each method yields batches; run them under `exact_arithmetic`."""

    def __init__(
        self, footage: Footage, projection: str = "auto", max_size: int = MAX_SIZE, *, only: int | None = None
    ) -> None:
        self.footage = footage
        segments = footage.segments if only is None else [footage.segment(only)]
        self.canvases = [plan_canvas(footage.alignment, rows, projection, max_size) for rows in segments]
        self._plates: list[Plate] = []

    def plates(self) -> Iterator[Plate]:
        """Each segment's background. As many as fit a fixed budget are kept for the next picture."""
        kept = list(self._plates)
        yield from kept
        if len(kept) == len(self.canvases):
            return
        pixels = sum(plate.seen.numel() for plate in kept)
        for plate in robust_plates(self.footage, self.canvases[len(kept) :]):
            pixels += plate.seen.numel()
            if pixels <= _KEPT_PIXELS or len(self.canvases) == 1:
                self._plates.append(plate)
            yield plate

    def mosaics(self) -> Iterator[Tensor]:  # [4, H, W] each
        footage = self.footage
        rows = np.concatenate([canvas.rows for canvas in self.canvases])
        with footage.reader(rows) as reader:
            for plate in self.plates():
                trail = Trail(plate, plate.canvas)
                none_measured = not footage.alignment.measured[plate.canvas.rows].any()
                for _ in trail.lay(footage, reader, keep_unmeasured=none_measured):
                    pass
                yield trail.rgba()

    def panorama_size(self, max_size: int) -> tuple[int, int]:
        sizes = [_within(canvas, max_size) for canvas in self.canvases]
        longest = (max(sides) for sides in zip(*sizes, strict=True))
        width, height = (min(side + side % 2, max_size) for side in longest)  # even, for 4:2:0 video
        return width, height

    def panorama(self, *, over: str = "background", path: bool = False, max_size: int = VIDEO_SIZE) -> Iterator[Tensor]:
        check_choice("backdrop", over, ("background", "frames"))
        return self._panorama(over, path, max_size)

    def splits(self, picture: Callable[[Split], Tensor]) -> Iterator[Tensor]:
        with self.footage.reader() as reader:
            for plate in self.plates():
                yield from split_frames(self.footage, reader, plate, picture)

    def _panorama(self, over: str, path: bool, max_size: int) -> Iterator[Tensor]:
        footage, size = self.footage, self.panorama_size(max_size)
        with footage.reader() as reader:
            for plate in self.plates():
                canvas = plate.canvas.resized(_within(plate.canvas, max_size))
                if over == "background":
                    batches = over_background(footage, reader, plate, canvas)
                else:
                    batches = Trail(plate, canvas).frames(footage, reader)
                for frames in with_path(batches, canvas) if path else batches:
                    yield letterboxed(frames, size)


def stabilised(footage: Footage, options: SteadyOptions, *, deep: bool = False) -> Iterator[Tensor]:
    """Batches of bytes, or with `deep`, of floats from `Clip.deep`."""
    views = plan_views(footage, options)
    plates = Scene(footage).plates() if options.fills else None
    with footage.reader(deep=deep) as reader:
        for rows in footage.segments:
            yield from steadied(footage, reader, rows, views, None if plates is None else next(plates))


def _within(canvas: CanvasGeometry, max_size: int) -> tuple[int, int]:
    return canvas.size if max(canvas.size) <= max_size else fitted(canvas.size, (max_size, max_size))
