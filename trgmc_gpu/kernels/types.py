"""What the kernels take and give, in every form."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

PATCH_SIDE = 8  # pixels
PATCH_AREA = PATCH_SIDE**2
TEMPLATE_SIDE = PATCH_SIDE + 2  # a template is a patch with a rim, for its gradients
CONTRAST_RIM = 3  # pixels that `even_contrast` takes off each edge
SEARCH_STRIDE = 2  # between the pixels that `match_blocks` compares
OPAQUE = 255  # the coverage of a pixel that lies wholly within its frame

# Level n is [B, h / 2**n, w / 2**n] grey levels. Level 0 is bytes, with 0 where unknown; the others have NaN there.
Pyramid = list[Tensor]


class Statistic(IntEnum):
    MEAN, LARGEST, LEAST = 0, 1, 2


class Contrast(NamedTuple):
    images: Tensor  # [B, h - 6, w - 6] in -1 to 1, smoothed
    typical: Tensor  # [B] the grey levels that became a half


class Texture(NamedTuple):
    energy: Tensor  # [...] the variance of a patch's pixels; 0 unless all are known
    cornerness: Tensor  # [...] the smaller eigenvalue of its structure tensor, over its energy


class Blobs(NamedTuple):
    points: Tensor  # [B, M, 2] pixels
    patches: Tensor  # [B, M, S] turned to each blob's orientation, less their mean; 0 where unknown
    strength: Tensor  # [B, M]


class Nearest(NamedTuple):
    similarity: Tensor  # [B, M] of each row's best column, or 0 if that prefers another row
    column: Tensor  # [B, M] int64


class Tracking(NamedTuple):
    """How to track. Lengths are in pixels, and a *mismatch* is the residual's energy over the template's."""

    iterations: int
    max_step: float  # in one iteration
    edge_damping: float  # of the strong gradient's energy, added to the weak one's
    min_known: float  # the share of a patch's pixels without which it is not tested
    # A patch is found within these three:
    min_gain: float
    max_mismatch: float
    max_last_step: float
    # The model of noise:
    pixel_noise: float  # the least that a pixel has; a patch with less contrast is not tested
    noise_area: float  # pixels over which it is alike
    noise_as_gradient: float  # the share of the mismatch that is taken off the gradient's energy
    model_error: float  # what is left in the cleanest patch


class Tracks(NamedTuple):
    target: Tensor  # [..., 2]
    sqrt_information: Tensor  # [..., 4] a row along the strongest gradient and one across, each over the error there
    tested: Tensor  # [...] bool: the patch has texture, and is in view
    found: Tensor  # [...] bool: it is there too


class Freezing(NamedTuple):
    """How far to trust a block that stands still, since a codec repeats faint texture in place."""

    still: float  # pixels
    contrast: float  # grey levels at which it counts half
    min_weight: float


class Search(NamedTuple):
    """How to find the shift of each of a grid of blocks between two images of h by w pixels."""

    preference: Tensor  # [m, n] weighs their correlation at each shift, in the order of an FFT; 16 divides n
    main_costs: Tensor  # [S, S] of each offset from its highest peak, by y and x; S is odd, and at most 7
    other_costs: Tensor  # the same for the highest peak beyond those offsets
    down: Tensor  # [rows, h / 2] the weights of each block's window, on every other pixel
    across: Tensor  # [columns, w / 2]
    pitch: float


class Sampling(NamedTuple):
    """How to look for motions among M matches by RANSAC."""

    order: Tensor  # [M] int64: a ranking of the matches, in which those that weigh over a half then move to the front
    draws: Tensor  # [2, S] from 0 up to 1: how far down that ranking the two matches of each candidate lie
    motions: int
    tolerance: float
    max_zoom: float  # a candidate that would zoom by this or more, in or out, is only the shift of its first match


class Fitting(NamedTuple):
    widths: Sequence[float]  # of each round's Geman-McClure loss, in standard deviations
    damping: Tensor  # [8, 8] positive definite
    is_free: Tensor  # [8] bool: the entries of an update that may change


class Similarities(NamedTuple):
    matrices: Tensor  # [B, H, 3, 3]
    unexplained: Tensor  # [B, H, M] by the earlier ones: 1 beyond their tolerance, falling to 0 for an exact fit


class Solution(NamedTuple):
    homographies: Tensor  # [F, P, 3, 3]
    covariance: Tensor  # [F, 8, 8] of an update, from the inliers and the damping; 0 for fixed parameters
    deviations: Tensor  # [F, P, L] each link's error in its own standard deviations; infinite on padding


class Judging(NamedTuple):
    inlier_deviation: float  # standard deviations within which a link agrees
    counted_deviation: float  # and within which it counts towards the typical error
    corner_precision: float  # per pixel, in a link's worst direction; with less it lies on an edge
    edge_weight: float  # the *strength* of such a link, where a corner's is 1
    # A homography is *plausible* within these:
    max_zoom: float  # times, in or out
    max_anisotropy: float  # (s1 - s2)^2 / (s1 s2) of the singular values at the centre
    max_tilt: float  # the change of depth along a unit of length


class Assessment(NamedTuple):
    sums: Tensor  # [F, P, groups, 4] the weight of the links tested, found and agreeing; and the last by strength
    error: Tensor  # [F] the typical residual
    uncertainty: Tensor  # [F] the error over the frame that the links leave possible; 1 if they fix nothing
    breadth: Tensor  # [F] the standard deviation of the inliers' places, in the direction where it is least
    is_plausible: Tensor  # [F] bool


class Grid(NamedTuple):
    """What `weigh_layers` needs to know of the frames and their N blocks."""

    pixels: Tensor  # [M, 2] the places at which the frames are compared
    edge_shares: Tensor  # [N, 2] 1 for a block on the frame's edge; and the share of blocks that are
    pitch: float
    # The square cells of a footprint:
    cell_left: float
    cell_top: float
    cell_side: float
    cell_rows: int
    cell_columns: int


class Layering(NamedTuple):
    outlier_deviation: float  # standard deviations from which a block moves otherwise
    as_good: float  # a block belongs to every layer that fits it within this many of the best
    min_difference: float  # grey levels; a pixel's error is held between these two
    max_difference: float
    tie: float  # grey levels a pixel that every layer is granted
    edge_blocks: float  # and blocks on the frame's edge


class Layers(NamedTuple):
    """What speaks for each of H motions in each of B flows being the background. An implausible one has 0."""

    inlier_weight: Tensor  # [B, H] by strength
    likeness: Tensor  # [B, H] the area that it explains, times its reach to the edges and its spread squared
    outliers: Tensor  # [B, H, N] bool
    footprints: Tensor  # [B, 2, H + 1, cells] bool: in both frames, where each holds, and then where any block is found


class MeshWeights(NamedTuple):
    """Between a grid of blocks and a mesh of m by n vertices, along each axis."""

    rows: Tensor  # [rows, m] that interpolate the mesh at the blocks
    columns: Tensor  # [columns, n]
    down: Tensor  # [rounds, m, rows] that average the blocks around each vertex
    across: Tensor  # [rounds, n, columns]


class Smoothing(NamedTuple):
    best_sigma: float  # the error at which a block's information is a half
    noise: float  # added to each block's misfit, for the typical one
    width: float  # times the typical misfit, from which a block counts for nothing
    damping: float  # added to the mean information around each vertex


class Fade(NamedTuple):
    """Pixels inside the edge of a frame at which its coverage starts to rise, and at which it is whole."""

    start: float = -0.5
    stop: float = 0.5


SHARP_EDGE = Fade()


class Warped(NamedTuple):
    frames: Tensor  # [B, C, h, w] with the source's border repeated
    coverage: Tensor  # [B, h, w] uint8: how far each pixel lies within the source, from 0 to `OPAQUE`


class Linearisation(NamedTuple):
    """The Jacobian J and the residuals r of all links, in standard deviations."""

    augmented: Tensor  # [F, 9, P, 2, L] J and r side by side, so that one product gives both J'WJ and J'Wr

    @property
    def jacobian(self) -> Tensor:  # [F, 8, P, 2, L]
        return self.augmented[:, :-1]

    @property
    def residuals(self) -> Tensor:  # [F, P, 2, L]
        return self.augmented[:, -1]

    def residuals_after(self, update: Tensor) -> Tensor:  # [F, 8] -> [F, P, 2, L]
        """r + J Δp."""
        moved = pad(update, (0, 1), value=1.0)[:, None] @ self.augmented.flatten(2)
        return moved.view(len(update), *self.augmented.shape[2:])


class NormalEquations(NamedTuple):
    hessian: Tensor  # [..., 8, 8] J'WJ
    gradient: Tensor  # [..., 8, 1] J'Wr
