"""The hot arithmetic, in up to three forms: `reference` in torch and Kornia, `cpu` in C++, and `triton` for a GPU.

A kernel holds no policy: its thresholds are arguments. Its reference form says what it computes.
A point in an image is measured from the image's centre, and `pitch` is the length of one pixel.
"""

from __future__ import annotations

from . import cpu
from .forms import kernel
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

grey = kernel(images.grey, cpu.grey, triton=True)
pyramid = kernel(images.pyramid, cpu.pyramid, triton=True)
sample = kernel(images.sample, cpu.sample, triton=True)
even_contrast = kernel(contrast.even_contrast, cpu.even_contrast, triton=True)
match_blocks = kernel(search.match_blocks, cpu.match_blocks)
best_corners = kernel(templates.best_corners, cpu.best_corners)
crop_templates = kernel(templates.crop_templates, cpu.crop_templates, triton=True)
template_texture = kernel(templates.template_texture, cpu.template_texture, triton=True)
best_points = kernel(templates.best_points, cpu.best_points)
track = kernel(tracking.track, cpu.track, triton=True)
follow_blocks = kernel(tracking.follow_blocks, cpu.follow_blocks, triton=True)
dominant_similarities = kernel(consensus.dominant_similarities, cpu.dominant_similarities)
fit = kernel(fitting.fit, cpu.fit)
assess = kernel(assessing.assess, cpu.assess, triton=True)
weigh_layers = kernel(layers.weigh_layers, cpu.weigh_layers)
fit_parallax = kernel(parallax.fit_parallax, cpu.fit_parallax)
warp = kernel(warping.warp, cpu.warp)
fill_uncovered = kernel(warping.fill_uncovered, cpu.fill_uncovered)
