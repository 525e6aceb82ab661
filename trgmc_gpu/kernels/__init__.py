"""The hot arithmetic, in up to three forms: `reference` in torch and Kornia, `cpu` in C++, and `triton` for a GPU.

A kernel holds no policy: its thresholds are arguments. Its reference form says what it computes.
A point in an image is measured from the image's centre, and `pitch` is the length of one pixel.
The steps of the reference forms that other code shares are exported here too. They have only their torch form.
"""

from . import cpu
from .forms import kernel
from .reference import assessing, fitting, images, search, tracking, warping
from .reference.assessing import is_plausible, spread, strength
from .reference.fitting import (
    Linearisation,
    NormalEquations,
    cauchy_divisor,
    deviations,
    increment,
    linearise,
    normal_equations,
)
from .reference.images import blur, dilate, edge_directions, erode, gradients, grey_levels, smooth, square_sums
from .reference.search import correlate, spectra_of
from .reference.warping import over, weighted_sum

grey = kernel(images.grey, cpu.grey, triton=True)
pyramid = kernel(images.pyramid, cpu.pyramid, triton=True)
sample = kernel(images.sample, cpu.sample, triton=True)
even_contrast = kernel(images.even_contrast, cpu.even_contrast, triton=True)
match_blocks = kernel(search.match_blocks, cpu.match_blocks)
best_corners = kernel(tracking.best_corners, cpu.best_corners)
crop_templates = kernel(tracking.crop_templates, cpu.crop_templates, triton=True)
template_texture = kernel(tracking.template_texture, cpu.template_texture, triton=True)
best_points = kernel(tracking.best_points, cpu.best_points)
track = kernel(tracking.track, cpu.track, triton=True)
follow_blocks = kernel(tracking.follow_blocks, cpu.follow_blocks, triton=True)
dominant_similarities = kernel(fitting.dominant_similarities, cpu.dominant_similarities)
fit = kernel(fitting.fit, cpu.fit)
assess = kernel(assessing.assess, cpu.assess, triton=True)
weigh_layers = kernel(assessing.weigh_layers, cpu.weigh_layers)
fit_parallax = kernel(assessing.fit_parallax, cpu.fit_parallax)
warp = kernel(warping.warp, cpu.warp)
fill_uncovered = kernel(warping.fill_uncovered, cpu.fill_uncovered)
