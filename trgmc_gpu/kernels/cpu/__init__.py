"""The compiled forms, as functions on tensors. Each has the arguments and the results of its twin in `reference`."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...runtime.machine import compiled_kernels
from .. import types

_MAX_OFFSET = 2**31 - 1  # between two pixels of one plane


def form_of(reference: Callable[..., Any]) -> Callable[..., Any]:
    """Return the function of that name here, or else one that hands its arguments to the binding as they are."""
    name, result = reference.__name__, reference.__annotations__["return"]
    wrap = (lambda only: only) if result is Tensor else result
    return globals().get(name) or (lambda *arguments: wrap(*_run(name, *arguments)))


def grey(frames: Tensor, weights: tuple[int, int, int], shrink: int) -> Tensor:
    return _run("grey", _as_laid_out(frames), weights, shrink)[0]


def pyramid(images: Tensor, top_level: int) -> types.Pyramid:
    return [images, *_run("pyramid", images, top_level)]


def template_texture(templates: Tensor) -> types.Texture:
    fields = _run("template_texture", templates.flatten(0, -3))
    return types.Texture(*(field.view(templates.shape[:-2]) for field in fields))


def best_points(table: types.PointTable, *arguments: Any) -> types.Chosen:
    return types.Chosen(*_run("best_points", *table, *arguments))


def follow_blocks(contrast: types.Contrast, *arguments: Any) -> tuple[types.Tracks, Tensor]:
    *tracks, weight = _run("follow_blocks", *contrast, *arguments)
    return types.Tracks(*tracks), weight


def warp(frames: Tensor, rays: Tensor, size: tuple[int, int], fade: types.Fade = types.SHARP_EDGE) -> types.Warped:
    layout = torch.channels_last if frames.stride(1) == 1 else torch.contiguous_format
    out = torch.empty((*frames.shape[:2], size[1], size[0]), dtype=frames.dtype, device="cpu", memory_format=layout)
    return types.Warped(out, *_run("warp", _as_laid_out(frames), rays, fade, out.numpy()))


def fill_uncovered(frames: Tensor, coverage: Tensor, picks: Tensor, usable: Tensor, patches: Tensor) -> Tensor:
    _run("fill_uncovered", frames.numpy(), coverage, picks, usable, patches)
    return frames


def warp_over(frames: Tensor, rays: Tensor, fade: types.Fade, gains: Tensor, clear: Tensor, out: Tensor) -> Tensor:
    _run("warp_over", _as_laid_out(frames), rays, fade, gains, clear, out.numpy())
    return out


def remap(images: Tensor, x: Tensor, y: Tensor, which: Tensor | None = None) -> Tensor:
    own = np.arange(len(x)) * (len(images) > 1) if which is None else which
    return _run("remap", _as_laid_out(images), x.flatten(1), y.flatten(1), own)[0].unflatten(2, x.shape[1:])


def window(images: Tensor, radius: int, statistic: types.Statistic) -> Tensor:
    return _on_planes("window", images, radius, int(statistic))


def square_sums(images: Tensor, scale: float = 1.0) -> Tensor:
    return _on_planes("square_sums", images, scale)


def stretch(images: Tensor, shape: tuple[int, int], between_corners: bool) -> Tensor:
    return _on_planes("stretch", images, shape, between_corners)


def _on_planes(name: str, images: Tensor, *arguments: Any) -> Tensor:  # [..., h, w]
    planes = images.contiguous().numpy()
    *leading, height, width = planes.shape
    (out,) = getattr(compiled_kernels(), name)(planes.reshape(math.prod(leading), height, width), *arguments)
    return torch.from_numpy(out.reshape(*leading, *out.shape[1:]))


def _run(name: str, *arguments: Any) -> list[Tensor]:
    return list(map(torch.from_numpy, getattr(compiled_kernels(), name)(*map(_plain, arguments))))


def _plain(value: Any) -> Any:
    if isinstance(value, tuple) and value and isinstance(value[0], Tensor):
        return list(map(_plain, value))
    return value.contiguous().numpy() if isinstance(value, Tensor) else value


def _as_laid_out(frames: Tensor) -> np.ndarray:  # [B, C, H, W]
    """Frames are read where they lie, unless one is spread over gigabytes, as in a long clip with time last."""
    span = frames.shape[2] * frames.stride(2) + frames.shape[3] * frames.stride(3)
    return (frames if span < _MAX_OFFSET else frames.contiguous()).numpy()
