"""The clean plate. Square *cells* with something to remove are filled from near frames, or else from the plate.

Sources are chosen on *thumbnails*, which have one pixel for each cell.
"""

import math
from collections.abc import Iterator
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d, pad

from ... import kernels
from ...geometry import project
from ...geometry.camera import Maps, Size, to_maps
from ...geometry.motion_field import mesh_vertices
from ...kernels import blur, dilate, over, regridded
from ...kernels.flows import displaced, followed_by, vertices
from ...kernels.types import OPAQUE
from ...media.pixels import resize, size_of
from ...runtime.devices import upload
from .. import warping
from ..footage import Footage, Reader
from ..scene import Plate, Scene
from .lingering import with_lingering
from .masks import Foreground, in_segment
from .motion import background_flow
from .windows import Neighbourhood, Ring, over_windows, window_length

_CELL, _CELLS = 8, 128  # a cell's side is the least multiple of the first that leaves at most the second along a frame
_MARGIN, _FEATHER = 2, 1  # small pixels that are replaced around a mask, since colour and compression bleed past it
_HELD_BYTES = 600 << 20  # of the near frames that are kept to fill from
_MIN_REACH = 2  # frames, however large they are
_THUMBNAIL_BYTES = 80  # for each cell of each source, while they are chosen
_MIN_BATCH = 8  # frames; with fewer, most of the work is on the frames around a batch
_UNSEEN, _FITS_POORLY = 0.02, 0.2  # of what a clean plate has replaced
_STAYING = 0.05  # of the foreground; less is specks
_PAINT_BYTES = 250  # for each pixel of a cell, while it is painted

DISTANCES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)  # frames to the sources; each is the sum of two before it
BLENDED = 3  # near frames for each cell, whose noise so averages out
_PLATE_DISTANCE = 24  # the plate counts as a frame this far away, since it knows nothing of parallax
_NOISE, _DRIFT = 1.0, 0.25  # grey levels by which any source is off, and more for each frame of distance
_SELECTIVITY = 4  # the power of a source's error that its weight falls by
_OTHER_SUBJECT = 20.0  # grey levels added to that error where the source shows something else that moves, or a smear
_MAX_ERROR = 20.0  # grey levels; a larger one is a passer-by, and says no more of the fit
_POOR_FIT = 8.0  # grey levels by which the best source misses what is around a hole, from which a viewer sees it
_REGION = 4  # cells along the squares in which a source is compared with the frame
_DARK = 4.0  # grey levels; keeps the ratios of dark cells from being all noise
_MAX_STRETCH = 1.4  # of a source's scale; the patch that is cut from it for a cell holds no more


class Thumbnails(NamedTuple):
    colours: Tensor  # [n, 3, h, w] RGB
    holes: Tensor  # [n, 1, h, w] 1 on the cells that are to be filled, even in part
    busy: Tensor  # [n, 1, h, w] 1 where anything moves, filled or not
    forwards: Tensor  # [n, 2, m, k] the background's flow to the next frame
    backwards: Tensor  # [n, 2, m, k]
    on_plate: Tensor  # [n, 2, m, k] where the vertices of a flow lie on the plate, as in `Maps`


class Sources(NamedTuple):
    """For each of N cells that are to be filled: `BLENDED` frames, and then the plate."""

    cells: Tensor  # [N, 3] the frame within the batch, the row and the column
    offsets: Tensor  # [N, BLENDED] frames from the cell's own
    corners: Tensor  # [N, BLENDED + 1, 2, 4] x and y of the cell's corners in each source, as in `Maps`
    gains: Tensor  # [N, BLENDED + 1, 3] RGB
    shares: Tensor  # [N, BLENDED + 1] they add up to 1, or to 0 where no source shows the place
    guess: Tensor  # [n, 3, h, w] RGB for such places, carried in from around them
    fits_poorly: Tensor  # [N] bool


class _Planned(NamedTuple):
    thumbnails: Thumbnails
    opacity: Tensor  # [n, 1, h, w] uint8, of the filling; at the size of the small frames


def clean_frames(
    scene: Scene, found: Iterator[Foreground], model: warping.ColourModel, remarks: list[str] | None = None
) -> Iterator[warping.Planes]:
    """Yield batches of bytes without what was `found`, or else without what the scene has `removed`.

    At the end, any quality warnings are added to `remarks`.
    """
    reader, tally = scene.reader(model.pixel_format), np.zeros(5, np.int64)
    for plate in scene.plates():
        cleaner = _Cleaner(scene.footage, plate, model, scene.removed)
        yield from cleaner.frames(reader, in_segment(found, plate.canvas.rows))
        tally += cleaner.tally.cpu().numpy()
    if remarks is not None:
        remarks += _remarks(*tally.tolist())


class _Cleaner:
    """Fills the holes in one segment's frames."""

    def __init__(self, footage: Footage, plate: Plate, form: warping.ColourModel, removed: Any) -> None:
        self._footage, self._plate, self._format = footage, plate, form
        self._removed = None if removed is None else footage.marked(removed, "remove")
        self._rows, self._size = plate.canvas.rows, footage.alignment.size
        self._cell = _CELL * math.ceil(max(self._size) / (_CELL * _CELLS))
        columns, rows = (max(2, math.ceil(side / self._cell)) for side in self._size)
        self._grid, self._padded = (columns, rows), (columns * self._cell, rows * self._cell)
        self._plate_planes = [plane.contiguous() for plane in form.from_rgb(plate.colour)]
        # As `_remarks` takes them.
        self.tally = torch.zeros(5, dtype=torch.int64, device=footage.device)

    def frames(self, reader: Reader, found: Iterator[Foreground]) -> Iterator[warping.Planes]:
        """Yield batches of bytes. The `reader` gives the segment's frames, and `found` what moves in them."""
        footage, count = self._footage, len(self._rows)
        frame_bytes = math.prod(self._padded) * (3 if len(self._format.steps) == 1 else 1.5)
        room = int(_HELD_BYTES / frame_bytes)
        reach = max(each for each in DISTANCES if each <= max(_MIN_REACH, room // 3))
        thumbnail_bytes = _THUMBNAIL_BYTES * 2 * len(DISTANCES) * math.prod(self._grid)
        length = window_length(footage.batcher, thumbnail_bytes, _MIN_BATCH)
        length = max(1, min(length, room - 2 * reach))
        plate, off_limits = self._plate_thumbnail(), self._off_limits()

        def choose(window: Neighbourhood[_Planned]) -> tuple[int, Sources, Tensor]:
            sources = choose_sources(window.batch.thumbnails, window.core, reach, plate, off_limits)
            return window.start + window.core.start, sources, window.batch.opacity[window.core]

        planned = (
            starmap(self._plan, with_lingering(self._plate, found)) if self._removed is None else map(self._plan, found)
        )
        held = Ring(min(count, length + 2 * reach))
        for start, sources, opacity in over_windows(choose, planned, count, length, reach):
            while held.count < min(count, start + len(opacity) + reach):
                wanted = min(count, start + len(opacity) + reach, held.count + length)
                held.extend(tuple(map(self._pad, reader.take(self._rows[held.count : wanted]), self._format.steps)))
            is_unseen = sources.shares.sum(1) == 0
            self.tally[:3] += torch.stack([torch.ones_like(is_unseen), is_unseen, sources.fits_poorly]).sum(1)
            yield self._filled(held, start, sources, opacity)

    def _plan(self, found: Foreground, stays: Tensor | None = None) -> _Planned:
        """Plan to fill all that was found but what `stays`; or without that, what the user has marked."""
        footage, rows = self._footage, found.rows
        is_moving = found.with_shadows > 0
        opacity = _feathered(is_moving)
        busy = self._in_cells(opacity).gt_(0)
        if stays is not None:
            self.tally[3:] += torch.stack([is_moving.sum(), (is_moving & stays).sum()])
            opacity = _feathered(is_moving & ~stays)
            holes = self._in_cells(opacity).gt_(0)
        else:  # with a margin, since what lies just outside a mask makes a poor source
            holes = max_pool2d(self._pad(dilate(self._given(rows), _MARGIN)).float(), self._cell)
        flows = (
            background_flow(
                footage.alignment, rows, others.clip(self._rows[0], self._rows[-1]), busy.device, self._padded
            )
            for others in (rows + 1, rows - 1)
        )
        forwards, backwards = flows
        canvas = self._plate.canvas
        places = project(to_maps(canvas.size), canvas.place(rows, mesh_vertices(self._padded, forwards.shape)))
        on_plate = upload(places.mT.unflatten(2, forwards.shape[2:]), busy.device, torch.float32)
        thumbnails = Thumbnails(self._in_cells(found.colours), holes, busy, forwards, backwards, on_plate)
        return _Planned(thumbnails, warping.as_bytes(opacity.mul_(OPAQUE)))

    def _given(self, rows: np.ndarray) -> Tensor:  # [n, 1, H, W] uint8
        assert self._removed is not None
        masks = self._removed.masks_of(self._footage.frame_numbers[rows], self._footage.device)
        return masks[:, None].to(torch.uint8)

    def _in_cells(self, images: Tensor) -> Tensor:  # [n, C, h, w] over the frame -> the mean in each cell
        fine = 4  # samples along a cell, which so finds its place to an eighth of its side
        width, height = (max(1, round(side * fine / self._cell)) for side in self._size)
        rest = 0, fine * self._grid[0] - width, 0, fine * self._grid[1] - height
        return avg_pool2d(pad(warping.rescale(images, (width, height)), rest, mode="replicate"), fine)

    def _pad(self, images: Tensor, step: int = 1) -> Tensor:
        """Pad to whole cells, with the edge repeated."""
        for axis, side in zip((3, 2), self._padded, strict=True):
            if lacking := side // step - images.shape[axis]:
                images = torch.cat([images, *[images.narrow(axis, -1, 1)] * lacking], axis)
        return images

    def _off_limits(self) -> Tensor:  # [1, 1, h, w]
        graphics = self._plate.graphics
        if graphics is None:
            return self._plate.seen.new_zeros(1, 1, *self._grid[::-1])
        return self._in_cells(graphics).gt_(0)

    def _plate_thumbnail(self) -> Tensor:  # [1, 5, h, w]
        plate = self._plate
        cell = self._cell * float(np.median(plate.canvas.magnification(self._rows)))
        width, height = (max(1, round(side / cell)) for side in plate.canvas.size)
        layers = plate.colour, 1 - plate.seen + plate.covered, plate.spoilt.float()
        return torch.cat([resize(layer, (width, height)) for layer in layers], 1)

    def _filled(self, held: Ring, start: int, sources: Sources, opacity: Tensor) -> warping.Planes:
        form, batcher, rows = self._format, self._footage.batcher, self._rows[start : start + len(opacity)]
        frames = held.take(start, len(rows))
        if self._removed is not None:
            opacity = self._pad(self._given(rows)) * OPAQUE
        guess = sources.guess

        def paint(some: slice) -> warping.Planes:
            part = Sources(*(field if field is guess else field[some] for field in sources))
            cells = tuple(part.cells.T)
            if self._removed is None:
                share = _in_each_cell(opacity.float(), part.cells, self._cell, self._size)
            else:
                share = _cells_of(opacity, self._cell)[cells].float()
            own = form.as_floats(tuple(_cells_of(*each)[cells] for each in zip(frames, sides, strict=True)))
            shares = (max_pool2d(share, step) / OPAQUE for step in form.steps)
            return form.as_bytes(tuple(map(over, self._fillings(held, start, part), shares, own)))

        sides = [self._cell // step for step in form.steps]
        if len(sources.cells):
            painted = batcher.run(paint, len(sources.cells), _PAINT_BYTES * self._cell**2)
            for plane, side, cells in zip(frames, sides, painted, strict=True):
                _cells_of(plane, side)[tuple(sources.cells.T)] = cells
        sizes = form.sizes(self._size)
        return tuple(plane[..., :height, :width] for plane, (width, height) in zip(frames, sizes, strict=True))

    def _fillings(self, held: Ring, start: int, sources: Sources) -> warping.Planes:  # each [N, C, side, side] floats
        form, count = self._format, len(sources.cells)
        slots = held.slots(start + sources.cells[:, :1] + sources.offsets).flatten()
        views = []
        for plane, of_plate, step, black in zip(held.planes, self._plate_planes, form.steps, form.blacks, strict=True):
            side = self._cell // step
            places = sources.corners @ upload(warping.cell_basis(np.array([0, 1]), side), plane.device, torch.float32)
            near = _from_frames(plane, slots, places[:, :-1].flatten(0, 1), side).sub_(black)
            far = warping.resample(of_plate, Maps(*places[None, :, -1].unbind(2)))[0].transpose(0, 1)
            both = torch.cat([near.unflatten(0, (count, -1)), far[:, None]], 1)
            views.append(both.view(count * (BLENDED + 1), -1, side, side))
        relit = form.relit(tuple(views), (sources.gains * sources.shares[..., None]).view(-1, 3, 1, 1))
        unseen = (1 - sources.shares.sum(1)).view(-1, 1, 1, 1)
        guessed = form.from_rgb(_in_each_cell(sources.guess, sources.cells, self._cell, self._padded).mul_(unseen))
        parts = zip(relit, guessed, strict=True)
        return tuple(plane.unflatten(0, (count, -1)).sum(1).add_(rest) for plane, rest in parts)


def _feathered(masks: Tensor) -> Tensor:  # [n, 1, h, w] bool -> 0 to 1
    return blur(dilate(masks.to(torch.uint8), _MARGIN).float(), _FEATHER)


def _cells_of(images: Tensor, side: int) -> Tensor:  # [n, C, H, W] -> a view [n, rows, columns, C, side, side]
    return images.unflatten(3, (-1, side)).unflatten(2, (-1, side)).permute(0, 2, 4, 1, 3, 5)


def _in_each_cell(images: Tensor, cells: Tensor, side: int, size: Size) -> Tensor:  # -> [N, C, side, side]
    """Sample coarse `images` `[n, C, h, w]` over frames of `size` at the pixels of some cells `[N, 3]`."""
    frame, row, column = cells.view(-1, 3, 1, 1).unbind(1)
    pixels = torch.arange(side, device=cells.device) + 0.5
    x, y = (column * side + pixels) * (2 / size[0]) - 1, (row * side + pixels[:, None]) * (2 / size[1]) - 1
    return kernels.remap(images, x.expand(-1, side, -1), y.expand(-1, -1, side), frame.flatten())


def _from_frames(frames: Tensor, slots: Tensor, places: Tensor, side: int) -> Tensor:  # -> [B, C, side * side] floats
    """Sample bytes `[n, C, H, W]` at `places`. Only a patch around each cell is turned into floats."""
    sizes = upload(np.array(size_of(frames))[:, None], frames.device, torch.float32)
    pixels = (places + 1).mul_(sizes / 2)
    corners = torch.minimum((pixels.mean(2, True) - side).round_().clamp_(min=0), sizes - 2 * side).nan_to_num_()
    left, top = corners[..., 0].long().T
    patches = frames.unfold(2, 2 * side, 1).unfold(3, 2 * side, 1)[slots, :, top, left]
    x, y = pixels.sub_(corners).div_(side).sub_(1)[:, :, None].unbind(1)
    return warping.resample(patches.float(), Maps(x, y), "bicubic")[:, :, 0]


def _remarks(filled: int, unseen: int, fitting_poorly: int, moving: int, staying: int) -> list[str]:
    """Say what is poor about a clean plate, from three counts of cells and two of the foreground's pixels."""
    remarks = []
    if staying > _STAYING * moving:
        remarks.append(
            f"In the clean plate, {staying / moving:.0%} of what moves is left in, since it keeps its place for most "
            "of the clip. To take it out, mark it with --remove."
        )
    if unseen > _UNSEEN * filled:
        remarks.append(
            f"In the clean plate, {unseen / filled:.0%} of what was removed was never seen uncovered, "
            "and is blurred in from its surroundings."
        )
    if fitting_poorly > _FITS_POORLY * filled:
        remarks.append(
            f"In the clean plate, {fitting_poorly / filled:.0%} of the filling does not match its surroundings "
            "(parallax, or scenery that moves)."
        )
    return remarks


def choose_sources(frames: Thumbnails, core: slice, reach: int, plate: Tensor, off_limits: Tensor) -> Sources:
    """Choose sources for the `core` of some frames in order, from up to `reach` frames away.

    Args:
        plate: `[1, 5, H, W]`, as coarse as the thumbnails: RGB, and the shares that are unknown and that are spoilt.
        off_limits: `[1, 1, h, w]`, 1 on the cells of any frame that cannot be a source.
    """
    own, holes, device = frames.colours[core], frames.holes[core], plate.device
    offsets, places = _places_in_neighbours(frames, core, reach)
    size, count = size_of(own), len(own)

    unusable = torch.maximum(frames.holes, off_limits)
    layers = torch.cat([frames.colours, unusable, frames.busy], 1)
    indices = offsets[:, None] + np.arange(len(layers))[core]
    is_missing = upload((indices < 0) | (indices >= len(layers)), device).view(-1, 1, 1, 1)
    neighbours = layers.index_select(0, upload(indices.clip(0, len(layers) - 1).ravel(), device))
    neighbours = displaced(neighbours, places - vertices(size_of(places), device))
    neighbours[:, 3:4] += is_missing

    corners = regridded(torch.cat([places, frames.on_plate[core]]), (size[1] + 1, size[0] + 1))
    centres = Maps(*((corners[..., 1:, 1:] + corners[..., :-1, :-1]) / 2).unbind(1))
    from_plate = warping.resample(plate, Maps(centres.x[-count:], centres.y[-count:]))
    views = torch.cat([neighbours, from_plate]).unflatten(0, (-1, count))
    colours, is_hidden, busy = views.split([3, 1, 1], 2)
    is_inside = (warping.inset(centres, size) > 0.45) & _is_whole(corners, size)
    is_inside[-count:] = _is_whole(corners[-count:], size_of(plate), 2 * max(size_of(plate)) / _REGION)
    usable = (is_hidden < 0.01) & is_inside.view_as(is_hidden)

    compared = usable * (1 - busy) * (1 - torch.maximum(unusable, frames.busy)[core])
    gains, misfit = _fit_around(own, colours, compared)
    distances = upload(np.r_[np.abs(offsets), _PLATE_DISTANCE], device, torch.float32).view(-1, 1, 1, 1, 1)
    errors = (misfit + _NOISE + _DRIFT * distances).add_(busy, alpha=_OTHER_SUBJECT)
    weights = errors.pow_(-_SELECTIVITY).mul_(usable)

    cells = holes[:, 0].nonzero()
    frame, row, column = cells[:, :, None].unbind(1)
    every_weight = weights[:, :, 0].permute(1, 2, 3, 0)[frame[:, 0], row[:, 0], column[:, 0]]  # [N, sources]
    nearest = every_weight[:, :-1].topk(BLENDED).indices
    chosen = torch.cat([nearest, torch.full_like(frame, len(offsets))], 1)
    shares = every_weight.gather(1, chosen)
    shares /= shares.sum(1, True).clamp(min=1e-30)
    squares = corners.unflatten(0, (-1, count)).unfold(3, 2, 1).unfold(4, 2, 1)

    total = weights.sum(0)
    filled = own.lerp((weights * colours * gains).sum(0) / total.clamp(min=1e-30), holes)
    return Sources(
        cells=cells,
        offsets=upload(offsets, device)[nearest],
        corners=squares[chosen, frame, :, row, column].flatten(-2),
        gains=gains[chosen, frame, :, row, column],
        shares=shares,
        guess=warping.inpainted(filled, torch.maximum(total.sign(), 1 - holes)),
        fits_poorly=(misfit[chosen, frame, 0, row, column] * shares).sum(1) > _POOR_FIT,
    )


def _places_in_neighbours(frames: Thumbnails, core: slice, reach: int) -> tuple[np.ndarray, Tensor]:
    """Return K offsets in frames, and where the core's vertices lie that far away, `[K * n, 2, m, k]`."""
    count, flows = core.stop - core.start, dict[int, Tensor]()
    for sign, steps in ((1, frames.forwards), (-1, frames.backwards)):
        # From the core on, in that direction. What lies past the window's ends is left out later.
        along = (core.start if sign > 0 else core.stop - 1) + sign * np.arange(count + reach - 1)
        spans = {1: steps.index_select(0, upload(along % len(steps), steps.device))}
        for distance in (each for each in DISTANCES[1:] if each <= reach):
            first = 1 << (distance - 1).bit_length() - 1
            needed = count + (reach - distance if distance == 2 * first else 0)  # longer spans are built on these
            spans[distance] = followed_by(spans[first][:needed], spans[distance - first][first : first + needed])
        flows |= {
            sign * distance: span[:count] if sign > 0 else span[:count].flip(0) for distance, span in spans.items()
        }
    stacked = torch.cat(list(flows.values()))
    return np.array(list(flows)), stacked + vertices(size_of(stacked), stacked.device)


def _is_whole(corners: Tensor, size: tuple[int, int], limit: float = _MAX_STRETCH) -> Tensor:  # -> [B, 1, h, w] bool
    """Tell whether each cell spans at most `limit` cells of a source that has `size` of them."""
    diagonals = corners[..., 1:, 1:] - corners[..., :-1, :-1], corners[..., 1:, :-1] - corners[..., :-1, 1:]
    across, down = torch.maximum(*(diagonal.abs_() for diagonal in diagonals)).split(1, 1)
    return (across < 2 * limit / size[0]) & (down < 2 * limit / size[1])


def _fit_around(own: Tensor, colours: Tensor, compared: Tensor) -> tuple[Tensor, Tensor]:  # [K, n, 3 and 1, h, w]
    """Return, around each cell, the gains that bring each source to the frame, and its error then."""
    weight = avg_pool2d(compared.flatten(0, 1), _REGION, ceil_mode=True)

    def around(values: Tensor) -> Tensor:
        sums = torch.cat([avg_pool2d((values * compared).flatten(0, 1), _REGION, ceil_mode=True), weight], 1)
        near = blur(sums, 1)
        sums = near.add_(blur(near, 2), alpha=0.1).add_(sums.mean((2, 3), True), alpha=0.01)
        return sums[:, :-1] / sums[:, -1:].clamp(min=1e-9)

    seen, shown = around(torch.cat([own.expand_as(colours), colours], 2)).add_(_DARK).split(3, 1)
    gains = warping.enlarge(seen / shown, own).view_as(colours)
    errors = warping.colour_distance((colours * gains - own).flatten(0, 1)).clamp_(max=_MAX_ERROR).view_as(compared)
    return gains, warping.enlarge(around(errors), own).view_as(compared)
