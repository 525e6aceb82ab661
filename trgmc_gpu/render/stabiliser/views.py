"""Planning what each frame of a stabilised video shows, and warping the frames to that."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ... import kernels
from ...alignment import Alignment
from ...errors import TrgmcWarning
from ...estimation.congealing.fitting import fit_probes
from ...geometry import checked_points, homogeneous, invert, lattice, map_boxes, project
from ...geometry.camera import PINHOLE, Camera, Size
from ...geometry.optics import equal_runs
from ...kernels import dilate, erode, over
from ...kernels.links import Links
from ...kernels.types import OPAQUE, Fade
from ...media.clip import PixelFormat, grouped
from ...media.pixels import size_of
from ...runtime.devices import upload
from ...runtime.indexing import chunks, runs
from ...runtime.threads import thread_pool
from ..exposure import matching_gains
from ..footage import Footage, Reader
from ..scene import Plate, Scene
from ..warping import Planes, as_bytes, enlarge, inpainted, resample, rescale
from .mesh import Mesh, Outline
from .shot import ShotPlanner, SteadyOptions

if TYPE_CHECKING:
    from ...media.tiff import TiffStack

_OVERRUN = 0.02  # of the longer side; a smaller departure from the smooth path is spread so gently that nobody sees it
_NOTCH = 4  # cells of radius; the layer's edge has such notches where the scene happened to look like it
_LASTING = 0.5  # of a shot's frames; the crop keeps clear of what is fixed in more
_LATTICE = 65  # points along each side at which maps are computed; a lens is as good as straight between them

_INVERSE_ROUNDS = 6  # each cuts the error by the slope of the mesh, which is seldom over a tenth

_BYTES_PER_PIXEL, _PLANE_BYTES_PER_PIXEL = 30, 12  # of a frame, while it is warped in RGB, and in YUV
_SEAM = Fade(-1.5, 0.5)  # over which a frame gives way to the background, so that no hard edge shows


@dataclass(frozen=True, eq=False)
class SteadyViews:
    """An output pixel is cropped, moved by its frame's correction, and then by the mesh."""

    alignment: Alignment
    mesh: Mesh
    crops: Tensor  # [T] the share of each side that is kept
    corrections: Tensor  # [T, 3, 3] units, from the steady camera to the real one
    offsets: Tensor  # [T, V, 2] float16 units, at the real frame's vertices
    shake: Tensor  # [T, 2] pixels, of the input and of the output
    overrun: Tensor  # [T] pixels by which the crop has kept the output from the smooth path
    shots: list[slice]
    outlines: list[Outline]  # of each shot
    fills: bool  # see `SteadyOptions`

    def lens_of(self, row: int) -> Camera:  # in units
        return self.alignment._camera([row]).lens.rescaled(self.mesh.to_units)

    def sources(self, rows: np.ndarray, points: Tensor) -> Tensor:  # [N, 2] -> [B, N, 2], all in units
        """Return where these points of the output lie in the input frames."""
        corrections, cropped = self.corrections[rows], points * self.crops[rows, None, None]
        lenses = equal_runs([self.lens_of(row) for row in rows])
        moved = torch.cat([lens.transfer(corrections[run], cropped[run]) for lens, run in lenses])
        return moved + self.mesh.sample(self.offsets[rows], moved)

    def ideal_sources(self, rows: np.ndarray) -> Tensor:  # rows of one segment -> [B, 3, m, n]
        """Return the ideal pixels of the input frames that a lattice over the output shows, without the mesh."""
        cropped = self._lattice(self.mesh.size, _LATTICE) * self.crops[rows, None, None]
        ideal = self.corrections[rows] @ homogeneous(self.lens_of(rows[0]).undistort(cropped))
        return (self.mesh.to_pixels @ ideal).unflatten(-1, (_LATTICE, _LATTICE))

    def rays(self, rows: np.ndarray, size: Size, device: torch.device) -> Tensor:  # [B, 3, m, m]
        """Return what `kernels.warp` takes for these rows, for the output or for a smaller plane of it."""
        side = 1 + math.ceil((_LATTICE - 1) * min(1, size[0] / self.mesh.size[0]))
        sources = self.sources(rows, self._lattice(size, side))
        rays = homogeneous(sources / sources.new_tensor(self.mesh.extent))
        return upload(rays.unflatten(-1, (side, side)), device, torch.float32)

    def _lattice(self, size: Size, side: int) -> Tensor:  # [side * side, 2] units
        """Return a lattice between the outermost pixels of a picture of `size`."""
        right, bottom = (edge * (1 - 1 / pixels) for edge, pixels in zip(self.mesh.extent, size, strict=True))
        return lattice((-right, -bottom), (right, bottom), side, side)

    def summary(self) -> str:
        least, most = (f"{crop:.0%}" for crop in self.crops.aminmax())
        before, after = self.shake.mean(0).tolist()
        return (
            f"The stabilised video keeps {least if least == most else f'{least} to {most}'} of each side. "
            f"Its shake, the change in motion from frame to frame, is {after:.2f} px; the input's is {before:.2f} px."
        )

    def remarks(self) -> list[str]:
        """Return the quality warnings for the stabilised video."""
        late = (self.overrun > _OVERRUN * max(self.mesh.size)).numpy()
        if not late.any():
            return []
        return [
            f"The shake is larger than the crop can hide in {late.sum()} of {len(late)} frames, by up to "
            f"{self.overrun.max():.0f} px, so some of it remains; lower the crop or the smoothing, or fill the border."
        ]


def _lasting(footage: Footage, shot: slice) -> np.ndarray:  # [h, w] bool
    masks, which = footage.fixed_layer(np.arange(shot.start, shot.stop))
    return np.tensordot(np.bincount(which), masks, 1) > _LASTING * len(which)


def plan_views(footage: Footage, options: SteadyOptions, ignore: Any = None) -> SteadyViews:
    """Plan each shot. `ignore` serves only if the motion field has yet to be measured."""
    alignment = footage.with_motion_field(ignore)
    mesh = Mesh(alignment.size, float(footage.clip.pixel_aspect))
    shots = [slice(rows[0], rows[-1] + 1) for rows in runs(alignment.shots.numpy())]
    outlines = [Outline.within(mesh, _lasting(footage, shot)) for shot in shots]
    with thread_pool(footage.device), torch.inference_mode():
        outlined = zip(shots, outlines, strict=True)
        plans = [ShotPlanner(alignment[rows], mesh, each, options).plan() for rows, each in outlined]
    crops, corrections, offsets, shake, overrun = map(torch.cat, zip(*plans, strict=True))
    views = SteadyViews(alignment, mesh, crops, corrections, offsets, shake, overrun, shots, outlines, options.fills)
    for remark in views.remarks():
        warnings.warn(f"{footage.clip.name}: {remark}", TrgmcWarning, stacklevel=1)
    return views


@dataclass(frozen=True, eq=False, repr=False)
class SteadyPath:
    """What `render.steady_path` gives. A `frame` is a row of the alignment, and all tensors are float64 on the CPU."""

    _views: SteadyViews

    def __repr__(self) -> str:
        return f"SteadyPath({len(self.crops)} frames, crop={self.crops.min():.2f})"

    @property
    def crops(self) -> Tensor:
        """Return `(T,)`, the share of each side that is kept."""
        return self._views.crops

    @property
    def shake(self) -> Tensor:
        """Return `(T,)`, the change in the output's motion from one frame to the next, in the input's pixels."""
        return self._views.shake[:, 1]

    @cached_property
    def homographies(self) -> Tensor:
        """Return `(T, 3, 3)`, the closest plain homographies from each frame's pixels to its output's."""
        views, mesh, parts = self._views, self._views.mesh, []
        for rows in chunks(np.arange(len(self.crops))):
            sources = views.sources(rows, mesh.vertices)[:, None]
            weight = torch.ones_like(sources[..., 0])
            links = Links.isotropic(mesh.vertices.expand_as(sources), sources, weight, weight > 0)
            zooms = torch.stack([self.crops[rows], self.crops[rows], weight[:, 0, 0]], 1).diag_embed()
            parts.append(fit_probes(links, (views.corrections[rows] @ zooms)[:, None], PINHOLE)[:, 0])
        return mesh.to_pixels @ invert(torch.cat(parts)) @ mesh.to_units

    def to_output(self, points: Any, frame: int) -> Tensor:
        """Map pixels `(..., 2)` of an input frame to its output, through the lens, the shutter and the mesh."""
        points, mesh = checked_points(points, 2), self._views.mesh
        rows = np.array([self._views.alignment._row(frame)])
        recorded = project(mesh.to_units, points.reshape(1, -1, 2))
        moved = recorded
        for _ in range(_INVERSE_ROUNDS):
            moved = recorded - mesh.sample(self._views.offsets[rows], moved)
        cropped = self._views.lens_of(rows[0]).transfer(invert(self._views.corrections[rows]), moved)
        return project(mesh.to_pixels, cropped / self.crops[rows]).reshape(points.shape)

    def boxes_to_output(self, boxes: Any, frame: int) -> Tensor:
        """Map boxes `(..., 4)` as `x1, y1, x2, y2` to the upright box around each one's mapped corners."""
        return map_boxes(lambda corners: self.to_output(corners, frame), checked_points(boxes, 4))


def steadied(footage: Footage, views: SteadyViews, form: PixelFormat, scene: Scene | None = None) -> Iterator[Planes]:
    """Yield batches in the pixel format `form`. Borders are filled from the `scene`, if need be, but not in YUV."""
    reader, size = footage.reader(form), footage.alignment.size
    if views.fills:
        for plate in (scene or Scene(footage)).plates():
            yield from _filled(footage, reader, views, plate)
        return

    def steady(rows: np.ndarray, *planes: Tensor) -> Planes:
        return tuple(_unfilled(footage, views, rows, plane) for plane in planes)

    per_pixel = _PLANE_BYTES_PER_PIXEL if form is PixelFormat.YUV else _BYTES_PER_PIXEL
    yield from reader.map(steady, np.arange(len(footage.alignment)), per_pixel * size[0] * size[1])


def _filled(footage: Footage, reader: Reader, views: SteadyViews, plate: Plate) -> Iterator[Planes]:
    """Warp one segment's frames, and show the plate wherever they do not reach."""
    size, device = footage.alignment.size, footage.device

    def steady(rows: np.ndarray, pixels: Tensor) -> Planes:
        rays, layer = views.rays(rows, size, device), _layer(footage, rows)
        frames, coverage = kernels.warp(pixels, rays, size, _SEAM)
        frames, coverage = frames.float(), coverage[:, None]
        if layer is not None:
            coverage = torch.minimum(coverage, kernels.warp(as_bytes(OPAQUE * (1 - layer)), rays, size).frames)
        on_plate = plate.canvas.from_frames(rows, device, views.ideal_sources(rows))
        backdrop = resample(plate.colour[:, : frames.shape[1]], on_plate)
        frames = over(frames, coverage / OPAQUE, backdrop * matching_gains(backdrop, frames, coverage == OPAQUE))
        frames = frames if pixels.is_floating_point() else as_bytes(frames)
        return (_with_layer(frames, pixels, layer),)

    return reader.map(steady, plate.canvas.rows, _BYTES_PER_PIXEL * size[0] * size[1])


def steadied_slices(footage: Footage, stack: TiffStack, views: SteadyViews) -> Iterator[Tensor]:  # [n, C, H, W] floats
    """Yield every channel of every slice of a stack, stabilised and in its own units."""
    width, height = footage.alignment.size
    rows = np.arange(len(footage.alignment)).repeat(stack.slices)
    length = footage.batch_length(_BYTES_PER_PIXEL * stack.channels * width * height)
    for number, group in enumerate(grouped(stack.values(footage.frame_numbers), length)):
        batch = rows[number * length :][: len(group)].repeat(stack.channels)
        pixels = upload(np.stack(group).astype(np.promote_types(stack.dtype, np.float32)), footage.device)
        yield _unfilled(footage, views, batch, pixels.flatten(0, 1)[:, None]).view_as(pixels)


def _unfilled(footage: Footage, views: SteadyViews, rows: np.ndarray, pixels: Tensor) -> Tensor:  # [B, C, h, w]
    """Warp any plane. The fixed layer is painted over first, or a second copy of it would move with the picture."""
    scene, layer = pixels, _layer(footage, rows)
    if layer is not None:
        beneath = enlarge(inpainted(enlarge(pixels.float(), layer), 1 - layer), pixels)
        scene = torch.where(rescale(layer, size_of(pixels), "nearest") > 0, beneath.to(pixels.dtype), pixels)
    rays = views.rays(rows, size_of(pixels), pixels.device).to(torch.promote_types(pixels.dtype, torch.float32))
    frames = kernels.warp(scene, rays, size_of(pixels)).frames
    return _with_layer(frames, pixels, layer)


def _layer(footage: Footage, rows: np.ndarray) -> Tensor | None:  # [B, 1, h, w] 0 or 1
    masks, which = footage.fixed_layer(rows)
    return upload(masks[which, None], footage.device, torch.float32) if masks.any() else None


def _with_layer(frames: Tensor, pixels: Tensor, layer: Tensor | None) -> Tensor:
    """Copy the layer back from the input, without the margin of a cell that its mask has."""
    if layer is None:
        return frames
    return torch.where(enlarge(erode(dilate(layer, _NOTCH), _NOTCH + 1), pixels) > 0.5, pixels, frames)
