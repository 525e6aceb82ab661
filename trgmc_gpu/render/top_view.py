"""The background as seen from above, in the coordinates of some landmarks or of a map."""

import math

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont

from ..geometry import frame_lattice, homogeneous, invert, lattice, project
from ..geometry.camera import Maps, Size, to_maps
from ..geometry.ground import Patch, Site
from ..media.images import to_pillow
from ..runtime.devices import upload
from .scene import Plate
from .warping import as_bytes, resample

_MAX_SIDE = 2048  # pixels
_REACH = 0.5  # of the landmarks' spread, that is shown beyond them; further out are the stands, and at last the horizon
_FRAMES, _PROBES = 64, 33  # that are searched for the ground which they see; points along each side of one
_MARGIN = 0.02  # of the longer side
_TICKS = 6  # at most, along the longer side


class TopView:
    """A clear picture of the ground that the site's frames see, on which their backgrounds are then painted."""

    def __init__(self, site: Site, frame_size: Size) -> None:
        extent = np.concatenate([_seen_ground(patch, frame_size, site.metres) for patch in site.patches]) * site.metres
        margin = _MARGIN * np.ptp(extent, axis=0).max()
        low, high = extent.min(0) - margin, extent.max(0) + margin
        areas = np.concatenate([np.abs(np.linalg.det(patch.slopes())) for patch in site.patches]) / np.prod(site.metres)
        pitch = _round_up(max(np.median(areas) ** -0.5 / 2, (high - low).max() / _MAX_SIDE))
        (left, bottom), (right, top) = np.floor(low / pitch), np.ceil(high / pitch)
        # Y runs whichever way shows the ground as from above, and not as in a mirror.
        first, down = (top, -1) if site.patches[0].is_y_up() else (bottom, 1)
        self.corner = np.array([left, first]) * pitch / site.metres  # X and Y at the centre of the top-left pixel
        self.pitch = np.array([1, down]) * pitch / site.metres  # X from one column to the next, and Y from one row
        self.image = Image.new("RGBA", (int(right - left) + 1, int(top - bottom) + 1))
        self._names = ("lon", "lat") if site.is_degrees else ("X", "Y")

    def paint(self, plate: Plate, patch: Patch) -> None:
        """Add a segment's background under those before it."""
        size, canvas, row = self.image.size, plate.canvas, patch.rows[len(patch.rows) // 2 :][:1]
        points = lattice(tuple(self.corner), tuple(self.corner + self.pitch * np.subtract(size, 1)), *size)
        rays = invert(patch.ground._poses_at(row).matrices) @ patch.ground._plane @ homogeneous(points)
        on_plate = project(to_maps(canvas.size), canvas.place_rays(row, rays))[0].T.reshape(2, 1, *size[::-1])
        maps = Maps(*upload(on_plate.clamp(-2, 2), plate.colour.device, torch.float32))
        layer = to_pillow(as_bytes(resample(plate.rgba()[None].float(), maps, padding="zeros"))[0])
        self.image = Image.alpha_composite(layer, self.image)

    def world_file(self) -> str:
        """Return the six lines by which GIS programs place a picture."""
        return "".join(f"{value:.15g}\n" for value in (self.pitch[0], 0, 0, self.pitch[1], *self.corner))

    def with_scale(self) -> Image.Image:
        """Draw ticks with their X along the upper edge, and with their Y along the left one."""
        image = self.image.copy()
        draw, side = ImageDraw.Draw(image), max(image.size)
        height = max(11, side // 70)
        font = ImageFont.load_default(height)
        for axis, (start, pitch, length) in enumerate(zip(self.corner, self.pitch, image.size, strict=True)):
            (low, high), step = sorted((start, start + pitch * (length - 1))), _round_up(side * abs(pitch) / _TICKS)
            for value in step * np.arange(math.ceil(low / step), math.floor(high / step) + 1):
                place, order = (value - start) / pitch, 1 - 2 * axis
                edge, end, label = ((place, inward)[::order] for inward in (0, height, 1.2 * height))
                if axis and place < 3 * height:  # the other axis has its labels there
                    continue
                draw.line([edge, end], "black", 4)
                draw.line([edge, end], "white", 2)
                text, anchor = f"{self._names[axis]} = {value + 0.0:.10g}", ("mt", "lm")[axis]
                draw.text((label[0], label[1]), text, "white", font, anchor, stroke_width=2, stroke_fill="black")
        return image


def _seen_ground(patch: Patch, frame_size: Size, metres: np.ndarray) -> np.ndarray:  # [N, 2]
    rows = patch.covered[:: math.ceil(len(patch.covered) / _FRAMES)]
    places = patch.ground.to_world(frame_lattice(frame_size, _PROBES).expand(len(rows), -1, -1), rows).numpy()
    low, high = patch.places.min(0), patch.places.max(0)
    reach = _REACH * ((high - low) * metres).max() / metres
    return np.r_[patch.places, places[((places > low - reach) & (places < high + reach)).all(-1)]]


def _round_up(length: float) -> float:
    """Round up to 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(length))
    return next(factor * power for factor in (1, 2, 5, 10) if factor * power >= length)
