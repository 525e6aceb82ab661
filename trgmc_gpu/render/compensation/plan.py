"""Planning the warps that hold each shot of a short clip still."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import geometry
from ...alignment import Alignment
from ...estimation.congealing.fitting import fit_probes, links_of
from ...estimation.features import Raster
from ...geometry.camera import PINHOLE, Camera, Maps, Poses, Size
from ...geometry.optics import equal_runs

REFERENCES = ("first", "middle", "last")
VIEWS = ("reference", "whole")
_MIN_CROP, _MAX_WIDENING = 0.4, 6.0  # of a side; they bound the zoom where frames share little or lie far apart
# Beyond these a frame is no longer fit to learn from, and the background is let go as far as it takes:
_MAX_ZOOM = 3.0  # times, in or out
_MAX_STRETCH = 1.5  # of one axis over the other, at the frame's centre
_MAX_FORESHORTENING = 2.5  # of one corner's depth over another's
_FREEDOMS = (1.0, 0.85, 0.7, 0.5, 0.25, 0.0)  # the shares of zoom, shear and perspective that are tried in turn
_EDGE_PROBES = 9  # points along each side of a frame, whose edges curve once it is warped through a lens
_ROUNDING = 1e-10  # in a matrix's entries; a warp this near the identity is the identity


class Cameras(NamedTuple):
    """What a shot was filmed through, and what its output is seen through: its reference frame's camera, zoomed."""

    source: Camera = PINHOLE
    output: Camera = PINHOLE


class WarpPlan(NamedTuple):
    """Methods number the frames through the whole batch, from 0 to B * T."""

    warps: Tensor  # [B, T, 3, 3] from each frame's ideal pixels to the output's
    aligned: Tensor  # [B, T] bool
    references: Tensor  # [B] the index of each clip's reference frame
    cameras: list[Cameras]  # [B * T] in the clips' pixels
    ranks: np.ndarray  # [B * T] each frame's place in its shot

    def maps(self, frames: np.ndarray, size: Size, device: torch.device) -> Maps:
        parts = [source.warp_maps(output, size, device) for source, output, _ in self._runs(frames)]
        return parts[0] if len(parts) == 1 else Maps(*map(torch.cat, zip(*parts, strict=True)))

    def rays(self, size: Size, device: torch.device) -> Tensor:  # [B * T, 3, m, n]
        """Return what `kernels.warp` takes."""
        runs = list(self._runs(np.arange(len(self.ranks))))
        shape = max(source.camera.lattice(size[::-1]) for source, _, _ in runs)
        return torch.cat([source.warp_rays(output, size, shape, device) for source, output, _ in runs])

    def move(
        self,
        frames: np.ndarray,  # [N]
        points: Tensor,  # [N, M, 2]
        projection: Callable[[Tensor, Tensor], Tensor],
    ) -> Tensor:  # [N, M, 2] in the output
        return torch.cat(
            [
                output.camera.distort(projection(source.matrices, source.camera.undistort(points[run])))
                for source, output, run in self._runs(frames)
            ]
        )

    def plain_warps(self, size: Size) -> Tensor:  # [B, T, 3, 3]
        """Return the plain homographies that come closest, from each frame's pixels to the output's."""
        warps, raster = self.warps.flatten(0, 1).clone(), Raster(*size)
        to_unit, from_unit = raster.to_unit(), geometry.invert(raster.to_unit())
        is_bent = np.array([cameras != Cameras() for cameras in self.cameras], bool)
        bent = np.flatnonzero(is_bent & (warps != geometry.identities()).flatten(1).any(1).numpy())

        def move(probes: Tensor) -> Tensor:
            pixels = geometry.project(from_unit, probes).expand(len(bent), -1, -1)
            return geometry.project(to_unit, self.move(bent, pixels, geometry.project))[:, None]

        if len(bent):
            fitted = fit_probes(links_of(move, raster), (to_unit @ warps[bent] @ from_unit)[:, None], PINHOLE)
            warps[bent] = from_unit @ fitted[:, 0] @ to_unit
        return warps.view_as(self.warps)

    def _runs(self, frames: np.ndarray) -> Iterator[tuple[Poses, Poses, slice]]:
        """Yield the poses of frames that share their cameras, and of their output."""
        warps = self.warps.flatten(0, 1)
        for (source, output), run in equal_runs([self.cameras[frame] for frame in frames]):
            yield (
                Poses(warps[frames[run]], source.at(self.ranks[frames[run]])),
                Poses(geometry.identities(1), output),
                run,
            )


def plan_warps(alignments: Sequence[Alignment], size: Size, reference: str, view: str, crop: bool) -> WarpPlan:
    """Plan the warps of clips of one length, whose frames now have `size`. Each shot has its own reference."""
    length = len(alignments[0])
    wanted = {"first": 0, "middle": length // 2, "last": length - 1}[reference]
    warps = geometry.identities(len(alignments), length).numpy()
    aligned = np.zeros((len(alignments), length), bool)
    cameras = [Cameras()] * (len(alignments) * length)
    ranks = np.zeros((len(alignments), length), np.int64)
    for clip, alignment in enumerate(alignments):
        shots = alignment.shots.numpy()
        for rows in (np.flatnonzero(shots == shot) for shot in np.unique(shots)):
            # A selection of frames can leave a shot and come back; slicing joins those parts up.
            part = alignment if len(rows) == length else alignment[rows]
            aligned[clip, rows] = _is_aligned(part)
            usable = np.flatnonzero(aligned[clip, rows])
            if not len(usable):
                continue
            anchor = usable[np.abs(rows[usable] - wanted).argmin()]
            to_size = geometry.resizing(alignment.size, size)
            steps = to_size @ part._ideal_steps @ geometry.resizing(size, alignment.size)
            held = _held_still(steps, int(anchor), size)
            camera = part._camera(slice(None)).rescaled(to_size)
            output = camera.at([int(anchor)])
            if crop or view == "whole":
                zoom = _zoom(Poses(held, camera), Poses(geometry.identities(1), output), size, crop)
                held, output = zoom @ held, output.rescaled(zoom)
            warps[clip, rows], ranks[clip, rows] = held.numpy(), np.arange(len(rows))
            for row in rows.tolist():
                cameras[clip * length + row] = Cameras(camera, output)
    return WarpPlan(
        torch.from_numpy(warps),
        torch.from_numpy(aligned),
        torch.full((len(alignments),), wanted),
        cameras,
        ranks.ravel(),
    )


def _is_aligned(shot: Alignment) -> np.ndarray:  # [T] bool
    """Tell which frames are fit to be the reference, and to fill the background from.

    Beside measured frames, the steps of the others may be guesses through a cover. With none, every step was seen.
    """
    if (measured := shot.measured.numpy()).any():
        return measured
    has_step = (shot.steps.numpy() != geometry.IDENTITY).any((1, 2))
    return has_step | np.roll(has_step, -1)


def _held_still(steps: Tensor, anchor: int, size: Size) -> Tensor:  # [T, 3, 3] of one shot -> [T, 3, 3]
    """Chain the steps from each frame to the anchor, so that no segment's end shows."""
    to_centre = geometry.scale_and_shift(1, 1, (1 - size[0]) / 2, (1 - size[1]) / 2)
    centred = to_centre @ steps @ geometry.invert(to_centre)
    for freedom in _FREEDOMS:
        tamed = centred
        if freedom < 1:
            tamed = geometry.blend(_rigid_part(centred), centred, centred.new_full((len(steps),), freedom))
        warps = _outwards(tamed, anchor)
        if _is_tame(warps.numpy(), size):
            break
    is_unmoved = np.abs(warps.numpy() - geometry.IDENTITY).max((1, 2)) < _ROUNDING
    warps = geometry.normalise(geometry.invert(to_centre) @ warps @ to_centre)
    warps.numpy()[is_unmoved] = geometry.IDENTITY  # exactly, so that those frames are copied to the bit
    return warps


def _outwards(steps: Tensor, anchor: int) -> Tensor:  # [T, 3, 3]
    """Chain from the anchor outwards, so that the products stay well conditioned."""
    back_in_time = torch.cat([geometry.identities(1), steps[1 : anchor + 1].flip(0)])
    factors = torch.cat([back_in_time, geometry.invert(steps[anchor + 1 :])])
    products = geometry.chain(factors, restarts=torch.arange(len(factors)) == anchor + 1)
    earlier, later = products.tensor_split([anchor + 1])
    return torch.cat([earlier.flip(0), later])


def _rigid_part(steps: Tensor) -> Tensor:  # [T, 3, 3] about the frame's centre
    """Return the shift and the roll at the centre, which no number of steps can turn into a stretch."""
    centre, jacobian = (values[..., 0] for values in geometry.project_with_jacobian(steps, steps.new_zeros(1, 2)))
    xx, xy, yx, yy = jacobian.flatten(1).T
    return geometry.translations(centre) @ geometry.rotations(torch.atan2(yx - xy, xx + yy))


def _is_tame(warps: np.ndarray, size: Size) -> bool:  # [T, 3, 3] about the frame's centre
    depth, slack = warps[:, 2, 2], np.abs(warps[:, 2, :2]) @ (np.array(size) - 1) / 2  # at the centre, and to a corner
    if not (depth + slack < _MAX_FORESHORTENING * (depth - slack)).all():
        return False
    scaled = warps / depth[:, None, None]
    longer, shorter = np.linalg.svd(scaled[:, :2, :2] - scaled[:, :2, 2:] * scaled[:, 2:, :2], compute_uv=False).T
    return bool(((longer < _MAX_STRETCH * shorter) & (longer < _MAX_ZOOM) & (shorter > 1 / _MAX_ZOOM)).all())


def _zoom(frames: Poses, output: Poses, size: Size, crop: bool) -> Tensor:  # [3, 3]
    """Fill the output with what all frames show, or else with all that any shows."""
    last = (torch.tensor(size, dtype=torch.float64) - 1).clamp(min=1)
    places = frames.transfer(geometry.frame_lattice(size, _EDGE_PROBES), output) / last
    places = places.clamp(-_MAX_WIDENING, 1 + _MAX_WIDENING)
    if crop:
        x, y = places.unflatten(1, (_EDGE_PROBES, _EDGE_PROBES)).unbind(-1)
        low, high = torch.stack([x[..., 0].max(), y[:, 0].max()]), torch.stack([x[..., -1].min(), y[:, -1].min()])
        side = float((high - low).min().clamp(_MIN_CROP, 1))
        start = ((low + high - side) / 2).clamp(0, 1 - side)
    else:
        low, high = places.amin((0, 1)), places.amax((0, 1))
        side = float((high - low).max().clamp(min=1))
        start = (low + high - side) / 2
    shift_x, shift_y = (-start * last / side).tolist()
    return geometry.scale_and_shift(1 / side, 1 / side, shift_x, shift_y)
