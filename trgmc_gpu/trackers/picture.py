"""Tracks drawn on the background."""

from __future__ import annotations

import colorsys

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont

from ..alignment import Alignment
from ..render.plates.plate import Plate
from ..render.report import with_lines
from ..runtime.indexing import run_ends
from .mot import Tracks

_HUE_STEP = 0.618  # of the colour circle; the golden ratio keeps near numbers far apart
_PIXELS_PER_TEXT_HEIGHT = 110  # of the picture's longer side


def with_tracks(plate: Plate, tracks: Tracks, alignment: Alignment) -> Image.Image:
    """The path of each track's feet in the plate's segment, broken where it was not seen, and ending in its number."""
    tracks = tracks.at(np.isin(tracks.rows(alignment), plate.canvas.rows)).in_order()
    if not len(tracks.ids):
        return with_lines(plate.rgba(), [], [])
    points = plate.canvas.place(tracks.rows(alignment), torch.from_numpy(tracks.feet)[:, None])[:, 0].numpy()
    starts = np.flatnonzero(tracks.starts_path())
    picture = with_lines(plate.rgba(), np.split(points, starts[1:]), list(map(_colour, tracks.ids[starts])))

    draw, font = ImageDraw.Draw(picture), ImageFont.load_default(max(11, max(picture.size) // _PIXELS_PER_TEXT_HEIGHT))
    for last in np.flatnonzero(run_ends(tracks.ids) & (tracks.ids >= 0)):
        place, track = tuple(points[last].clip(0, picture.size)), tracks.ids[last]
        draw.text(place, str(track), _colour(track), font, "mb", stroke_width=2, stroke_fill="black")
    return picture


def _colour(track: int) -> tuple[int, int, int]:
    red, green, blue = (round(255 * value) for value in colorsys.hsv_to_rgb(track * _HUE_STEP % 1, 0.85, 1))
    return red, green, blue
