"""Evening out exposure and white balance between frames."""

from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..geometry import lattice
from ..geometry.camera import Size
from ..kernels import blur, halved
from ..media.pixels import size_of
from ..runtime.devices import upload
from .warping import rescale

_DARK = 4.0  # grey levels; keeps the logarithm of dark pixels from being all noise
_BLACK, _WHITE = 10, 250  # grey levels; outside them a pixel may be clipped, and no longer follows the exposure
_WIDTHS = (1.0, 0.3, 0.1, 0.05)  # of the robust loss in log brightness, narrowing as the gains settle
_MAX_GAIN = 4  # two stops either way; bounds the harm of a wrong fit
_GAIN_PRIOR = 0.0005  # of a frame's weight; pulls its gain to 1, since overlaps fix only the ratios of gains
_ENOUGH_UNCLIPPED = 0.2  # of the pixels; with fewer, gains fade towards 1
GAIN_SAMPLES = 80  # along the longer side; three gains need no more
_LIGHT_SAMPLES = 48  # along the longer side; the light is smooth
_LIGHT_WIDTHS = (0.15, 0.1, 0.05)  # as `_WIDTHS`, from the gains on; a vignette differs by up to the first
_LIGHT_PRIOR = 0.002  # of a frame's weight; pulls the light towards an even gain where few pixels show it
_UNLIKE, _ALIKE = 0.3, 0.6  # the likeness of textures from which a slope counts as light, and counts in full
_SHADING_PRIOR = 1e-4  # pulls the shading to 1, since slopes leave its level open
_SMOOTH, _MAX_GLARE = 4.0, 60.0  # grey levels; a rougher or a larger difference is taken for an object
_GLARE_ROUNDS = 3  # of estimating the scene and the glare in turn
MIN_FIELD_WEIGHT = 0.02  # added to the weights of a smooth field, which so fades to 0 where there is no evidence
_WHITE_QUANTILE = 0.995  # of brightness; a few glints must not darken the picture
_MIN_ROLLED_WHITE = 270  # grey levels; up to here, clipping loses little
_KNEE = 150.0  # grey levels; what is darker stays as it is when highlights roll off


def joint_gains(images: Tensor, weights: Tensor) -> Tensor:  # [S, 3, h, w] on one canvas, [S, 1, h, w] -> [S, 3, 1, 1]
    """Return the gains that make all frames agree where they overlap, and that stay near 1 overall."""
    logs = images.flatten(2).clamp(min=_DARK).log().double()
    seen = weight = (weights * _unclipped(images)).flatten(1).double()
    for width in _WIDTHS:
        # With each pixel's true value eliminated, the gains solve one small linear system.
        share = weight / weight.sum(0).clamp(min=1e-9)
        system = torch.diag(weight.sum(1) * (1 + _GAIN_PRIOR) + 1e-3) - weight @ share.T
        departures = logs - (share[:, None] * logs).sum(0)
        gains = torch.linalg.solve_ex(system, -(weight[:, None] * departures).sum(-1)).result
        evened = logs + gains[..., None]
        residuals = evened - (share[:, None] * evened).sum(0)
        weight = seen / (1 + residuals.square().mean(1) / width**2).square()
    gains *= _evidence(seen.sum(), weights.sum())
    return gains.exp().clamp(1 / _MAX_GAIN, _MAX_GAIN).float()[..., None, None]


def joint_glare(images: Tensor, weights: Tensor, radius: int) -> Tensor:  # as above -> [S, 3, h / 2, w / 2]
    """Estimate what each frame has in excess of the others, smooth over `radius`: flare or vignetting."""
    images, weights, radius = halved(images), halved(weights), (radius + 1) // 2  # so smooth a field needs no more
    # Glare differs smoothly from the usual view, and people do not.
    by_brightness = torch.where(weights > 0, images.sum(1, True), torch.inf).argsort(dim=0, stable=True)
    middle = by_brightness.gather(0, (weights > 0).sum(0, True) // 2)
    median = images.gather(0, middle.expand(-1, 3, -1, -1))
    difference = images - median
    detail = difference - blur(difference * (weights > 0), 1)
    roughness = blur(detail.square().mean(1, True), 1)
    weight = weights / (1 + roughness / _SMOOTH**2 + difference.square().mean(1, True) / _MAX_GLARE**2).pow(3)
    weighted = images * weight
    nearby_weight = blur(blur(weight, radius), radius) + MIN_FIELD_WEIGHT
    glare = torch.zeros_like(weighted)
    for _ in range(_GLARE_ROUNDS):
        mean = (weighted - glare * weight).sum(0) / weight.sum(0).clamp(min=1e-9)
        glare = blur(blur(weighted - mean * weight, radius), radius) / nearby_weight
    return glare


def with_highlights(images: Tensor) -> Tensor:  # [B, 3, h, w] from 0 up -> 0 to 255
    """Roll off what darker exposures saw above white, where there is enough of it to matter."""
    brightest = images.amax(1, True)
    sampled = brightest.flatten()[:: max(1, brightest.numel() >> 18)]
    white = float(sampled.quantile(_WHITE_QUANTILE))
    if white < _MIN_ROLLED_WHITE:
        return images.clamp(max=255)
    over, room = (brightest - _KNEE).clamp(min=0), 255 - _KNEE
    rolled = over / (1 + over * (1 / room - 1 / (white - _KNEE)))
    return (images * (brightest - over + rolled) / brightest.clamp(min=1)).clamp_(max=255)


def matching_gains(images: Tensor, reference: Tensor, usable: Tensor) -> Tensor:  # [B, 3, h, w] -> [B, 3, 1, 1]
    """Return the gains that bring `images` to `reference`, from most of the `usable` `[B, 1, h, w]` pixels."""
    stride = max(1, max(size_of(images)) // GAIN_SAMPLES)
    images, reference, usable = (values[..., ::stride, ::stride].contiguous() for values in (images, reference, usable))
    ratios = (reference.clamp(min=_DARK) / images.clamp(min=_DARK)).log()
    gains = torch.zeros_like(ratios[..., :1, :1])
    seen = usable * _unclipped(images) * _unclipped(reference)
    for width in _WIDTHS:
        weight = _robust_weights(ratios - gains, width).mul_(seen)
        gains = (weight * ratios).sum((2, 3), True) / (weight.sum((2, 3), True) + 1e-3)
    gains *= _evidence(seen.sum((2, 3), True), usable.sum((2, 3), True))
    return gains.exp().clamp(1 / _MAX_GAIN, _MAX_GAIN)


def matching_light(images: Tensor, reference: Tensor, usable: Tensor, likeness: Tensor, size: Size) -> Tensor:
    """Return gains `[B, 3, *size]` that vary smoothly over the frame: vignetting, flare, clouds and mains bands.

    `likeness` `[B, 1, h, w]` is near 1 where the two show the same texture, or none.
    """
    width, height = (max(1, side * _LIGHT_SAMPLES // max(size)) for side in size)
    coarse = rescale(torch.cat([images, reference, usable, likeness], 1), (width, height))
    images, reference, usable, likeness = coarse.split([3, 3, 1, 1], 1)
    shading = _shading(images, reference, usable * ((likeness - _UNLIKE) / (_ALIKE - _UNLIKE)).clamp_(0, 1))
    gains = matching_gains(images * shading, reference, usable) * shading
    ratios = (reference.clamp(min=_DARK) / (images * gains).clamp(min=_DARK)).log()
    seen = usable * _unclipped(images) * _unclipped(reference)

    shapes, products, prior = _light_shapes(size_of(images), images.device)
    light = torch.zeros_like(ratios)
    for loss_width in _LIGHT_WIDTHS:
        weight = _robust_weights(ratios - light, loss_width).mul_(seen).flatten(2)
        system = (weight @ products).view(-1, *prior.shape) + prior
        amounts = torch.linalg.solve_ex(system, shapes @ (weight * ratios.flatten(2)).mT).result
        light = (amounts.mT @ shapes).view_as(ratios)
    # What those shapes leave, such as the seams of the background.
    weight = _robust_weights(ratios - light, _LIGHT_WIDTHS[-1]).mul_(seen)
    sums = blur(blur(torch.cat([(ratios - light) * weight, weight], 1), 1), 2)
    light += sums[:, :3] / (sums[:, 3:] + MIN_FIELD_WEIGHT)
    return rescale((light.exp_() * gains).clamp_(1 / _MAX_GAIN, _MAX_GAIN), size)


def _shading(images: Tensor, reference: Tensor, is_same: Tensor) -> Tensor:  # -> [B, 1, h, w]
    """Add up the slopes of the two's ratio where the texture stays. An object's outline is a step, and is left out."""
    ratio = (reference.mean(1, True) + _DARK).div_(images.mean(1, True) + _DARK).log_()
    down = ratio.diff(dim=2) * torch.minimum(is_same[:, :, 1:], is_same[:, :, :-1])
    across = ratio.diff(dim=3) * torch.minimum(is_same[..., 1:], is_same[..., :-1])
    sources = pad(down, (0, 0, 1, 1)).diff(dim=2) + pad(across, (1, 1)).diff(dim=3)
    # Poisson's equation, which is a division in the basis of cosines.
    (rows, per_row), (columns, per_column) = (_cosines(side, ratio.device) for side in ratio.shape[2:])
    spectrum = rows @ sources @ columns.T / (per_row[:, None] + per_column + _SHADING_PRIOR)
    return (rows.T @ spectrum @ columns).neg_().exp_()


@lru_cache(maxsize=8)
def _cosines(length: int, device: torch.device) -> tuple[Tensor, Tensor]:  # [n, n] and [n]
    """Return the eigenvectors of the second difference, as rows, and its eigenvalues."""
    slopes = torch.eye(length).diff(dim=0)
    values, vectors = torch.linalg.eigh(slopes.T @ slopes)
    return upload(vectors.T.contiguous(), device), upload(values, device)


@lru_cache(maxsize=8)
def _light_shapes(size: Size, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:  # [7, N], [N, 49] and [7, 7]
    """Return a quadratic basis with the radius's fourth power, the products of each two, and their prior."""
    x, y = lattice((-1, -1), (1, 1), *size).T
    shapes = torch.stack([torch.ones_like(x), x, y, x * x, x * y, y * y, (x * x + y * y).square() / 2])
    products = (shapes[:, None] * shapes).flatten(0, 1).T
    prior = torch.eye(len(shapes)) * (_LIGHT_PRIOR * len(x))
    return upload(shapes, device, torch.float32), upload(products, device, torch.float32), upload(prior, device)


def _robust_weights(residuals: Tensor, width: float) -> Tensor:  # [B, 3, h, w] -> [B, 1, h, w]
    return (residuals.square().mean(1, True) / width**2).add_(1).square_().reciprocal_()


def _evidence(unclipped: Tensor, everything: Tensor) -> Tensor:
    """Weigh the gains. In a picture of pure colours, the few pixels that are not clipped are those that move."""
    return (unclipped / (_ENOUGH_UNCLIPPED * everything).clamp(min=1e-9)).clamp(max=1).pow(4)


def _unclipped(images: Tensor) -> Tensor:
    brightest = images.amax(1, True)
    return (brightest > _BLACK) & (brightest < _WHITE)
