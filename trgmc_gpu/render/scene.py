"""A clip's canvases and backgrounds, which its pictures share. A *plate* is the background of one segment."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..alignment import Alignment
from ..estimation.paper.solver import reliability_maps
from ..geometry.camera import Size
from ..kernels import blur
from ..media.clip import PixelFormat
from ..media.pixels import resize
from ..runtime.devices import download, upload
from .canvas import Box, CanvasGeometry
from .canvas_planning import MAX_SIZE, plan_canvas
from .exposure import with_highlights
from .footage import Footage, Reader
from .plates.choosing import NODE, Winners, choose_views, overview_of
from .plates.samples import Samples, choose_rows, read_samples, rows_to_read, small_scale
from .warping import as_bytes, inpainted, inset, resample, rescale

_OUTLINE_SLACK = 0.25  # small pixels by which interpolating depths cuts a frame's corner
_AT_ODDS = 0.3  # of the views of an area; where more are unlike the picture, it is smeared or doubled
_RESAMPLINGS = 1.5  # onto the canvas, and for most uses back again

_SPOILT = 0.04  # of a background; with more smeared or doubled, a viewer notices at once
_COVERED = 0.01  # of a frame's area; what stays of a subject is then as large as a distant person

_BYTES_PER_PIXEL = 40  # of the canvas, for each frame of a batch


@dataclass(frozen=True, eq=False)
class Plate:
    canvas: CanvasGeometry
    colour: Tensor  # [1, 3, H, W] float, 255 for white; carried on past the edge of what was seen
    seen: Tensor  # [1, 1, H, W] 0 or 1
    covered: Tensor  # [1, 1, H, W] bool: every view shows something that moves
    spoilt: Tensor  # [1, 1, H, W] bool: the views do not agree
    spread: Tensor  # [1, 1, H, W] how much views of the background itself differ, in grey levels
    graphics: Tensor | None  # [1, 1, h, w] 1 wherever the fixed layer ever is, in the frames' own view

    @property
    def is_true(self) -> Tensor:  # [1, 1, H, W] 0 or 1
        """Return where it shows the background as a frame would."""
        return self.seen * ~(self.covered | self.spoilt)

    def resized(self, size: Size) -> "Plate":
        seen, covered, spoilt = (resize(mask.float(), size) > 0.5 for mask in (self.seen, self.covered, self.spoilt))
        colour, spread = resize(self.colour, size), resize(self.spread, size)
        return Plate(self.canvas.resized(size), colour, seen.float(), covered, spoilt, spread, self.graphics)

    def rgba(self, colour: Tensor | None = None) -> Tensor:  # [4, H, W] uint8
        """Return the plate, or another `colour` on its canvas."""
        shown = with_highlights(self.colour if colour is None else colour)
        layers = torch.cat([shown, torch.full_like(self.seen, 255)], 1)
        return as_bytes(layers * self.seen)[0]


def robust_plates(footage: Footage, canvases: list[CanvasGeometry], removed: Any = None) -> Iterator[Plate]:
    """Yield each segment's plate from one pass over the source, kept clear of what is `removed` too."""
    footage.fixed_layer(canvases[0].rows)  # its pass, if it needs one, must not come in the middle of this one
    chosen = [choose_rows(footage.alignment, canvas) for canvas in canvases]
    read = np.concatenate(list(map(rows_to_read, canvases, chosen)))
    reader = footage.reader(footage.model.pixel_format, read)
    with footage.progress("background", len(read)) as reader.advance:
        for canvas, rows in zip(canvases, chosen, strict=True):
            yield _robust_plate(footage, read_samples(footage, reader, canvas, rows, removed), canvas)


def _robust_plate(footage: Footage, samples: Samples, canvas: CanvasGeometry) -> Plate:
    batcher, form = footage.batcher, footage.model
    is_fixed = footage.fixed_layer(canvas.rows)[0].max(0, keepdims=True)
    graphics = upload(is_fixed[None], footage.device, torch.float32) if is_fixed.any() else None

    factor, small_frame = small_scale(canvas)
    pitch = factor * NODE
    width, height = (pitch * math.ceil(side / pitch) for side in canvas.size)
    padded = canvas.framed((width, height))
    small = padded.coarser(factor)

    overview = overview_of(samples, padded, graphics, batcher)
    rows, stored, frames = samples.rows, samples.planes, _shrunk(samples.previews, small_frame)
    subjects = samples.subjects
    del samples  # and with them the previews
    choice = choose_views(frames, subjects, rows, small, overview, graphics, batcher)
    winners = Winners(choice, small, rows, overview.gains.mean((1, 2, 3)))

    # The winners give the detail. What they lack of the consensus is coarse: tints, flare, and the seams between them.
    lacking = choice.colour - winners.blend(frames, NODE, batcher)
    lacking, filling = inpainted(torch.cat([lacking, choice.colour], 1), (choice.depth > 0).float()).split(3, 1)
    layouts = zip(stored, form.steps, form.blacks, strict=True)
    planes = tuple(winners.blend(plane, pitch // step, batcher, black) for plane, step, black in layouts)
    del stored, layouts, frames  # the largest tensors are yet to come

    def at_full_size(images: Tensor) -> Tensor:
        return rescale(images, padded.size)[canvas.whole.region]

    colour = form.to_rgb(planes, padded.size)[canvas.whole.region].add_(at_full_size(lacking))
    seen = (at_full_size(choice.depth) > 0.5 / factor - _OUTLINE_SLACK - 1e-3).float()
    colour.lerp_(at_full_size(filling), 1 - seen)
    colour = _sharpened(colour, _RESAMPLINGS).clamp_(min=0)
    covered = at_full_size(choice.covered).gt_(0.5).mul_(seen)
    spoilt = at_full_size(blur(choice.at_odds, 2)).gt_(_AT_ODDS).mul_(seen)
    return Plate(canvas, colour, seen, covered > 0, spoilt > 0, at_full_size(choice.spread), graphics)


def _shrunk(frames: Tensor, size: Size) -> Tensor:  # [S, 3, h, w] uint8 -> float
    # The channels come first in memory, so that the torch form of `remap` need not copy.
    return resize(frames, size).transpose(0, 1).contiguous().float().transpose(0, 1)


def _sharpened(images: Tensor, resamplings: float) -> Tensor:  # [B, C, H, W]
    """Undo, on average, the blur of bilinear resampling: a variance of a sixth of a pixel each time."""
    return blur(images, 1).lerp_(images, 1 + resamplings / 4)


class Flaws(NamedTuple):
    """Of a segment's background."""

    frames: tuple[int, int]  # its first and its last
    spoilt: float  # the share of the picture on which the frames do not agree
    covered: float  # the area in which every frame shows something that moves, over that of a frame


def background_remarks(segments: list[Flaws]) -> list[str]:
    """Return a sentence for each kind of flaw, about the segment that has the most of it."""
    remarks = []
    spoilt, covered = max(segments, key=lambda each: each.spoilt), max(segments, key=lambda each: each.covered)

    def background(flaws: Flaws) -> str:
        return "background" + f" of frames {flaws.frames[0]}-{flaws.frames[1]}" * (len(segments) > 1)

    if spoilt.spoilt > _SPOILT:
        remarks.append(
            f"The {background(spoilt)} is smeared or doubled in {spoilt.spoilt:.0%} of its area, "
            "where the frames do not agree (parallax, or scenery that moves)."
        )
    if covered.covered > _COVERED:
        remarks.append(
            f"Part of the {background(covered)} was never seen uncovered, so something that moves stays in it "
            f"(an area of {covered.covered:.0%} of a frame)."
        )
    return remarks


class Scene:
    def __init__(
        self,
        footage: Footage,
        projection: str = "auto",
        max_size: int = MAX_SIZE,
        *,
        only: int | None = None,
        removed: Any = None,
        finer: "Scene | None" = None,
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


def keyframe_rows(alignment: Alignment, rows: np.ndarray) -> np.ndarray:
    """Return the measured keyframes among `rows`; all of `rows` if there is none."""
    is_keyframe = np.isin(alignment.frames[rows].numpy(), alignment._evidence.keyframes)
    chosen = is_keyframe & alignment.measured[rows].numpy()
    return rows[chosen] if chosen.any() else rows


def keyframe_reliability(alignment: Alignment, rows: np.ndarray, device: torch.device) -> Tensor:  # [B, 1, H, W]
    """Return the reliability maps. That of a frame which is no keyframe is even, at the lowest value."""
    evidence = alignment._evidence
    owners = evidence.keyframes.repeat(evidence.point_counts)
    frames = alignment.frames[rows].numpy()
    start, stop = np.searchsorted(owners, frames), np.searchsorted(owners, frames, "right")
    index = start[:, None] + np.arange(max(1, (stop - start).max()))
    points = np.zeros((*index.shape, 3), np.float32)
    real = index < stop[:, None]  # the rest is padding
    points[real] = evidence.points[index[real]]
    return reliability_maps(upload(points, device), alignment.size)[:, None]


def weighted_mean(footage: Footage, canvas: CanvasGeometry) -> Tensor:  # [4, H, W] uint8
    alignment, device = footage.alignment, footage.device
    keyframes = keyframe_rows(alignment, canvas.rows)
    sums = torch.zeros(4, canvas.size[1], canvas.size[0], device=device)

    def weigh(rows: np.ndarray, pixels: Tensor) -> tuple[Box, Tensor]:
        box = canvas.boxes(rows).union()
        maps = canvas.into_frames(rows, box, device)
        layers = torch.cat([pixels.float(), keyframe_reliability(alignment, rows, device)], 1)
        colour, reliability = resample(layers, maps).split(3, 1)
        weight = reliability * (inset(maps, alignment.size) > 0)
        return box, torch.cat([colour * weight, weight], 1).sum(0)

    reader = footage.reader(PixelFormat.RGB, keyframes)
    for box, part in reader.map(weigh, keyframes, _BYTES_PER_PIXEL * canvas.size[0] * canvas.size[1]):
        sums[:, box.top : box.bottom, box.left : box.right] += part
    colour, weight = sums.split(3)
    rgba = torch.cat([colour / weight.clamp(min=1e-9), 255.0 * (weight > 0)])
    return rgba.round().clamp(0, 255).byte()
