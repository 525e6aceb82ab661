"""Holding each segment on a reference picture.

Some of a segment's frames are its *anchors*. One is found by its descriptors, and the poses then say where to look for
the others. Each is tracked against the picture as it would look from there, so that a long flight does not drift.
"""

import warnings
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...alignment import Alignment
from ...config import Config
from ...errors import TrgmcWarning
from ...geometry import frame_lattice, homogeneous, identities, invert, normalise, project, resizing
from ...geometry.camera import Poses
from ...kernels import grey_levels
from ...media.clip import Clip, PixelFormat
from ...media.pixels import resize, size_of
from ...runtime.devices import joined, upload
from ...runtime.indexing import runs
from ...runtime.progress import heartbeat
from ..congealing.cameras import pinholes
from ..features import Ignored, Scaling, Window, raster_of
from ..keyframes import KeyframeMap
from ..registration import is_firm
from ..registration.from_guess import register_from_guess
from .picture import Picture

_CPU = torch.device("cpu")
_SPACING = 0.2  # of the frame's side, that the view moves from one anchor to the next
_ANCHORS = 4, 256  # in a segment; the most bounds the memory
_SEARCHES = 8  # anchors that are looked for before a segment is given up
_ROUNDS = 3  # of tracking, each against the picture as the last one places the frame
_MIN_WORK_SIZE = 160  # pixels; the tracker's levels need as many
_BATCH = 16  # anchors that are tracked at once
_MAX_ERROR = 0.5  # pixels of uncertainty; an anchor with more would place its neighbours worse than their poses do


def placed_on(picture: Picture, alignment: Alignment, clip: Clip, config: Config, ignore: Any = None) -> Alignment:
    """Return the alignment with each frame's place on the picture. It reads the anchors from the clip."""
    scaling = Scaling.plan(alignment.size, config.work_size)
    ignored = None if ignore is None else Ignored(ignore, scaling, clip.name)
    measured, segments = alignment.measured.numpy(), runs(alignment.segments.numpy())
    # Nothing ties a frame that is not measured to the others, but one that is alone needs no tie.
    usable = [rows[measured[rows]] if measured[rows].any() else rows[:1] for rows in segments]
    anchors = [rows[_anchors(alignment._poses(rows), alignment.size)] for rows in usable]
    numbers = alignment.frames.numpy()[np.concatenate(anchors)]
    blocks = clip.read(numbers, PixelFormat.GREY, scaling.resized)
    whole = replace(scaling, raster=raster_of(*scaling.resized))
    frames = chain.from_iterable(Window.from_block(block, whole, None, _CPU, start=0).pixels for block in blocks)
    matrices = torch.zeros_like(alignment.homographies)
    for rows, its_anchors in zip(usable, anchors, strict=True):
        pixels = torch.stack(list(islice(frames, len(its_anchors))))
        if ignored is not None:
            pixels *= ~ignored.masks_of(alignment.frames.numpy()[its_anchors], _CPU)
        poses = alignment._poses(its_anchors)
        with torch.inference_mode():
            planes, is_placed = _planes(picture, pixels, poses.rescaled(resizing(alignment.size, scaling.resized)))
        if is_placed.any():
            matrices[rows] = _between(planes[is_placed], its_anchors[is_placed], rows, alignment)
    if not matrices.any():
        message = f"{clip.name}: no frame was found on {picture.name}; does it show this place, from a similar side?"
        warnings.warn(message, TrgmcWarning, stacklevel=1)
    return replace(alignment, _on_picture=matrices)


def _anchors(poses: Poses, size: tuple[int, int]) -> np.ndarray:  # [A] indices, evenly along the camera's path
    corners = frame_lattice(size)
    moves = (project(invert(poses.matrices[1:]) @ poses.matrices[:-1], corners) - corners).norm(dim=-1).mean(1)
    path = np.r_[0, (moves / max(size)).clamp(max=_SPACING).cumsum(0)] / _SPACING
    path += np.linspace(0, _ANCHORS[0] - 1, len(path))
    return np.unique(np.searchsorted(path, np.linspace(0, path[-1], min(int(path[-1]) + 1, _ANCHORS[1]))))


def _planes(picture: Picture, pixels: Tensor, poses: Poses) -> tuple[Tensor, np.ndarray]:  # [A, 3, 3] and [A] bool
    """Return each anchor's own way from the common coordinates to the picture, and whether it was found."""
    count = len(pixels)
    planes, is_placed, tried_from = identities(count), np.zeros(count, bool), np.full(count, -1)
    searched = np.unique(np.linspace(0, count - 1, _SEARCHES).round().astype(int))
    for anchor in sorted(searched, key=lambda each: abs(each - count // 2)):
        guesses = picture.guesses(pixels[anchor])
        tracked = [
            _tracked(picture, pixels[[anchor]], Poses(each[None], poses.camera.at([anchor]))) for each in guesses
        ]
        matrices, weights = joined(tracked)
        if weights.any():
            planes[anchor], is_placed[anchor] = matrices[weights.argmax()] @ invert(poses.matrices[anchor]), True
            break
    while is_placed.any():
        placed = np.flatnonzero(is_placed)
        nearest = placed[np.abs(np.arange(count)[:, None] - placed).argmin(1)]
        due = np.flatnonzero(~is_placed & (nearest != tried_from))
        due = due[np.argsort(np.abs(due - nearest[due]), kind="stable")[:_BATCH]]
        if not len(due):
            break
        matrices, weights = _tracked(picture, pixels[due], poses[due].moved(planes[nearest[due]]))
        planes[due], is_placed[due], tried_from[due] = matrices @ invert(poses.matrices[due]), weights > 0, nearest[due]
    return planes, is_placed


def _tracked(picture: Picture, pixels: Tensor, guesses: Poses) -> tuple[Tensor, np.ndarray]:  # [B, h, w] bytes
    """Refine poses that lead to the picture. Each comes with the weight of its links, which is 0 if it failed."""
    heartbeat()
    size, count = size_of(pixels), len(pixels)
    centres = guesses.matrices @ homogeneous(frame_lattice(size).mean(0, True))
    zoom = float((torch.linalg.det(guesses.matrices) / centres[:, 2, 0] ** 3).abs().sqrt().nan_to_num(1, 1).median())
    # Both are compared at the resolution of the coarser.
    scaling = Scaling.plan(size, round(np.clip(zoom * max(size), min(_MIN_WORK_SIZE, max(size)), max(size))))
    raster, zoom = scaling.raster, max(zoom * max(size) / max(scaling.resized), 1)
    frames = resize(grey_levels(pixels)[:, None], scaling.resized)[:, 0].nan_to_num_(0).round_().byte()
    positions, matrices = np.arange(count), guesses.matrices
    for _ in range(_ROUNDS):
        poses = Poses(matrices, guesses.camera).rescaled(resizing(size, scaling.resized))
        both = torch.cat([picture.views(poses.pixel_rays(scaling.resized, _CPU), zoom), frames])
        both = upload(both[:, : raster.height, : raster.width].contiguous(), picture.device)
        window = Window(both, np.zeros(2 * count, int), np.arange(2 * count), np.zeros(2 * count))
        keymap = KeyframeMap(raster, Config(), picture.device)
        views = keymap.insert(window, positions, pinholes(count))
        fit, _ = register_from_guess(keymap, window, count + positions, views[:, None], identities(count, 1), wide=True)
        matrices = normalise(matrices @ invert(scaling.in_input_pixels(fit.homographies[:, 0].double())))
        if not fit.inlier_weight.any():
            break
    return matrices, fit.inlier_weight * (is_firm(fit) & (fit.uncertainty < _MAX_ERROR * raster.pitch(0)))


def _between(planes: Tensor, anchors: np.ndarray, rows: np.ndarray, alignment: Alignment) -> Tensor:  # [T, 3, 3]
    """Place each row by the two anchors around it, each as far as it is near."""
    place = np.interp(rows, anchors, np.arange(len(anchors)))
    before, after, share = np.floor(place).astype(int), np.ceil(place).astype(int), torch.from_numpy(place % 1)
    return normalise(planes[before].lerp(planes[after], share[:, None, None]) @ alignment._poses(rows).matrices)
