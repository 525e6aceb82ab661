"""The hot arithmetic, in up to three forms: `reference` in torch and Kornia, `cpu` in C++, and `triton` for a GPU.

A kernel holds no policy: its thresholds are arguments. Its reference form says what it computes.
A point in an image is measured from the image's centre, and `pitch` is the length of one pixel.
The steps of the reference forms that other code shares are exported here too. They have only their torch form.
"""

from .filters import blur, dilate, erode, halved, known_mean, regridded, run_sums, square_sums, stretch, window
from .forms import kernel
from .reference import assessing, fitting, images, pictures, tracking, warping
from .reference.assessing import is_plausible, spread, strength
from .reference.fitting import cauchy_divisor, dot, increment, linearise, normal_equations
from .reference.images import gradients, grey_levels
from .reference.pictures import likeness
from .reference.warping import over, weighted_sum
from .types import Linearisation, NormalEquations

correlate, spectra_of = images.correlate, images.spectra_of

grey = kernel(images.grey, triton=True)
pyramid = kernel(images.pyramid, triton=True)
sample = kernel(images.sample, triton=True)
even_contrast = kernel(images.even_contrast, triton=True, compiled=False)
edge_products = kernel(images.edge_products)
best_corners = kernel(tracking.best_corners)
crop_templates = kernel(tracking.crop_templates, triton=True)
template_texture = kernel(tracking.template_texture, triton=True)
track = kernel(tracking.track, triton=True)
follow_blocks = kernel(tracking.follow_blocks, triton=True, compiled=False)
dominant_similarities = kernel(fitting.dominant_similarities)
fit = kernel(fitting.fit)
pair_rows = kernel(fitting.pair_rows)
pair_products = kernel(fitting.pair_products)
cell_sums = kernel(fitting.cell_sums)
assess = kernel(assessing.assess, triton=True, compiled=False)
fit_parallax = kernel(assessing.fit_parallax)
warp = kernel(warping.warp)
warp_over = kernel(warping.warp_over)
remap = kernel(warping.remap)
mix_planes = kernel(pictures.mix_planes)
texture_match = kernel(pictures.texture_match)
agreement = kernel(pictures.agreement)
within_edges = kernel(pictures.within_edges)
fill_uncovered = kernel(warping.fill_uncovered)


from . import blobs, flows, following, stages  # noqa: E402  # they enter kernels that are built on those above
