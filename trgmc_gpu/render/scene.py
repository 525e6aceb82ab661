"""Every picture of one clip, sharing the backgrounds between them."""

from __future__ import annotations

import math
from collections.abc import Collection, Generator, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from ..errors import check_choice
from ..geometry.camera import Size
from ..runtime.devices import download
from .canvas import CanvasGeometry
from .canvas_planning import MAX_SIZE, plan_canvas
from .compositing import Mosaic, OverBackground, OverFrames, Painter, Pictures, Placer, with_paths
from .footage import Footage, Reader
from .planes import RGB, Format
from .plates.plate import Flaws, Plate, background_remarks, robust_plates
from .stabiliser.frames import steadied
from .stabiliser.views import SteadyViews
from .warping import margins, within

PAINTED = ("panorama", "mosaic")  # the pictures that can share a pass
VIDEO_SIZE = 1920  # pixels
_KEPT_PIXELS = 12_000_000  # of plates kept between pictures, at 20 bytes each


@dataclass(frozen=True, kw_only=True)
class PanoramaOptions:
    over: str = "background"
    max_size: int = VIDEO_SIZE

    def __post_init__(self) -> None:
        check_choice("backdrop", self.over, ("background", "frames"))


_USUAL_PANORAMA = PanoramaOptions()


class Scene:
    """Each method yields batches; run them under `exact_arithmetic`."""

    def __init__(
        self,
        footage: Footage,
        projection: str = "auto",
        max_size: int = MAX_SIZE,
        *,
        only: int | None = None,
        removed: Any = None,
    ) -> None:
        """With `only`, it is of that segment alone. `removed` is as `clean_plate` takes `remove`."""
        self.footage, self.removed = footage, removed
        segments = footage.segments if only is None else [footage.segment(only)]
        self.canvases = [plan_canvas(footage.alignment, rows, projection, max_size) for rows in segments]
        self._plates: list[Plate] = []
        self._flaws: dict[CanvasGeometry, Flaws] = {}

    def plates(self) -> Iterator[Plate]:
        """Each segment's background. As many as fit a fixed budget are kept for the next picture."""
        kept = list(self._plates)
        yield from kept
        if len(kept) == len(self.canvases):
            return
        pixels = sum(plate.seen.numel() for plate in kept)
        for plate in robust_plates(self.footage, self.canvases[len(kept) :], self.removed):
            self._flaws[plate.canvas] = self._flaws_of(plate)
            pixels += plate.seen.numel()
            if pixels <= _KEPT_PIXELS or len(self.canvases) == 1:
                self._plates.append(plate)
            yield plate

    def remarks(self) -> list[str]:
        """What is poor about the backgrounds that have been drawn."""
        return background_remarks(list(self._flaws.values())) if self._flaws else []

    def _flaws_of(self, plate: Plate) -> Flaws:
        alignment, rows = self.footage.alignment, plate.canvas.rows
        spoilt, covered = download(plate.spoilt.sum() / plate.seen.sum().clamp(min=1), plate.covered.sum())
        frame_area = math.prod(alignment.size) * np.median(plate.canvas.magnification(rows)) ** 2
        first, last = alignment.frames[rows[[0, -1]]].tolist()
        return Flaws((first, last), float(spoilt), float(covered) / frame_area)

    def draw(
        self, kinds: Collection[str], form: Format = RGB, panorama: PanoramaOptions = _USUAL_PANORAMA
    ) -> Generator[tuple[int, Pictures]]:
        """Any of `PAINTED`, from one pass over the source in the format `form`. Each batch comes with its length.

        A `"panorama"` in YUV has the matrix of `Footage.format_at`, and needs an even `max_size`.
        """
        rows = np.concatenate([canvas.rows for canvas in self.canvases])
        with self.footage.reader(rows, form=form) as reader:
            for plate in self.plates():
                yield from _painted(reader, plate.canvas.rows, self._painters(plate, kinds, form, panorama))

    def batches(self, kind: str, form: Format = RGB, panorama: PanoramaOptions = _USUAL_PANORAMA) -> Iterator[Tensor]:
        """One kind of picture that has a single plane."""
        return (pictures[kind][0] for _, pictures in self.draw([kind], form, panorama) if pictures)

    def panorama_with_path(self, options: PanoramaOptions) -> Iterator[Tensor]:
        size = self._panorama_size(options.max_size)
        canvases = [canvas.resized(within(canvas.size, options.max_size)) for canvas in self.canvases]
        framed = [canvas.framed(size, margins(canvas.size, size)) for canvas in canvases]
        return with_paths(self.batches("panorama", RGB, options), framed)

    def _painters(
        self, plate: Plate, kinds: Collection[str], form: Format, panorama: PanoramaOptions
    ) -> list[Painter[Any]]:
        footage, size = self.footage, plate.canvas.size
        placer = partial(Placer, footage, plate, form)
        painters: list[Painter[Any]] = []
        if "panorama" in kinds:
            video_size = self._panorama_size(panorama.max_size)
            drawn = RGB if form == RGB else footage.format_at(video_size)
            over = OverBackground if panorama.over == "background" else OverFrames
            painters.append(over(placer(drawn, within(plate.canvas.size, panorama.max_size), video_size)))
        if "mosaic" in kinds:
            painters.append(Mosaic(placer(form, size, _even(size)), size))
        return painters

    def _panorama_size(self, max_size: int) -> Size:
        widths, heights = zip(*(within(canvas.size, max_size) for canvas in self.canvases), strict=True)
        width, height = _even((max(widths), max(heights)))
        return min(width, max_size), min(height, max_size)


def _painted(reader: Reader, rows: np.ndarray, painters: list[Painter[Any]]) -> Iterator[tuple[int, Pictures]]:
    def paint(some: np.ndarray, *frames: Tensor) -> tuple[int, list[Any]]:
        return len(some), [painter.paint(some, frames) for painter in painters]

    # The painters take turns, so a batch needs the memory of the hungriest.
    for count, parts in reader.map(paint, rows, max(painter.frame_bytes for painter in painters)):
        pictures: Pictures = {}
        for painter, part in zip(painters, parts, strict=True):
            pictures |= painter.finish(part)
        yield count, pictures


def stabilised(footage: Footage, views: SteadyViews, *, deep: bool = False) -> Iterator[Tensor]:
    """Batches of bytes, or with `deep`, of floats from `Clip.deep`."""
    plates = Scene(footage).plates() if views.fills else None
    with footage.reader(deep=deep) as reader:
        for rows in footage.segments:
            yield from steadied(footage, reader, rows, views, None if plates is None else next(plates))


def _even(size: Size) -> Size:
    """4:2:0 needs even sides."""
    return size[0] + size[0] % 2, size[1] + size[1] % 2
