"""The black surround of a picture, such as bars or an endoscope's rim. It is fixed to the frame, and must stay so."""

import warnings
from contextlib import closing
from dataclasses import dataclass
from importlib import import_module

import numpy as np
import torch
from torch import Tensor

from ...errors import TrgmcWarning
from ...geometry import project, resizing
from ...geometry.camera import Size
from ..footage import Footage
from ..warping import fitted
from .mesh import Mesh

_SIDE = 640  # pixels along the frames that are looked at, in which the lengths below are given
_BLACK = 0.08  # of the range from a shot's darkest to its brightest; noise and ringing stay under this
_MAX_BLACK = 32  # grey levels; black is 16 in limited range
_EDGE = 3  # pixels inside the outline that go with the surround, since its edge is blurred
_LIT_EDGE = 0.75  # of the outline, that must be lit just inside in a typical frame; a lamp in the night is not
_MIN_AREA = 0.2  # of the frame, for a picture; a portrait between bars has 0.3
_ROUGHNESS = 0.7  # pixels by which the outline may cut corners
_POINTS_ON_SIDES = 32  # between the corners, in all; a lens and the mesh bend a long side


@dataclass(frozen=True, eq=False)
class Outline:
    """A convex polygon around the picture, in units."""

    places: Tensor  # [N, 2] along it; a corner comes twice
    normals: Tensor  # [N, 2] outwards
    inside: Tensor | None = None  # [1, 1, h, w] float32, 1 on the picture; None if that is the whole frame

    @classmethod
    def of_frame(cls, mesh: Mesh) -> "Outline":
        grid = mesh.vertices.view(*mesh.shape, 2)
        sides = grid[0], grid[-1], grid[:, 0], grid[:, -1]
        normals = grid.new_tensor([[0, -1], [0, 1], [-1, 0], [1, 0]])
        return cls(torch.cat(sides), normals.repeat_interleave(torch.tensor(list(map(len, sides))), 0))

    @property
    def radius(self) -> float:
        """Return the distance from the frame's centre to the nearest side."""
        return float((self.places * self.normals).sum(1).min())


def find_outlines(footage: Footage, shots: list[slice], mesh: Mesh) -> list[Outline]:
    """Find each shot's outline. A surround takes in a corner, so reading stops once all four are lit."""
    size = fitted(mesh.size, (_SIDE, _SIDE))
    outlines: list[Outline] = []
    brightest, total, row = None, np.zeros(size[::-1]), 0
    with closing(footage.grey(size)) as blocks:
        for block in blocks:
            frames = np.nan_to_num(block.pixels.cpu().numpy())
            while len(frames):
                shot = shots[len(outlines)]
                own, frames = np.split(frames, [shot.stop - row])
                brightest = own.max(0) if brightest is None else np.maximum(brightest, own.max(0))
                total, row = total + own.sum(0, np.float32), row + len(own)
                has_corner = brightest[[0, -1]][:, [0, -1]].min() <= _black(brightest)
                if not has_corner and shot is shots[-1]:
                    return [*outlines, Outline.of_frame(mesh)]
                if row == shot.stop:
                    is_sought = has_corner and _has_opencv(footage.clip.name)
                    found = _outline(brightest, total / (row - shot.start), size, mesh) if is_sought else None
                    outlines.append(found or Outline.of_frame(mesh))
                    brightest, total = None, total * 0
    return outlines


def _has_opencv(name: str) -> bool:
    """Tell whether OpenCV loads. On a server it often lacks libGL, and stabilising must work all the same."""
    try:
        import_module("cv2")
    except ImportError as error:
        message = f"{name}: OpenCV did not load ({error}), so any black border will move with the picture"
        warnings.warn(message, TrgmcWarning, stacklevel=1)
        return False
    return True


def _black(brightest: np.ndarray) -> float:  # [h, w]
    """Return the level up to which a pixel is black."""
    if brightest.dtype == np.uint8:
        return min(_MAX_BLACK, int(brightest.min()) + _BLACK * 255)
    has_black = brightest.min() < _BLACK * brightest.max()
    return float(brightest.min() + _BLACK * np.ptp(brightest)) if has_black else -np.inf


def _outline(brightest: np.ndarray, mean: np.ndarray, size: Size, mesh: Mesh) -> Outline | None:  # [h, w] each
    """Outline the largest part that is ever lit, if its edge is mostly lit. Text beside it stays fixed too."""
    import cv2

    black = _black(brightest)
    parts, _ = cv2.findContours((brightest > black).astype(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
    if not parts:
        return None
    hull = cv2.fillConvexPoly(np.zeros(size[::-1], np.uint8), cv2.convexHull(max(parts, key=cv2.contourArea)), (1,))
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * _EDGE + 1,) * 2)
    inside = cv2.erode(hull, disc)
    edge = inside > cv2.erode(inside, np.ones((3, 3), np.uint8))
    if inside.mean() < _MIN_AREA or not edge.any() or (mean[edge] > black).mean() < _LIT_EDGE:
        return None
    polygon = cv2.approxPolyDP(cv2.convexHull(np.argwhere(inside)[:, ::-1].astype(np.int32)), _ROUGHNESS, True)[:, 0]
    corners = project(mesh.to_units @ resizing(size, mesh.size), torch.from_numpy(polygon).double())
    sides = corners.roll(-1, 0) - corners
    normals = torch.nn.functional.normalize(sides.flip(1) * sides.new_tensor([1, -1]), dim=1)
    normals = normals * ((corners - corners.mean(0)) * normals).sum(1, True).sign()
    along = torch.linspace(0, 1, 2 + _POINTS_ON_SIDES // len(sides), dtype=sides.dtype)
    places = corners[:, None] + sides[:, None] * along[:, None]
    mask = torch.from_numpy(inside).float()[None, None]
    outline = Outline(places.flatten(0, 1), normals.repeat_interleave(places.shape[1], 0), mask)
    return outline if outline.radius > _MIN_AREA * min(mesh.extent) else None  # the crop zooms towards the centre
