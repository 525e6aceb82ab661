"""The strobe picture: the subject at several moments, on the background."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...kernels import blur, dilate, over
from ...media.pixels import size_of
from ...runtime.devices import upload
from ...runtime.indexing import run_ends, run_starts
from ..canvas import Box
from ..exposure import matching_gains
from ..footage import Footage, InSteps, Reader
from ..scene import Plate, Scene
from ..warping import inset, resample
from .masks import Foreground, in_segment

_MIN_AREA = 0.2  # of the typical area of the subject; less is only a part of it, or something else
_GAP = 0.05  # of a figure's box, that is kept clear on each side
_MAX_FIGURES, _HELD_PIXELS = 256, 200 << 20  # they bound the memory, should `every` be tiny; later moments are left out
_BYTES_PER_PIXEL = 60  # of a frame, while it is laid on the canvas


class _Moment(NamedTuple):
    row: int
    box: np.ndarray  # [4] on the canvas
    area: float  # pixels of its frame
    mask: Tensor  # [1, 1, h, w] bool, at the size of the small frames


def draw_strobes(
    scene: Scene, found: Iterator[Foreground], every: float | None, add: Callable[[Tensor], object]
) -> InSteps[int]:
    """Pass each segment's picture to `add` as RGBA `[4, H, W]`, and return the number of moments in them."""
    reader, moments = scene.reader(scene.footage.model.pixel_format), 0
    for plate in scene.plates():
        strobe = _Strobe(scene.footage, plate, every)
        for batch in in_segment(found, plate.canvas.rows):
            strobe.consider(batch, reader)
            yield len(batch.rows)
        picture, count = strobe.picture()
        add(picture)
        moments += count
    return moments


class _Strobe:
    """Chooses the moments of one segment. With `every`, in seconds, all that moves is shown at those times.

    Without it, each frame's largest object is the subject, and is shown whenever it is clear of the earlier figures.
    """

    def __init__(self, footage: Footage, plate: Plate, every: float | None) -> None:
        self._footage, self._plate, self._every = footage, plate, every
        self._figures: list[_Moment] = []
        self._areas: list[np.ndarray] = []  # of the subject in every frame
        self._frames: list[Tensor] = []  # of the figures, in RGB
        self._max_figures = min(_MAX_FIGURES, _HELD_PIXELS // math.prod(footage.alignment.size))

    def consider(self, found: Foreground, reader: Reader) -> None:
        """Choose among the next frames, and keep the pixels of those that are chosen."""
        if self._every is None:
            self._add_clear_subjects(found, found.objects(self._footage.alignment.size))
        else:
            self._add_due_moments(found, self._every)
        planes = reader.take(found.rows, np.array([figure.row for figure in self._figures]))
        if len(planes[0]):
            self._frames.append(self._footage.as_rgb(planes))

    def _add_due_moments(self, found: Foreground, every: float) -> None:
        rows, times = self._plate.canvas.rows, self._footage.alignment.times.numpy()
        ticks = np.floor((times[rows] - times[rows[0]]) / every + 1e-6)
        due = np.flatnonzero(np.isin(found.rows, rows[run_starts(ticks)][: self._max_figures]))
        masks = found.odds.index_select(0, upload(due, found.odds.device)) > 0
        chosen = zip(found.rows[due], masks, strict=True)
        self._figures += [_Moment(row, np.zeros(4), 0, mask[None]) for row, mask in chosen]

    def _add_clear_subjects(self, found: Foreground, objects: np.ndarray) -> None:
        if not len(objects):
            return
        objects = objects[np.lexsort((objects[:, 6], objects[:, 0]))]
        subjects = objects[run_ends(objects[:, 0])]
        rows, in_frames, areas = subjects[:, 0].astype(int), subjects[:, 1:5], subjects[:, 6]
        self._areas.append(areas)
        corners = torch.from_numpy(in_frames[:, [0, 1, 2, 1, 0, 3, 2, 3]].reshape(-1, 4, 2))
        placed = self._plate.canvas.place(rows, corners).numpy()
        gaps = _GAP * np.ptp(placed, axis=1)
        boxes = np.c_[placed.min(1) - gaps, placed.max(1) + gaps]
        # A subject that is entering or leaving at a side would be shown in part.
        is_open = (in_frames[:, 0] > 0) & (in_frames[:, 2] < self._footage.alignment.size[0] - 0.5)
        is_open &= self._footage.alignment.measured.numpy()[rows]
        while len(self._figures) < self._max_figures and (is_open := is_open & self._are_clear(boxes, areas)).any():
            first = int(is_open.argmax())
            is_open[first] = False
            mask = found.odds[rows[first] - found.rows[0]][None] > 0
            scale = np.tile(np.divide(size_of(mask), self._footage.alignment.size), 2)
            region = Box(*(in_frames[first] * scale).round().astype(int).tolist()).region
            alone = torch.zeros_like(mask)
            alone[region] = mask[region]
            self._figures.append(_Moment(rows[first], boxes[first], areas[first], alone))

    def _are_clear(self, boxes: np.ndarray, areas: np.ndarray) -> np.ndarray:  # [N, 4] and [N] -> [N] bool
        """Tell which boxes are clear of every figure so far, but for those too small to be shown."""
        taken = np.array([[*figure.box, figure.area] for figure in self._figures]).reshape(-1, 1, 5)
        overlaps = ((boxes[:, :2] < taken[..., 2:4]) & (boxes[:, 2:] > taken[..., :2])).all(2)
        return ~(overlaps & (taken[..., 4] > _MIN_AREA * areas)).any(0)

    def picture(self) -> tuple[Tensor, int]:
        """Return RGBA `[4, H, W]` and the number of moments in it, once every frame has been considered."""
        footage, plate = self._footage, self._plate
        least = _MIN_AREA * np.median(np.concatenate(self._areas)) if self._areas else 0
        shown = sorted((figure for figure in self._figures if figure.area >= least), key=lambda figure: figure.row)
        colour = plate.colour.clone()
        if not shown:
            return plate.rgba(colour), 0
        rows, masks = np.array([figure.row for figure in shown]), torch.cat([figure.mask for figure in shown])

        def place(some: np.ndarray, frames: Tensor) -> tuple[Box, Tensor, Tensor]:
            box = plate.canvas.boxes(some).union()
            maps = plate.canvas.into_frames(some, box, frames.device)
            views, is_inside = resample(frames.float(), maps), inset(maps, footage.alignment.size).gt_(0)
            grown = dilate(masks.index_select(0, upload(np.searchsorted(rows, some), frames.device)), 1)
            opacity = resample(blur(grown.float(), 1), maps).mul_(is_inside)
            views.mul_(matching_gains(views, plate.colour[box.region], is_inside - opacity))
            # Each pixel takes the latest of the figures that cover it most.
            top = (opacity + 1e-4 * torch.arange(len(some), device=frames.device).view(-1, 1, 1, 1)).argmax(0, True)
            return box, views.gather(0, top.expand(-1, 3, -1, -1)), opacity.gather(0, top)

        is_shown = np.isin(sorted(figure.row for figure in self._figures), rows)
        held = torch.cat(self._frames)[upload(np.flatnonzero(is_shown), colour.device)]
        placed = Reader(footage, iter([(held,)])).map(place, rows, _BYTES_PER_PIXEL * colour[0, 0].numel())
        for box, figures, opacity in placed:
            colour[box.region] = over(figures, opacity, colour[box.region])
        return plate.rgba(colour), len(rows)
