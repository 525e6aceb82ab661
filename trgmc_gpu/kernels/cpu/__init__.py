"""The compiled forms. Each has the arguments and the results of its torch twin."""

from collections.abc import Callable
from operator import call
from typing import Any, get_type_hints

import torch
from torch import Tensor

from ...runtime.machine import compiled_kernels
from .. import types

_MAX_OFFSET = 2**31 - 1  # between two pixels of one plane


def form_of(reference: Callable[..., Any]) -> Callable[..., Any]:
    """Return the function of that name here, or else one that hands its arguments over as they are."""
    name, typed = reference.__name__, _maker_of(reference.__annotations__["return"])
    return globals().get(name) or (lambda *arguments: typed(_run(name, *arguments)))


def _maker_of(kind: Any) -> Callable[[Any], Any]:
    """Return what turns nested plain tuples into the named ones of this kind."""
    if not hasattr(kind, "_make"):
        return lambda tensor: tensor
    fields = get_type_hints(kind).values()
    makers = list(map(_maker_of, fields))
    return kind._make if set(fields) == {Tensor} else lambda values: kind._make(map(call, makers, values))


def _run(name: str, *arguments: Any) -> Any:
    return getattr(compiled_kernels(), name)(arguments, torch._C._to_dlpack, torch._C._from_dlpack)


def grey(frames: Tensor, *arguments: Any) -> Tensor:
    return _run("grey", _as_laid_out(frames), *arguments)


def pyramid(images: Tensor, top_level: int) -> types.Pyramid:
    return [images, *_run("pyramid", images, top_level)]


def template_texture(templates: Tensor) -> types.Texture:
    fields = _run("template_texture", templates.flatten(0, -3))
    return types.Texture(*(field.view(templates.shape[:-2]) for field in fields))


def warp(frames: Tensor, rays: Tensor, size: tuple[int, int], fade: types.Fade = types.SHARP_EDGE) -> types.Warped:
    layout = torch.channels_last if frames.stride(1) == 1 else torch.contiguous_format
    out = torch.empty((*frames.shape[:2], size[1], size[0]), dtype=frames.dtype, device="cpu", memory_format=layout)
    return types.Warped(out, _run("warp", _as_laid_out(frames), rays, fade, out))


def fill_uncovered(frames: Tensor, *arguments: Tensor) -> Tensor:
    _run("fill_uncovered", frames, *arguments)
    return frames


def warp_over(frames: Tensor, *arguments: Any) -> Tensor:
    _run("warp_over", _as_laid_out(frames), *arguments)
    return arguments[-2]


def remap(images: Tensor, x: Tensor, y: Tensor, which: Tensor | None = None) -> Tensor:
    own = torch.arange(len(x), device="cpu") * (len(images) > 1) if which is None else which
    return _run("remap", _as_laid_out(images), x.flatten(1), y.flatten(1), own).unflatten(2, x.shape[1:])


def window(images: Tensor, *arguments: Any) -> Tensor:
    return _on_planes("window", images, *arguments)


def square_sums(images: Tensor, scale: float = 1.0) -> Tensor:
    return _on_planes("square_sums", images, scale)


def stretch(images: Tensor, shape: tuple[int, int], between_corners: bool) -> Tensor:
    return _on_planes("stretch", images, *shape, between_corners)


def _on_planes(name: str, images: Tensor, *arguments: Any) -> Tensor:  # [..., h, w]
    if images.ndim == 3:
        return _run(name, images, *arguments)
    out = _run(name, images.reshape(images.shape[:-2].numel(), *images.shape[-2:]), *arguments)
    return out.view(images.shape[:-2] + out.shape[1:])


def _as_laid_out(frames: Tensor) -> Tensor:  # [B, C, H, W]
    """Frames are read where they lie, unless one is spread over gigabytes, as in a long clip with time last."""
    span = frames.shape[2] * frames.stride(2) + frames.shape[3] * frames.stride(3)
    return frames if span < _MAX_OFFSET else frames.contiguous()
