"""The background as seen from above, in the units of some landmarks."""

import math
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from ..geometry import frame_lattice, homogeneous, invert, lattice, project
from ..geometry.camera import Maps, to_maps
from ..geometry.ground import Ground
from ..media.images import to_pillow
from ..runtime.devices import upload
from .scene import Plate
from .warping import as_bytes, resample

_MAX_SIDE = 2048  # pixels
_REACH = 0.5  # of the landmarks' spread, that is shown beyond them; further out are the stands, and at last the horizon
_FRAMES, _PROBES = 64, 33  # that are searched for the ground which they see; points along each side of one
_MARGIN = 0.02  # of the longer side
_TICKS = 8  # at most, along the longer side


class TopView(NamedTuple):
    image: Image.Image
    corner: tuple[float, float]  # X and Y at the centre of the top-left pixel
    pitch: tuple[float, float]  # X from one column to the next, and Y from one row to the next

    def world_file(self) -> str:
        """Return the six lines by which GIS programs place a picture."""
        return "".join(f"{value:.15g}\n" for value in (self.pitch[0], 0, 0, self.pitch[1], *self.corner))


def top_view(plate: Plate, ground: Ground, rows: np.ndarray, places: Tensor) -> TopView:
    """Draw the ground around landmarks at `places` `[N, 2]`, which were seen in these `rows` of the segment."""
    to_frames = invert(ground._poses_at(rows).matrices) @ ground._plane
    depths = (to_frames @ homogeneous(places[:, None]))[:, 2, 0]
    extent = torch.cat([places, _seen_ground(plate, ground, places)])
    low, high = extent.amin(0), extent.amax(0)
    margin = _MARGIN * float((high - low).max())
    low, high = low - margin, high + margin

    areas = torch.linalg.det(to_frames) / depths**3  # pixels for each square unit; negative where the axes are mirrored
    pitch = _round_up(max(float(areas.abs().median() ** -0.5) / 2, float((high - low).max()) / _MAX_SIDE))
    (left, bottom), (right, top) = (low / pitch).floor().tolist(), (high / pitch).ceil().tolist()
    size = int(right - left) + 1, int(top - bottom) + 1
    # Y runs whichever way shows the ground as from above, and not as in a mirror.
    first, last, down = (bottom, top, pitch) if areas.median() > 0 else (top, bottom, -pitch)
    points = lattice((left * pitch, first * pitch), (right * pitch, last * pitch), *size)

    canvas, rays = plate.canvas, to_frames[0] @ homogeneous(points)
    on_plate = project(to_maps(canvas.size), canvas.place_rays(rows[:1], rays[None]))[0].T.reshape(2, 1, *size[::-1])
    maps = Maps(*upload(on_plate.clamp(-2, 2), plate.colour.device, torch.float32))
    image = to_pillow(as_bytes(resample(plate.rgba()[None].float(), maps, padding="zeros"))[0])
    view = TopView(image, (left * pitch, first * pitch), (pitch, down))
    _draw_scale(view)
    return view


def _seen_ground(plate: Plate, ground: Ground, landmarks: Tensor) -> Tensor:  # [N, 2]
    canvas = plate.canvas
    rows = canvas.rows[:: math.ceil(len(canvas.rows) / _FRAMES)]
    places = ground.to_world(frame_lattice(canvas.frame_size, _PROBES).expand(len(rows), -1, -1), rows)
    low, high = landmarks.amin(0), landmarks.amax(0)
    reach = _REACH * (high - low).max()
    return places[((places > low - reach) & (places < high + reach)).all(-1)]


def _round_up(length: float) -> float:
    """Round up to 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(length))
    return next(factor * power for factor in (1, 2, 5, 10) if factor * power >= length)


def _draw_scale(view: TopView) -> None:
    """Draw ticks with their X along the upper edge, and with their Y along the left one."""
    draw, side = ImageDraw.Draw(view.image), max(view.image.size)
    height = max(11, side // 70)
    font, step = ImageFont.load_default(height), _round_up(side * view.pitch[0] / _TICKS)
    for axis, (start, pitch, length) in enumerate(zip(view.corner, view.pitch, view.image.size, strict=True)):
        low, high = sorted((start, start + pitch * (length - 1)))
        for value in step * np.arange(math.ceil(low / step), math.floor(high / step) + 1):
            place, order = (value - start) / pitch, 1 - 2 * axis
            edge, end, label = ((place, inward)[::order] for inward in (0, height, 1.2 * height))
            draw.line([edge, end], "black", 4)
            draw.line([edge, end], "white", 2)
            text = f"{'XY'[axis]} = {value + 0.0:.10g}"
            anchor = ("mt", "lm")[axis]
            draw.text((label[0], label[1]), text, "white", font, anchor, stroke_width=2, stroke_fill="black")
