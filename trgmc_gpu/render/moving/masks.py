"""Finding the foreground on small copies of the frames, from their motion and their difference from the background."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...errors import check_positive
from ...geometry.camera import Size
from ...kernels import blur, dilate, erode, halved, texture_match
from ...media.pixels import resize, size_of
from ...runtime.devices import rows_of, upload
from ..exposure import matching_light
from ..footage import Footage, Reader
from ..scene import Plate, Scene
from ..warping import RGB, colour_distance, enlarge, rescale
from .labelling import Components, hops_along, label
from .motion import CONTEXT, Motion, background_flow, look_back, measure_motion, motion_score, partner_rows, quantiles
from .windows import Neighbourhood, over_windows, window_length

_MIN_NOISE = 1.2  # grey levels; no pixel is expected to match more closely
_EDGE_TOLERANCE = 0.1  # of the background's local range: what blur and a slight misfit explain
_SPREAD_TOLERANCE = 1.6  # of the plate's spread, for a background that itself varies
_TYPICAL_QUANTILE = 0.4  # of a frame's scores; below the median, so that a large subject does not raise it
_MIN_TYPICAL = 0.5  # for footage without noise
_COARSE_BLUR = 3 / 8  # of a blur over 3x3 pixels, which is as strong as one over 2x2
_DARK = 4.0  # grey levels; keeps the ratios of dark pixels from being all noise
_HIGHLIGHT = 215.0  # grey levels; above this, cameras compress or clip, so no gain matches two exposures
_FLAT = 1e-8  # the product of two variances of log brightness, below which there is no pattern to compare
_PLAIN = 0.02  # of the brightness; fainter detail is noise
_SHADOW_RIM = 2  # pixels
_LIGHTEST_SHADOW, _DARKEST_SHADOW = 0.875, 0.2  # of the lit ground's brightness
_SAME_HUE = 5.0  # grey levels by which a shadow's colour departs from the ground's own, dimmed

_MIN_SIDE, _MAX_SIDE = 320, 480  # pixels along the small frames, which between these have half the size of the source
_SMALLEST_OBJECT = 4  # pixels across, in the small frames, that can still be found
_MAX_FINE_SIDE = 1920  # however small the objects are; it bounds the memory
_READ_BYTES = 3  # for each pixel of a frame, while it is resized
_WORK_BYTES = 100  # for each pixel of a small frame, while its cues are measured
_MIN_BATCH = 8  # frames; with fewer, the CPU's time goes to calling the many small steps of the flow

# From the cues to a pixel's own odds. Scores count by their logarithms. See `labelling`.
_MOTION, _MOTION_BIAS = 2.2, -4.7
_DIFFERENCE, _DIFFERENCE_BIAS = 2.9, -5.3  # these four count only where the background is known
_SAME_PATTERN, _SHADOW = -2.2, -10.0
_IMPOSSIBLE = -40.0  # odds that no neighbourhood can make up for
_SURE = 5.6  # odds; a coarse pixel counts no more than this against the finer cues for an outline
_OUTLINE, _OUTLINE_SHARE = 5.6, 0.82  # odds for a pixel that differs more or less than this share of the subject nearby
_SHADOW_LIKE, _SHADOW_SCORE = 0.1, 3.0  # the least `Difference.shadow` and `Difference.score` of a shadow
_MAX_GRAPHIC = 0.01  # of a pixel; any more of a burnt-in graphic, and it is left alone
_MIN_EXTENT = 5  # small pixels along a part's box, unless the user says; less is noise, or a shred of an outline
_REACH = 1  # small pixels around the foreground that count to a part, since thin limbs are the first to be lost
_CONVINCING = 3.0  # odds that some pixel of an object must have
_GAPS = 1  # small pixels of radius; gaps up to this are closed
_SIZE_SLACK = 1  # small pixels by which a part may come out smaller than it is
_BYTES_PER_PIXEL = 60  # of a small frame, while it is decided
_OUTLINE_BYTES = 30  # of those, while its outline is found
_MASK_BYTES = 6  # for each pixel of a frame, while its mask is enlarged
_MIN_WINDOW = 4 * CONTEXT  # frames
_SCORE_STEPS = 100  # a part's score is summed in whole steps, which add up exactly on any device


class Difference(NamedTuple):
    """All but `distance` are at half the frames' size. They are 0 where the background is not `known`."""

    distance: Tensor  # [n, 1, 2 h, 2 w] grey levels
    known: Tensor  # [n, 1, h, w] 0 to 1
    score: Tensor  # [n, 1, h, w] the distance, over what is usual there and in that frame
    same_pattern: Tensor  # [n, 1, h, w] the correlation with the background's texture, -1 to 1
    shadow: Tensor  # [n, 1, h, w] 0 to 1: how much it looks like the background in less light


class Backdrop:
    """A plate, prepared for frames that are resized to `size`."""

    def __init__(self, footage: Footage, plate: Plate, size: Size) -> None:
        self._canvas, self._measured, self._size = plate.canvas, footage.alignment.measured, size
        shrinking = max(footage.alignment.size) / max(size)
        # The plate stays twice as fine as those frames, since sampling it blurs.
        width, height = (max(1, round(side * min(1, 2 / shrinking))) for side in plate.canvas.size)
        colour = resize(plate.colour, (width, height))
        self._colour = colour.lerp(blur(colour, 1), _COARSE_BLUR * min(1, shrinking - 1))
        known = erode(resize(plate.is_true, (width, height)), 1)
        grey = RGB.brightness(self._colour)
        tolerance = (dilate(grey, 2) - erode(grey, 2)).mul_(_EDGE_TOLERANCE).add_(_MIN_NOISE)
        tolerance.add_(resize(plate.spread, (width, height)), alpha=_SPREAD_TOLERANCE)
        self._half_size = size[0] // 2, size[1] // 2
        self._clear = None if plate.graphics is None else rescale(plate.graphics, self._half_size) == 0
        self._trust = torch.cat([known, tolerance], 1)

    def compare(self, rows: np.ndarray, seen: Tensor) -> tuple[Difference, Tensor]:  # [n, 3, 2 h, 2 w] RGB floats
        """Return the difference, and the frames' brightness in the plate's light."""
        known, tolerance = self._canvas.shown(self._trust, rows, self._half_size).split(1, 1)
        # A frame whose place is a guess has no known background, unless no frame has a better one.
        known = known * upload(self._measured[rows] | ~self._measured.any(), seen.device).view(-1, 1, 1, 1)
        known = known if self._clear is None else known.mul_(self._clear)
        expected, coarse = self._canvas.shown(self._colour, rows, self._size), halved(seen)
        correlation, likeness = _patterns(seen, expected)
        light = matching_light(halved(expected), coarse, known, likeness, size_of(seen))
        expected.mul_(light)

        distance = colour_distance(seen.clamp(max=_HIGHLIGHT).sub_(expected.clamp(max=_HIGHLIGHT)))
        score = halved(distance).div_(tolerance)
        score.div_(quantiles(score, _TYPICAL_QUANTILE, known.floor()).clamp_(min=_MIN_TYPICAL))
        shadow = _shadow(coarse.add_(_DARK), halved(expected).add_(_DARK), likeness)
        return Difference(distance, known, score, correlation, shadow), RGB.brightness(seen).div_(light[:, 1:2])


def _patterns(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:  # [n, 3, 2 h, 2 w] -> [n, 1, h, w]
    """Return the local correlation of their fine detail, and its likeness, which is 1 where both are plain."""
    both, of_first, of_second = blur(texture_match(first, second, RGB.shares, _DARK), 1)[:, :, None]
    likeness = (2 * both + _PLAIN**2).div_(of_first + of_second + _PLAIN**2).clamp_(min=0)
    return both.mul_(of_first.mul_(of_second).add_(_FLAT).rsqrt_()), likeness


def _shadow(seen: Tensor, expected: Tensor, likeness: Tensor) -> Tensor:
    """Score shadows, which darken the ground and keep its hue and its pattern. Only the rim is a new pattern."""
    dimming = RGB.brightness(seen) / RGB.brightness(expected)
    is_darker = ((1 - dimming) / (1 - _LIGHTEST_SHADOW)).clamp_(0, 1).mul_(dimming > _DARKEST_SHADOW)
    hue_change = colour_distance(seen.addcmul_(expected, dimming, value=-1)).div_(_SAME_HUE)
    dimmed = is_darker.div_(hue_change.square_().add_(1))
    return torch.minimum(dimmed, dilate(dimmed * likeness, _SHADOW_RIM))


@dataclass(frozen=True, kw_only=True)
class MaskOptions:
    sensitivity: float = 1.0
    shadows: bool = False
    min_size: float | None = None  # pixels

    def __post_init__(self) -> None:
        check_positive("sensitivity", self.sensitivity)
        if self.min_size is not None:
            check_positive("min_size", self.min_size)


class Cues(NamedTuple):
    colours: Tensor  # [n, 3, h, w] RGB, at half the small frames' size
    motion: Motion  # to the next frame; in the segment's last, to the one before
    difference: Difference


def small_size(size: Size, min_size: float | None) -> Size:
    """Return the size, with even sides, at which masks are found."""
    side: float = min(max(max(size) / 2, _MIN_SIDE), _MAX_SIDE)
    if min_size is not None:
        side = max(side, min(max(size) * _SMALLEST_OBJECT / min_size, _MAX_FINE_SIDE))
    scale = min(1, side / max(size))
    width, height = (2 * max(1, int(length * scale / 2)) for length in size)
    return width, height


def _measure_cues(footage: Footage, reader: Reader, plate: Plate, size: Size) -> Iterator[Cues]:
    """Yield the cues of a segment, whose frames the `reader` gives in the footage's colour model."""
    rows, form, backdrop = plate.canvas.rows, footage.model, Backdrop(footage, plate, size)

    def measure(window: Neighbourhood[Tensor]) -> Cues:
        own = rows[window.start :][window.core]
        partners = partner_rows(own, rows)
        read = np.union1d(own, partners)
        frames = window.batch[read[0] - rows[window.start] :][: len(read)].contiguous().float()
        difference, grey = backdrop.compare(read, frames)
        core, others = slice(own[0] - read[0], own[-1] - read[0] + 1), grey[upload(partners - read[0], grey.device)]
        background = background_flow(footage.alignment, own, partners, grey.device)
        motion = measure_motion(grey[core], others, background, footage.batcher)
        return Cues(halved(frames[core]), motion, rows_of(difference, core))

    frame_bytes = _READ_BYTES * footage.alignment.size[0] * footage.alignment.size[1]
    small = reader.map(lambda _, *planes: form.small_rgb(planes, size), rows, frame_bytes)
    length = window_length(footage.batcher, _WORK_BYTES * size[0] * size[1], _MIN_BATCH)
    return over_windows(measure, small, len(rows), length, 1)


class Foreground(NamedTuple):
    """In some consecutive frames of a segment, at the size of the small frames."""

    rows: np.ndarray  # [n]
    odds: Tensor  # [n, 1, h, w] above 0 on the foreground
    parts: Components  # of that, and of specks that are not a part of it
    is_object: Tensor  # [R] bool: false for the specks
    colours: Tensor  # [n, 3, h / 2, w / 2] RGB
    with_shadows: Tensor  # [n, 1, h, w] odds; the same as `odds` unless shadows were looked for

    def masks(self, footage: Footage) -> Iterator[Tensor]:  # each [n, 1, H, W] uint8
        """Enlarge the odds, not the masks, so that outlines can fall between the small pixels."""
        size = footage.alignment.size
        for odds in self.odds.split(footage.batch_length(_MASK_BYTES * math.prod(size))):
            yield rescale(odds.clone(), size).gt_(0).short().byte().mul_(255)  # the CPU is faster by way of 16 bits

    def objects(self, size: Size) -> np.ndarray:  # [N, 7] row, x1, y1, x2, y2, score and area, for frames of `size`
        parts, small = self.parts, size_of(self.odds)
        steps = parts.sums(self.odds.mul(_SCORE_STEPS / _CONVINCING).clamp_(0, _SCORE_STEPS).to(torch.uint8))
        columns = parts.frames, *parts.boxes().T, steps, parts.sums(self.odds > 0), parts.is_first & self.is_object
        *table, is_listed = torch.stack(columns).cpu().numpy()
        frames, *box, steps, areas = (column[is_listed > 0] for column in table)
        scale = np.divide(size, small)
        boxes = np.stack(box, 1) * np.tile(scale, 2)
        return np.c_[self.rows[frames], boxes, steps / areas / _SCORE_STEPS, areas * scale.prod()]


def find_foreground(scene: Scene, options: MaskOptions, *, seek_shadows: bool = False) -> Iterator[Foreground]:
    """Yield what moves in every frame of the scene. No batch spans two segments.

    With `seek_shadows`, they are looked for even if the `options` do not count them as foreground.
    """

    def search(plates: Iterator[Plate]) -> Iterator[Foreground]:
        # The search runs far ahead of what is drawn from it. A pass of its own spares holding the frames between.
        reader = scene.reader(scene.footage.model.pixel_format, shared=False)
        for plate in plates:
            yield from _search_segment(scene.footage, reader, plate, options, seek_shadows)

    return scene.footage.streams.get((scene, options, seek_shadows), search(scene.plates()))


def _search_segment(
    footage: Footage, reader: Reader, plate: Plate, options: MaskOptions, seek_shadows: bool
) -> Iterator[Foreground]:
    rows, size = plate.canvas.rows, small_size(footage.alignment.size, options.min_size)
    scale = max(size) / max(footage.alignment.size)
    min_extent = _MIN_EXTENT if options.min_size is None else options.min_size * scale - _SIZE_SLACK
    on_graphics = None if plate.graphics is None else rescale(plate.graphics, size) > _MAX_GRAPHIC

    def decide(window: Neighbourhood[Cues]) -> Foreground:
        cues, core = window.batch, window.core
        backwards, departure = look_back(cues.motion)
        motion = motion_score(departure, cues.motion.speed, size_of(cues.colours))
        own_odds = _own_odds(motion, cues.difference, options.sensitivity)
        if on_graphics is not None:
            own_odds.masked_fill_(halved(on_graphics.float()) > 0, _IMPOSSIBLE)
        hops = hops_along(cues.motion.flow, backwards, cues.colours)
        difference = rows_of(cues.difference, core)
        coarse = label(own_odds, cues.colours, hops)[core]
        frame_bytes = _OUTLINE_BYTES * math.prod(size)
        odds = footage.batcher.run(
            lambda some: _outlined(coarse[some], rows_of(difference, some)), len(coarse), frame_bytes
        )
        if on_graphics is not None:
            odds.masked_fill_(on_graphics, -_SURE)
        parts, is_object = _objects_among(odds, min_extent)
        with_shadows = odds.masked_fill_(parts.masks(~is_object), -_SURE)
        if options.shadows or seek_shadows:
            with_shadows = _with_shadows(odds, difference, options.sensitivity)
        if options.shadows:
            odds, (parts, is_object) = with_shadows, _objects_among(with_shadows, 0)
        return Foreground(rows[window.start :][core], odds, parts, is_object, cues.colours[core], with_shadows)

    length = window_length(footage.batcher, _BYTES_PER_PIXEL * math.prod(size), _MIN_WINDOW)
    return over_windows(decide, _measure_cues(footage, reader, plate, size), len(rows), length, CONTEXT)


def _own_odds(motion: Tensor, difference: Difference, sensitivity: float) -> Tensor:  # [n, 1, h, w]
    motion = (motion * sensitivity).log1p_()
    unlike = (difference.score * sensitivity).log1p_().mul_(_DIFFERENCE).add_(_DIFFERENCE_BIAS)
    unlike.add_(difference.same_pattern, alpha=_SAME_PATTERN)
    odds = motion.mul_(_MOTION).add_(_MOTION_BIAS).addcmul_(unlike, difference.known)
    # A shadow explains both the difference and the motion, however strong they are. The cube asks for a clear one.
    return odds.lerp_(odds.clamp(max=_SHADOW), (difference.shadow * difference.known).pow_(3))


def _outlined(odds: Tensor, difference: Difference) -> Tensor:  # [n, 1, h, w] -> [n, 1, 2 h, 2 w]
    """Put the outline where the difference falls away from that of the subject, and close small gaps."""
    shares, distance = odds.sigmoid(), difference.distance
    nearby = blur(shares * halved(distance), 2).add_(1).div_(blur(shares, 2).add_(0.05))
    finer = (distance / enlarge(nearby, distance)).clamp_(max=1).sub_(_OUTLINE_SHARE)
    coarse = enlarge(odds.clamp(-_SURE, _SURE), distance)
    return erode(dilate(coarse.addcmul_(finer, enlarge(difference.known, distance), value=_OUTLINE), _GAPS), _GAPS)


def _with_shadows(odds: Tensor, difference: Difference, sensitivity: float) -> Tensor:  # [n, 1, 2 h, 2 w]
    """Add the shadows, which are ground that has darkened and that reaches an object."""
    is_shaded = (difference.shadow > _SHADOW_LIKE) & (difference.score * difference.known * sensitivity > _SHADOW_SCORE)
    shaded = blur(is_shaded.float(), 1) > 0.5
    objects = halved(odds) > 0
    parts = Components.of(dilate(shaded, 1) | dilate(objects, 1))
    shadows = parts.masks(parts.sums(objects) > 0) & shaded
    closed = erode(dilate(shadows | objects, 1), 1) & dilate(shadows, 1)
    return torch.maximum(odds, enlarge(torch.where(closed, _SURE, -_SURE), odds))


def _objects_among(odds: Tensor, min_extent: float) -> tuple[Components, Tensor]:  # as in `Foreground`
    parts = Components.of(dilate((odds > 0).to(torch.uint8), _REACH) > 0)
    low, high = parts.boxes().split(2, 1)
    return parts, ((high - low).amax(1) >= min_extent + 2 * _REACH) & (parts.sums(odds > _CONVINCING) > 0)


def in_segment(found: Iterator[Foreground], rows: np.ndarray) -> Iterator[Foreground]:
    """Take from the stream up to the last of a segment's rows."""
    for batch in found:
        yield batch
        if batch.rows[-1] == rows[-1]:
            return
