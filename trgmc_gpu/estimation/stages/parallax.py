"""Motion beyond the steps: the background's parallax and wobble, and that of the blocks which move otherwise."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from ... import kernels
from ...alignment import Alignment
from ...geometry import lattice, project
from ...geometry.motion_field import BackgroundMotion, as_fields, mesh_shape, mesh_vertices, sample_field
from ...kernels.types import MeshWeights, Smoothing
from ...runtime.devices import upload
from ...runtime.indexing import chunks, run_starts
from ..congealing.fitting import BACKGROUND_DEVIATION
from ..features import FREEZING, Blocks, Scaling
from ..keyframes import KeyframeMap
from .steps import BlockMotion, Steps

_RADII = (0.6, 0.25, 0.15)  # units, of each round's window; a narrower last one follows noise, which shakes a mesh
_SMOOTHING = Smoothing(
    best_sigma=0.002,  # units; a crisp block is trusted no further, since it lies at a depth of its own
    noise=0.0001,  # units; the least that a block is off by
    width=7.0,  # times the typical misfit; with less the ground is lost, and with more a walker is taken in
    damping=0.01,  # of a window's blocks; where fewer are on the background, the wider windows' field stands
)
_SCENERY_WIDTH = 0.8  # of the frame; a subject is seldom as wide, and the blocks at the sides are often lost
_MIN_WEIGHT = 0.5  # a block with less stands still on faint texture, which the codec may have repeated in place
_CODEC_NOISE = 0.15  # pixels, on average, by which compression alone makes blocks stray together


def measure_parallax(keymap: KeyframeMap, steps: Steps, motion: BlockMotion | None, *, subjects: bool) -> np.ndarray:
    """Fit a mesh, `[T, 2, m, n]` float16 units, to what the steps leave of the finest blocks' motion.

    With `subjects`, two more channels hold what they leave of the blocks that move otherwise.
    """
    raster, batcher = keymap.raster, keymap.store.batcher
    shape = mesh_shape((raster.width, raster.height))
    parallax = np.zeros((len(steps.found), 4 if subjects else 2, *shape), np.float16)
    if motion is None:
        return parallax
    blocks = motion.blocks.finer()
    mesh = _mesh_weights(blocks, keymap.device)

    is_scenery = _at_another_depth(motion).index_select(1, motion.blocks.nearest_to(blocks, keymap.device))[:, None]

    def work(part: slice) -> Tensor:
        links = motion.links.map(lambda field: field[part, :, -blocks.count :])
        homographies = motion.solution.homographies[part]
        fitted = kernels.fit_parallax(links._replace(mask=is_scenery[part]), homographies, mesh, _SMOOTHING)
        if not subjects:
            return fitted
        deviations = motion.solution.deviations[part, :, -blocks.count :]
        is_moving = (links.weight > _MIN_WEIGHT) & (deviations > BACKGROUND_DEVIATION)
        own = (links.target - project(homographies, links.source))[:, 0].mT
        at_vertices = torch.where(is_moving, own, 0)[..., _nearest_blocks(blocks, keymap.device)].unflatten(2, shape)
        return torch.cat([fitted, at_vertices.to(fitted.dtype)], 1)

    parallax[1:] = batcher.run(work, len(parallax) - 1, motion.links.bytes_to_fit // len(parallax)).cpu().numpy()
    return parallax


def _at_another_depth(motion: BlockMotion) -> Tensor:  # [B, N] bool
    """Mark a second layer as scenery if it crosses the view, unless it is fixed to the frame like a caption."""
    blocks, links = motion.blocks, motion.links
    moves = links.target[:, 0, : blocks.count] - links.source[:, 0, : blocks.count]
    has_moved = torch.hypot(*moves.unbind(2)) > FREEZING.still * blocks.pitch
    on_layer = upload(motion.background.on_other_layer[:, : blocks.count], has_moved.device) & has_moved
    width = on_layer.unflatten(1, blocks.shape).any(1).float().mean(1, True)
    return on_layer & (width > _SCENERY_WIDTH)


def motion_fields(
    reported: BackgroundMotion,  # with other steps than were measured, perhaps, and through a lens
    rows: np.ndarray,  # [B] of it
    steps: Steps,  # [B] as measured
    parallax: np.ndarray,  # [B, 2, m, n]
    pose_error: np.ndarray,  # [B] units
    scaling: Scaling,
) -> Tensor:  # [B, 2, m, n]
    """Return how much further the background goes, faded to exactly 0 in a frame where that is only noise."""
    raster, shape = scaling.raster, mesh_shape(scaling.size)
    vertices = mesh_vertices(scaling.size, shape).expand(len(rows), -1, -1)
    in_units = project(scaling.to_unit(), vertices)
    moved = project(torch.from_numpy(steps.homographies), in_units)
    moved += sample_field(torch.from_numpy(parallax), in_units / in_units.new_tensor(raster.extent))
    beyond_steps = project(scaling.from_unit, moved) - reported.by_steps(rows, vertices)
    fields = as_fields(beyond_steps, shape, scaling.size).float()
    # Noise differs from one vertex to the next, and parallax does not.
    size = avg_pool2d(fields, 4, ceil_mode=True).square().sum(1).sqrt().mean((1, 2)) * (raster.unit / scaling.unit)
    is_usable = torch.from_numpy(steps.found & ~steps.are_outdone(pose_error) & (steps.change > 0))
    share = (2 * size / _CODEC_NOISE - 2).clamp(0, 1) * is_usable
    return (fields * share.view(-1, 1, 1, 1) + 0.0).half()  # adding turns -0 into 0, which compresses better


def with_motion_field(alignment: Alignment, steps: Steps, parallax: np.ndarray, scaling: Scaling) -> Alignment:
    errors, parts = alignment.errors.numpy() / scaling.unit, []
    steps = steps._replace(found=steps.found & ~run_starts(alignment.shots.numpy()))
    for rows in chunks(np.arange(len(alignment))):
        parts.append(motion_fields(alignment._motion, rows, steps.at(rows), parallax[rows, :2], errors[rows], scaling))
    fields = torch.cat(parts)
    subjects = torch.from_numpy(parallax[:, 2:] * (steps.found & (steps.change > 0))[:, None, None, None])
    if subjects.shape != fields.shape:  # the raster is cropped from the frame
        subjects = interpolate(subjects.float(), fields.shape[2:])
    return replace(alignment, _motion_field=fields, _subject_field=(subjects * scaling.unit + 0.0).half())


@lru_cache(maxsize=32)
def _mesh_weights(blocks: Blocks, device: torch.device) -> MeshWeights:
    raster = blocks.raster
    centres = blocks.centres(torch.device("cpu")).view(*blocks.shape, 2)

    def along(places: Tensor, edge: float, count: int) -> tuple[Tensor, Tensor]:
        distances = (places[:, None] - torch.linspace(-edge, edge, count)).abs()
        spacing = 2 * edge / (count - 1)
        windows = (1 - distances.T / torch.tensor(_RADII).view(-1, 1, 1)).clamp(min=0)
        windows /= windows.sum(2, True).clamp(min=1)
        return upload((1 - distances / spacing).clamp(min=0), device), upload(windows, device)

    rows, columns = mesh_shape((raster.width, raster.height))
    to_rows, down = along(centres[:, 0, 1], raster.extent[1], rows)
    to_columns, across = along(centres[0, :, 0], raster.extent[0], columns)
    return MeshWeights(to_rows, to_columns, down, across)


@lru_cache(maxsize=32)
def _nearest_blocks(blocks: Blocks, device: torch.device) -> Tensor:  # [m * n] for each vertex of the mesh
    (right, bottom), (rows, columns) = blocks.raster.extent, mesh_shape((blocks.raster.width, blocks.raster.height))
    return upload(blocks.index(lattice((-right, -bottom), (right, bottom), columns, rows)), device)
