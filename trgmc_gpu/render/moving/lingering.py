"""Finding the subjects that linger for so long that they are part of the plate, and so cannot be taken out.

Only the *pieces* of such a subject that sway differ from the plate, and removing those would maim it. A piece shows by
its outline: along some of it the plate has an edge, while the frame goes on in the subject's own colours.
"""

import math
from collections import deque
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from ...geometry.camera import Maps
from ...kernels import blur, dilate, halved
from ...media.pixels import resize, size_of
from ...runtime.devices import in_halves, joined, upload
from ..scene import Plate
from ..warping import enlarge, resample
from .labelling import Components, colour_odds
from .masks import Foreground, small_size

_SHARPER, _MIN_STEP = 2.0, 8.0  # times the frame's step, and grey levels more, from which an edge is the plate's
_SUBJECT_COLOUR = 1.5  # odds that a colour is the foreground's; it is about four times as common there
_MIN_CUT = 0.07  # of a part's outline; a dancer before a fountain of her dress's colour reaches 0.04
_MIN_LEFT = 0.35  # of it, in any colour: the part is then the place that the subject has left
_MIN_SIGHTINGS = 8  # frames in which a place has held a piece; fewer come by chance
_LOOKAHEAD = 32  # frames, so that a subject is whole from the start
_NEAR = 0.08  # of the frame's longer side, around such a place; the subject's other pieces lie there
_NEVER = 1 << 30


def with_lingering(plate: Plate, found: Iterator[Foreground]) -> Iterator[tuple[Foreground, Tensor]]:
    """Yield each of a segment's batches with the parts that must stay, as bool masks of the size of its odds."""
    canvas, device = plate.canvas, plate.colour.device
    scale = max(small_size(canvas.frame_size, None)) / 2 / max(canvas.frame_size)
    width, height = (max(1, round(side * scale)) for side in canvas.size)
    small = resize(torch.cat([plate.colour, plate.is_true], 1), (width, height))
    sightings = torch.zeros(1, width * height, dtype=torch.int32, device=device)
    known_from = torch.full_like(sightings[0], _NEVER)  # the row from which each place is known to hold a subject
    waiting = deque[tuple[Foreground, Tensor]]()

    def look(batch: Foreground, some: slice) -> tuple[Tensor, Tensor]:  # [n, h * w] each
        maps = canvas.from_frames(batch.rows[some], device, size=size_of(batch.colours))
        pieces = _pieces(batch.colours[some], halved((batch.odds[some] > 0).float()) > 0, resample(small, maps))
        return _nearest(maps, width, height), pieces.flatten(1).int()

    for batch in found:
        places, pieces = joined(in_halves(partial(look, batch), len(batch.rows)))
        seen = pieces.new_zeros(len(pieces), width * height).scatter_reduce_(1, places, pieces, "amax")
        sightings = seen.cumsum(0, dtype=torch.int32).add_(sightings[-1])
        rows = upload(batch.rows[:, None], device, torch.int32)
        known_from = torch.minimum(known_from, torch.where(sightings >= _MIN_SIGHTINGS, rows, _NEVER).amin(0))
        waiting.append((batch, places))
        while waiting and min(waiting[0][0].rows[-1] + _LOOKAHEAD, canvas.rows[-1]) <= batch.rows[-1]:
            due, places = waiting.popleft()
            yield due, _parts_near(due, known_from[places] <= upload(due.rows[:, None] + _LOOKAHEAD, device))


def _nearest(maps: Maps, width: int, height: int) -> Tensor:  # -> [n, h * w] pixels of an image of that size
    column = ((maps.x + 1) * (width / 2)).long().clamp_(0, width - 1)
    row = ((maps.y + 1) * (height / 2)).long().clamp_(0, height - 1)
    return (row * width + column).flatten(1)


def _pieces(colours: Tensor, is_moving: Tensor, plate: Tensor) -> Tensor:  # [n, 3, 1 and 4, h, w] -> [n, 1, h, w] bool
    """Mark the parts that are pieces. The `plate` has RGB, and where that is true."""
    grown, (expected, is_known) = dilate(is_moving, 1), plate.split(3, 1)
    parts, outline = Components.of(grown), grown & ~is_moving
    is_plates = _step(expected, is_moving) > _SHARPER * _step(colours, is_moving) + _MIN_STEP
    is_plates &= outline & (is_known > 0.5)
    is_cut = is_plates & (colour_odds(is_moving.float(), colours) > _SUBJECT_COLOUR)
    length = parts.sums(outline)
    return parts.masks((parts.sums(is_cut) > _MIN_CUT * length) | (parts.sums(is_plates) > _MIN_LEFT * length))


def _step(colours: Tensor, is_inside: Tensor) -> Tensor:  # [n, 3 and 1, h, w] -> [n, 1, h, w] grey levels
    """Return how much the colours just inside a mask differ from those just outside."""
    inside, outside = (blur(colours * side, 1) / (blur(side.float(), 1) + 1e-4) for side in (is_inside, ~is_inside))
    return (inside - outside).abs().mean(1, True)


def _parts_near(found: Foreground, is_held: Tensor) -> Tensor:  # [n, h * w] bool -> [n, 1, 2 h, 2 w] bool
    parts = Components.of(dilate(halved((found.with_shadows > 0).float()) > 0, 1))
    is_near = dilate(is_held.view(parts.shape), math.ceil(_NEAR * max(parts.shape[2:])))
    return enlarge(parts.masks(parts.sums(is_near) > 0).float(), found.odds) > 0.5
