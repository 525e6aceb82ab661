"""Every picture of one clip, sharing the backgrounds between them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor

from ..errors import check_choice
from .canvas import MAX_SIZE, Canvas, plan_canvas
from .compositing import Trail, fitted, letterboxed, over_background, with_path
from .footage import Footage
from .plate import Plate, robust_plates
from .stabiliser import plan_views, steadied
from .subtraction import Split, split_frames

VIDEO_SIZE = 1920
_KEPT_PIXELS = 12_000_000  # of plates, between pictures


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
        pixels = sum(plate.seen.numel() for plate in kept)
        for plate in robust_plates(self.footage, self.canvases[len(kept) :]) if len(kept) < len(self.canvases) else ():
            pixels += plate.seen.numel()
            if pixels <= _KEPT_PIXELS or len(self.canvases) == 1:
                self._plates.append(plate)
            yield plate

    def mosaics(self) -> Iterator[Tensor]:  # [4, H, W] each
        footage = self.footage
        with footage.reader(None if len(self.canvases) == len(footage.segments) else self.canvases[0]._rows) as reader:
            for plate in self.plates():
                trail = Trail(plate, plate.canvas)
                blind = not footage.alignment.measured[plate.canvas._rows].any()
                for _ in trail.lay(footage, reader, keep_unmeasured=blind):
                    pass
                yield trail.rgba()

    def panorama_size(self, max_size: int) -> tuple[int, int]:
        sizes = [_within(canvas, max_size) for canvas in self.canvases]
        width, height = (min(max(sides) + max(sides) % 2, max_size) for sides in zip(*sizes, strict=True))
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
                canvas = plate.canvas._resized(_within(plate.canvas, max_size))
                if over == "background":
                    batches = over_background(footage, reader, plate, canvas)
                else:
                    batches = Trail(plate, canvas).frames(footage, reader)
                for frames in with_path(batches, canvas) if path else batches:
                    yield letterboxed(frames, size)


def stabilised(footage: Footage, **options: Any) -> Iterator[Tensor]:
    """Options are checked at once; see `plan_views`."""
    views = plan_views(footage, **options)
    filled = options.get("border") == "fill" or options.get("locked")

    def batches() -> Iterator[Tensor]:
        plates = Scene(footage).plates() if filled else None
        with footage.reader() as reader:
            for rows in footage.segments:
                yield from steadied(footage, reader, rows, views, None if plates is None else next(plates))

    return batches()


def _within(canvas: Canvas, max_size: int) -> tuple[int, int]:
    return canvas.size if max(canvas.size) <= max_size else fitted(canvas.size, (max_size, max_size))
