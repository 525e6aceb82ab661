"""The normal equations of `kernels.reference.equations` for links through a camera, and the algebra of updates."""

from __future__ import annotations

from torch import Tensor

from ...geometry import identities, invert, project
from ...geometry.camera import Camera
from ...kernels.reference import equations
from ...kernels.reference.equations import Linearisation
from .links import Links

PARAMETERS = {"translation": slice(2, 6, 3), "affine": slice(0, 6), "homography": slice(0, 8)}  # that each model frees


def linearise(
    links: Links,  # [F, P, L]
    homographies: Tensor,  # [F, P, 3, 3] reference to frame
    camera: Camera,
) -> Linearisation:
    ideal = project(homographies, camera.undistort(links.source))
    links = links.straightened(camera, ideal)  # an update moves ideal points, and errors are measured on recorded ones
    return equations.linearise(ideal, links.target, links.sqrt_information, links.mask)


def widen(parameters: Tensor, model: str) -> Tensor:  # [..., 2, 6 or 8] -> [..., 8]
    if model == "homography":
        return parameters
    update = parameters.new_zeros((*parameters.shape[:-1], 8))
    update[..., PARAMETERS[model]] = parameters
    return update


def adjoint(homographies: Tensor) -> Tensor:  # [..., 3, 3] -> [..., 8, 8]
    """The matrix A for which H (I + Δp) = (I + A Δp) H, to first order and up to scale."""
    outer = homographies[..., :, None, :, None] * invert(homographies).mT[..., None, :, None, :]
    all_nine = outer.flatten(-4, -3).flatten(-2)[..., :8]
    first_eight, ninth = all_nine.split_with_sizes([8, 1], -2)
    return first_eight - identities(like=all_nine).flatten()[:8, None] * ninth
