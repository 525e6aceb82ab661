"""Warping whole frames, and filling in what they leave uncovered."""

import torch
from torch import Tensor

from ...geometry.camera import Maps
from ..types import OPAQUE, SHARP_EDGE, Fade, Warped


def warp(
    frames: Tensor,  # [B, C, H, W] uint8 or float32, in any layout
    rays: Tensor,  # [B, 3, m, n] homogeneous points of the frames, whose outer edges are at -1 and 1
    size: tuple[int, int],
    fade: Fade = SHARP_EDGE,
) -> Warped:
    """Bilinear sampling. The `rays` lie on an even lattice between the outermost pixels of the output.

    They are interpolated before they are divided, so a lattice of 2x2 gives a homography exactly.
    """
    from kornia.geometry.transform import resize

    x, y = Maps.of_rays(resize(rays.clone(), (size[1], size[0]), align_corners=True))
    warped = remap(frames, x, y)
    height, width = frames.shape[2:]
    inset = torch.minimum((1 - x.abs()) * (width / 2), (1 - y.abs()) * (height / 2))  # pixels from the nearest edge
    coverage = ((inset - fade.start) / (fade.stop - fade.start)).clamp(0, 1)
    return Warped(_as_type(warped, frames.dtype), _as_type(OPAQUE * coverage, torch.uint8))


def warp_over(
    frames: Tensor,  # [B, C, H, W] uint8, in any layout
    rays: Tensor,  # as `warp` takes them
    fade: Fade,
    gains: Tensor,  # [B, C]
    clear: Tensor,  # [1 or 0, H, W] uint8: the opacity of the frames' pixels, if they are not all opaque
    out: Tensor,  # [B or 1, C, h, w] uint8, in any layout, which it overwrites
    piled: bool,
) -> Tensor:
    """Warp the frames, multiply them by their gains, and lay each over its picture of `out`.

    If they are `piled`, all lie over the first picture, each over those before. One picture then takes only the last.
    """
    layers = torch.cat([frames, clear.expand(len(frames), -1, -1, -1)], 1) if len(clear) else frames
    warped, coverage = warp(layers.float(), rays, (out.shape[3], out.shape[2]), fade)
    opacity = coverage[:, None] * (warped[:, -1:] / OPAQUE**2 if len(clear) else 1 / OPAQUE)
    colour = warped[:, : frames.shape[1]].mul_(gains[..., None, None]).clamp_(0, OPAQUE)
    if not piled:
        return out.copy_(over(colour, opacity, out.float()).add_(0.5))
    colour, through, one, reach = colour.mul_(opacity), 1 - opacity, opacity.new_ones(()), 1
    while reach < len(colour):  # "over" is associative, so a batch takes log2(B) rounds
        colour = torch.cat([colour[:reach], weighted_sum(colour[reach:], one, colour[:-reach], through[reach:])])
        through = torch.cat([through[:reach], through[:-reach] * through[reach:]])
        reach *= 2
    kept = slice(len(colour) - len(out), None)
    return out.copy_(weighted_sum(colour[kept], one, out[:1].float(), through[kept]).add_(0.5))


def remap(
    images: Tensor,  # [S, C, H, W] uint8 or float32, in any layout
    x: Tensor,  # [B, h, w] as in `Maps`
    y: Tensor,
    which: Tensor | None = None,  # [B] the image of each map; by default its own, or the only one
) -> Tensor:  # [B, C, h, w] floats
    """Bilinear sampling, with the border repeated so that edges do not darken."""
    from kornia.geometry import transform

    count, channels, height, width = images.shape
    if which is not None:  # from one tall image, so that none is copied for each use
        images, last_row = images.transpose(0, 1).reshape(1, channels, count * height, width), 1 - 1 / height
        y = y.clamp(-last_row, last_row).div_(count).add_((2 * which.view(-1, 1, 1) + 1) / count - 1)
    images = images.to(x.dtype).expand(len(x), -1, -1, -1)
    return transform.remap(images, x, y, padding_mode="border", align_corners=False, normalized_coordinates=True)


def fill_uncovered(
    frames: Tensor,  # [B * T, C, H, W] uint8 or float32, which it may overwrite
    coverage: Tensor,  # [B, T, H, W] uint8
    picks: Tensor,  # [K] int64: the frames of each clip that give its background
    usable: Tensor,  # [B, K] bool
    patches: Tensor,  # [B or 0, C + 1, H, W] colour and opacity, which lie over the background
) -> Tensor:  # [B * T, C, H, W]
    """Lay each frame over the median of the usable picks that cover a pixel; or of all the picks, where none does.

    With no picks, the background is 0.
    """
    clips = frames.unflatten(0, coverage.shape[:2]).float()
    backdrop = clips.new_zeros(())
    if len(picks):
        is_seen = (coverage[:, picks] > OPAQUE // 2) & usable[:, :, None, None]
        is_seen = (is_seen | ~is_seen.any(1, True))[:, :, None]
        ranked = _sorted(torch.where(is_seen, clips[:, picks].nan_to_num(torch.inf, torch.inf, -torch.inf), torch.inf))
        middle = (is_seen.sum(1, True) - 1) // 2
        backdrop = ranked.gather(1, middle.expand_as(ranked[:, :1])).nan_to_num(0.0, 0.0, 0.0)
    if len(patches):
        backdrop = over(patches[:, None, :-1], patches[:, None, -1:], backdrop)
    return _as_type(over(clips, coverage[:, :, None] / OPAQUE, backdrop), frames.dtype).flatten(0, 1)


def over(front: Tensor, opacity: Tensor, backdrop: Tensor) -> Tensor:  # [..., C, H, W]; the last two broadcast
    return weighted_sum(front, opacity, backdrop, 1 - opacity)


def weighted_sum(first: Tensor, first_weight: Tensor, second: Tensor, second_weight: Tensor) -> Tensor:
    """All broadcast to `first`. Kornia is given only tensors, since it would upload a number, and wait for that."""
    from kornia.enhance import add_weighted

    rest = first_weight, second, second_weight, first.new_zeros(())
    return add_weighted(first, *(each.expand_as(first) for each in rest))


def _sorted(values: Tensor) -> Tensor:  # [B, K, ...] along K, which it overwrites
    """Odd-even transposition, which for a handful of layers needs neither the time of `sort` nor its indices."""
    count = values.shape[1]
    for turn in range(count):
        low, high = values[:, turn % 2 : count - 1 : 2], values[:, turn % 2 + 1 :: 2]
        smaller = torch.minimum(low, high)
        high.clamp_(min=low)
        low.copy_(smaller)
    return values


def _as_type(values: Tensor, dtype: torch.dtype) -> Tensor:
    return (values + 0.5).to(dtype) if dtype == torch.uint8 else values
