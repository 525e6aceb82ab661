"""A keyframe's features: blobs with descriptors, for matching with no guess, and patches, for exact tracking."""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate, max_pool2d, normalize, pad

from ... import kernels
from ...geometry import lattice
from ...geometry.camera import Camera
from ...kernels import gradients, smooth
from ...kernels.types import Pyramid, Tracking, Tracks
from ...runtime.devices import upload
from .raster import CORNER_PITCH, Cells, Raster

_DETECTION_SIDE = 320  # pixels; finer blobs do not survive blur and compression
_COUNT = 384  # about; fewer miss a small background, and more make matching slow
_SCALES = 4  # half an octave apart, which spans a zoom of 2.8
_MIN_IMAGE_SIDE = 12  # pixels; less holds no descriptor
_MIN_CELL = 4  # pixels; closer peaks are one blob
_MIN_RESPONSE = 1e-3  # grey levels squared; below it the image is flat
_ORIENTATION_SIDE, _ORIENTATION_SPACING = 5, 3  # samples across, and pixels between them: most of a descriptor's window
_DESCRIPTOR_SIDE, _DESCRIPTOR_SPACING = 10, 2.0  # the same; 20 pixels across, as in SURF
_MIN_SIMILARITY = 0.6  # cosine; unrelated descriptors seldom reach it

_EDGE_CREDIT = 0.01  # of the gradient energy; where a cell has no corner, its best edge is taken
_PIXEL_NOISE = 0.7  # grey levels that a codec freezes in flat blocks, which would vote for no motion
_NOISE_PER_LEVEL = 0.75  # a mean of four pixels has between half of their noise (independent) and all of it (alike)
_ROUNDING_NOISE = 0.5  # grey levels that rounding and compression leave in the cleanest video

PATCH_TRACKING = Tracking(
    iterations=1,
    max_step=1.5,  # past this the linear model says little
    edge_damping=0.01,  # it keeps a patch from sliding along an edge
    min_known=1.0,
    min_gain=0.05,  # a fade or a blur may leave this little of a pattern
    max_mismatch=1.0,  # a correlation of 0.71
    max_last_step=1.5,
    pixel_noise=_PIXEL_NOISE,
    noise_area=4.0,  # that of compression
    noise_as_gradient=0.1,  # noise looks like texture, and must not count as such
    model_error=0.15,  # what no homography explains
)


class Keypoints(NamedTuple):
    points: Tensor  # [B, M, 2]
    descriptors: Tensor  # [B, M, D] of unit length, or zero where there is no keypoint


class Matches(NamedTuple):
    source: Tensor  # [B, N, 2] the best matches first
    target: Tensor  # [B, N, 2]
    mask: Tensor  # [B, N] bool, False on padding


class _Blobs(NamedTuple):
    points: Tensor  # [B, M, 2]
    patches: Tensor  # [B, M, 100] turned to each blob's orientation
    mask: Tensor  # [B, M] bool, False where a cell is flat


def detection_level(raster: Raster) -> int:
    return max(0, round(math.log2(2 * raster.unit / _DETECTION_SIDE)))


def detect(images: Tensor, raster: Raster) -> Keypoints:  # [B, h, w]
    """Return the best determinant-of-Hessian peak in each cell, at each scale, the finest first."""
    images = images.float()
    cell = max(_MIN_CELL, round(math.sqrt(2 * images[0].numel() / _COUNT)))  # the scales' areas add up to about 2
    found = []
    for _ in range(_SCALES):
        height, width = images.shape[1:]
        if min(height, width) < _MIN_IMAGE_SIDE:
            break
        found.append(_detect_at_one_scale(smooth(images), cell, raster))
        smaller = round(height / math.sqrt(2)), round(width / math.sqrt(2))
        images = interpolate(images[:, None], smaller, mode="bilinear")[:, 0]
    blobs = _Blobs(*(torch.cat(parts, 1) for parts in zip(*found, strict=True)))
    return Keypoints(blobs.points, _describe(blobs.patches) * blobs.mask[..., None])


def _detect_at_one_scale(blurred: Tensor, cell: int, raster: Raster) -> _Blobs:  # [B, h, w], less a 1-pixel rim
    height, width = blurred.shape[1:]
    response = _hessian_determinant(blurred)
    strength, index = max_pool2d(response[:, None], cell, ceil_mode=True, return_indices=True)
    index = index.flatten(1)
    x = index % (width - 4) + (2.5 - width / 2)  # pixels from the centre
    y = index // (width - 4) + (2.5 - height / 2)

    one, zero = torch.ones_like(x), torch.zeros_like(x)

    def patches_at(cos: Tensor, sin: Tensor, side: int, spacing: float) -> Tensor:  # [B, M] -> [B, M, side * side]
        frames = torch.stack([cos, -sin, x, sin, cos, y, zero, zero, one], -1).unflatten(-1, (3, 3))
        return kernels.sample(blurred, _square(side, spacing, blurred.device), frames, 1.0)

    around = patches_at(one, zero, _ORIENTATION_SIDE, _ORIENTATION_SPACING)
    cos, sin = normalize(_centred(around) @ _centroid(blurred.device), dim=-1).unbind(-1)
    patches = patches_at(cos, sin, _DESCRIPTOR_SIDE, _DESCRIPTOR_SPACING)
    points = torch.stack([x * (2 * raster.extent[0] / (width + 2)), y * (2 * raster.extent[1] / (height + 2))], -1)
    return _Blobs(points, patches, strength.flatten(1) > _MIN_RESPONSE)


def _hessian_determinant(images: Tensor) -> Tensor:  # [B, h, w] -> [B, h - 4, w - 4]
    centre = images[:, 2:-2, 2:-2]
    xx = (images[:, 2:-2, 4:] + images[:, 2:-2, :-4]).sub_(centre, alpha=2)
    yy = (images[:, 4:, 2:-2] + images[:, :-4, 2:-2]).sub_(centre, alpha=2)
    dy = images[:, 3:-1] - images[:, 1:-3]
    xy = dy[..., 3:-1] - dy[..., 1:-3]
    return xx.mul_(yy).addcmul_(xy, xy, value=-1).nan_to_num_(0.0)


def _centred(patches: Tensor) -> Tensor:  # [..., S]
    """Return patches less their mean, with 0 for unknown samples."""
    return (patches - patches.nanmean(-1, keepdim=True)).nan_to_num_(0.0)


def _describe(patches: Tensor) -> Tensor:  # [B, M, 100] -> [B, M, 64]
    """Return sums of the gradient and of its size over 4x4 regions."""
    differences, regions = _descriptor_terms(patches.device)
    slopes = (_centred(patches) @ differences).unflatten(-1, (2, -1))
    signed = (slopes @ regions).flatten(-2)
    sizes = (slopes.abs() @ regions).flatten(-2)
    return normalize(torch.cat([signed, sizes - sizes.mean(-1, keepdim=True)], -1), dim=-1)


@lru_cache(maxsize=16)
def _square(side: int, spacing: float, device: torch.device) -> Tensor:  # [1, side * side, 2] pixels
    reach = spacing * (side - 1) / 2
    return upload(lattice((-reach, -reach), (reach, reach), side, side)[None], device, torch.float32)


@lru_cache(maxsize=8)
def _centroid(device: torch.device) -> Tensor:  # [25, 2]
    """Return the weights that give a patch's centroid of brightness, under a Gaussian."""
    steps = torch.arange(float(_ORIENTATION_SIDE)) - _ORIENTATION_SIDE // 2
    offsets = torch.stack(torch.meshgrid(steps, steps, indexing="xy"), -1).view(-1, 2)
    return upload(offsets * torch.exp(-offsets.square().sum(-1, keepdim=True) / 6), device)


@lru_cache(maxsize=8)
def _descriptor_terms(device: torch.device) -> tuple[Tensor, Tensor]:  # [100, 2 * 64] and [64, 16]
    """Return the linear maps from a patch to its gradients, and from those to overlapping regions under a Gaussian."""
    impulses = torch.eye(_DESCRIPTOR_SIDE**2).view(-1, _DESCRIPTOR_SIDE, _DESCRIPTOR_SIDE)
    differences = torch.stack(gradients(impulses), 1).flatten(1)
    samples = torch.arange(_DESCRIPTOR_SIDE - 2.0) - 3.5
    middles = 2 * torch.arange(4.0) - 3
    tents = (1 - (samples[:, None] - middles).abs() / 2).clamp(min=0)
    shares = tents * torch.exp(-samples.square() / 32)[:, None]
    return upload(differences, device), upload(torch.kron(shares, shares), device)


def mutual_matches(first: Keypoints, second: Keypoints, count: int) -> Matches:
    """Return the `count` closest pairs of mutual nearest neighbours."""
    similarity = first.descriptors @ second.descriptors.mT
    best, nearest = similarity.max(-1)
    mutual = (best >= similarity.amax(-2).gather(-1, nearest)) & (best > _MIN_SIMILARITY)
    quality, order = (best * mutual).topk(min(count, best.shape[-1]))
    return Matches(take(first.points, order), take(second.points, nearest.gather(-1, order)), quality > 0)


def take(values: Tensor, index: Tensor) -> Tensor:  # [..., M, D] and [..., N] -> [..., N, D]
    return values.gather(-2, index[..., None].expand(*index.shape, values.shape[-1]))


def pixel_noise(level: int) -> float:
    """Return the least noise of a pixel on this level, in grey levels."""
    return _PIXEL_NOISE if level == 0 else _ROUNDING_NOISE * _NOISE_PER_LEVEL**level


def pick_points(pyramid: Pyramid, cells: Cells) -> Tensor:  # [B, cells, 2]
    """Pick each cell's best corner on level 1. A patch around it has whole pixels on the first three levels."""
    corners = kernels.best_corners(pyramid[1], cells.side // CORNER_PITCH, _EDGE_CREDIT)
    return corners.flatten(1, 2) * cells.raster.pitch(1)


def find_patches(
    images: Tensor,  # [B, h, w] one pyramid level
    table: Tensor,  # [K, 10, 10] templates
    rows: Tensor,  # [B, P, N] into it
    points: Tensor,  # [B, P, N, 2] in the templates' frames
    homographies: Tensor,  # [B, P, 3, 3] from there to `images`
    raster: Raster,
    camera: Camera,
    level: int,
    iterations: int = 1,
) -> Tracks:  # [B, P, N]
    pitch, settings = raster.pitch(level), _tracking(level, iterations)
    if camera.is_pinhole:
        return kernels.track(images, table, rows, points, homographies, pitch, settings)
    affines, each = _local_affines(homographies, points, camera), rows.reshape(len(rows), -1, 1)
    tracks = kernels.track(images, table, each, points.new_zeros(*each.shape, 2), affines, pitch, settings)
    return Tracks(*(field.reshape(rows.shape + field.shape[3:]) for field in tracks))


@cache
def _tracking(level: int, iterations: int) -> Tracking:
    return PATCH_TRACKING._replace(iterations=iterations, pixel_noise=pixel_noise(level))


def _local_affines(homographies: Tensor, points: Tensor, camera: Camera) -> Tensor:  # -> [B, P * N, 3, 3]
    """Return each patch's own warp through a lens, from around the origin to where its point lands."""
    centres, jacobians = camera.transfer_with_jacobian(homographies, points)
    affines = pad(torch.cat([jacobians, centres[..., None, :]], -2).movedim(-1, 2), (0, 0, 0, 1))
    affines[..., 2, 2].fill_(1)
    return affines.flatten(1, 2)
