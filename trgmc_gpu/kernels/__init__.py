"""The hot arithmetic, each piece in two forms: `reference` in torch and Kornia, and `cpu` in C++.

A kernel holds no policy: its thresholds are arguments. Its reference form says what it computes.
A point in an image is measured from the image's centre, and `pitch` is the length of one pixel.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch

from ..runtime.compiled import compiled_kernels
from . import cpu
from .reference import (
    assessing,
    consensus,
    contrast,
    fitting,
    images,
    layers,
    parallax,
    search,
    templates,
    tracking,
    warping,
)

_COMPILED_TYPES = (torch.uint8, torch.float32)
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def _either(reference: Callable[_Arguments, _Result], compiled: Callable[..., Any]) -> Callable[_Arguments, _Result]:
    """The device and the type of the first tensor pick the form."""

    @wraps(reference)
    def kernel(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        first: Any = arguments[0][0] if isinstance(arguments[0], tuple) else arguments[0]
        is_compiled = first.is_cpu and first.dtype in _COMPILED_TYPES and compiled_kernels() is not None
        return (compiled if is_compiled else reference)(*arguments, **options)

    return kernel


grey = _either(images.grey, cpu.grey)
pyramid = _either(images.pyramid, cpu.pyramid)
sample = _either(images.sample, cpu.sample)
even_contrast = _either(contrast.even_contrast, cpu.even_contrast)
match_blocks = _either(search.match_blocks, cpu.match_blocks)
best_corners = _either(templates.best_corners, cpu.best_corners)
crop_templates = _either(templates.crop_templates, cpu.crop_templates)
template_texture = _either(templates.template_texture, cpu.template_texture)
best_points = _either(templates.best_points, cpu.best_points)
track = _either(tracking.track, cpu.track)
follow_blocks = _either(tracking.follow_blocks, cpu.follow_blocks)
dominant_similarities = _either(consensus.dominant_similarities, cpu.dominant_similarities)
fit = _either(fitting.fit, cpu.fit)
assess = _either(assessing.assess, cpu.assess)
weigh_layers = _either(layers.weigh_layers, cpu.weigh_layers)
fit_parallax = _either(parallax.fit_parallax, cpu.fit_parallax)
warp = _either(warping.warp, cpu.warp)
fill_uncovered = _either(warping.fill_uncovered, cpu.fill_uncovered)
