"""Measuring each frame's *step*: how the background has moved since the frame before.

Steps come from other pixels and another method than the keyframes' links, so they can guide those and check them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..camera import PINHOLE
from ..congealing.fit import AGREEING, FOUND, MIN_INLIER_WEIGHT, STRENGTH, TESTED
from ..congealing.links import INLIER_DEVIATION
from ..features.flow import Blocks, Flow, measure_flow
from ..features.raster import Raster
from ..features.window import Window
from ..geometry import IDENTITY, chain, invert, normalise
from ..kernels.reference.images import grey_levels
from ..kernels.types import Assessment, Solution
from ..keyframes.cameras import pinholes, recast_each
from ..keyframes.map import KeyframeMap
from ..registration.background_layer import Background, BackgroundFollower
from ..registration.to_neighbour import Motions, find_layers, fit_step
from ..runtime.batching import rows_of
from ..runtime.devices import as_arrays, upload
from ..runtime.indexing import run_starts
from ..runtime.timing import stage
from .blending import blending, relighting

_MIN_CONTINUITY = 0.1  # chance finds up to this share of the blocks, and a few of them then agree
_MIN_THUMBNAIL_BLOCKS = 8  # a share of fewer is mostly chance
# Pixels of a step's uncertainty:
_VAGUE = 0.75  # it then rests on a few blocks, or on some that were lately seen to move, so a keyframe knows better
_MAX_UNCERTAINTY = 1.5  # it is then no guide to a search either
_MOVING = 0.4  # of `Background.moving`: the block moved otherwise within the last or the next three frames
_MOVING_WEIGHT = 0.05  # of a block that has lately moved; never 0, since it may be all that is left
_FIT_BYTES_PER_BLOCK = 200  # of the Jacobians and their weighted copy


class Steps(NamedTuple):
    """Into each of T frames, on the CPU. A clip's first frame in a window has none."""

    homographies: np.ndarray  # [T, 3, 3] float64 units, from the frame before; the identity where none is `found`
    found: np.ndarray  # [T] bool
    hidden: np.ndarray  # [T] bool: it is not found since something else, which does move as one, fills the view
    follow_background: np.ndarray  # [T] bool: it is found, not vague, and follows what the step before did
    uncertainty: np.ndarray  # [T] units
    continuity: np.ndarray  # [T] the share of the textured blocks that are found again, however they moved
    change: np.ndarray  # [T] grey levels of mean difference, with no motion taken out; exactly 0 for a repeat
    blending: np.ndarray  # [T] grey levels by which the blocks go on changing as they did in the step before

    def at(self, rows: slice | np.ndarray) -> Steps:
        return Steps(*(field[rows] for field in self))

    def are_vague(self, raster: Raster) -> np.ndarray:  # [T] bool
        return self.uncertainty > _VAGUE * raster.pitch(0)

    def through(self, cameras: np.ndarray, raster: Raster) -> Steps:  # [T]
        """Steps are measured between recorded points. These lead between the ideal points of each frame's camera."""
        if set(cameras) == {PINHOLE}:
            return self
        ideal = recast_each(torch.from_numpy(self.homographies), pinholes(len(cameras)), cameras, raster)
        return self._replace(homographies=ideal.numpy())

    def chained(self, starts: np.ndarray) -> Tensor:  # positions, with each clip's first -> [T, 3, 3]
        """From each frame back to the last of `starts` before it, by the steps alone."""
        restarts = np.isin(np.arange(len(self.found)) - 1, starts)
        return chain(torch.from_numpy(invert(self.homographies)), torch.from_numpy(restarts))


class BlockMotion(NamedTuple):
    """What the steps were fitted to, on the device. Entry t leads from position t to the next."""

    blocks: Blocks
    flow: Flow  # [T - 1, N]
    deviations: Tensor  # [T - 1, N] from the step
    background: Background  # on the CPU


class _Neighbours(NamedTuple):
    """What the pixels of B pairs of neighbouring frames give."""

    flow: Flow
    motions: Motions
    change: Tensor  # [B] grey levels of mean difference, with no motion taken out
    relighting: Tensor | None  # [B, N]


class StepMeter:
    """Each window must begin with the frame that ended the last, so that no step falls between two."""

    def __init__(self, keymap: KeyframeMap, clips: int) -> None:
        self._keymap = keymap
        self._blocks = Blocks.below_thumbnail(keymap.raster)
        self._background = BackgroundFollower(clips)

    @stage("steps")
    def measure(self, window: Window) -> tuple[Steps, BlockMotion | None]:
        """A window of one frame has no blocks' motion."""
        if len(window) == 1:
            nothing, zero = np.zeros(1, bool), np.zeros(1, np.float32)
            return Steps(IDENTITY[None].copy(), nothing, nothing, nothing, zero, zero, zero, zero), None
        flow, motions, change, relit = self._compare(window)
        background = self._background.choose(window.clip, motions.evidence)
        solution, assessment = self._fit(flow, motions, background)
        blends = torch.zeros_like(change) if relit is None else blending(relit, change)
        measured = (
            solution.homographies,
            assessment.sums,
            assessment.uncertainty,
            assessment.is_plausible,
            change,
            blends,
        )
        steps = _into_frames(window, background, *as_arrays(*measured))
        return steps, BlockMotion(self._blocks, flow, solution.deviations[:, 0], background)

    def _compare(self, window: Window) -> _Neighbours:
        blocks, model = self._blocks, self._keymap.config.model

        def work(part: slice) -> _Neighbours:
            pyramid = window.pyramid(np.arange(part.start, part.stop + 1))
            flow = measure_flow(pyramid, blocks)
            images = grey_levels(pyramid[blocks.level])
            change = (images[1:] - images[:-1]).abs_().nanmean((1, 2))
            # It takes two steps to see a blend.
            relit = relighting(pyramid[-1], flow, blocks.raster) if len(window) > 2 else None
            return _Neighbours(flow, find_layers(images, flow, blocks, model), change, relit)

        return self._keymap.store.batcher.run(work, len(window) - 1, self._keymap.store.frame_bytes // 2)

    def _fit(self, flow: Flow, motions: Motions, background: Background) -> tuple[Solution, Assessment]:
        keymap, (count, blocks) = self._keymap, flow.found.shape
        chosen = upload(np.arange(count) * motions.weight.shape[1] + background.layer, keymap.device)
        trust = upload(np.maximum(np.square(1 - background.moving), _MOVING_WEIGHT), keymap.device)
        starts = motions.homographies.flatten(0, 1).index_select(0, chosen)
        weight = motions.weight.flatten(0, 1).index_select(0, chosen) * trust

        def work(part: slice) -> tuple[Solution, Assessment]:
            return fit_step(rows_of(flow, part), starts[part], weight[part], self._blocks, keymap.config.model)

        return keymap.store.batcher.run(work, count, _FIT_BYTES_PER_BLOCK * blocks)


def _into_frames(
    window: Window,
    background: Background,
    homographies: np.ndarray,  # [T - 1, 1, 3, 3]
    sums: np.ndarray,  # [T - 1, 1, 2, 4] see `fit_step`
    uncertainty: np.ndarray,  # [T - 1], as are the rest
    is_plausible: np.ndarray,
    change: np.ndarray,
    blends: np.ndarray,
) -> Steps:
    fine, coarse = sums[:, 0].transpose(1, 2, 0)
    # Under heavy blur only the thumbnail's blocks are left. They match by chance more often, so they must agree.
    by_thumbnail = coarse[AGREEING] / np.maximum(coarse[TESTED], _MIN_THUMBNAIL_BLOCKS) / 2
    continuity = np.maximum(fine[FOUND] / np.maximum(fine[TESTED], 1), by_thumbnail)
    ok = is_plausible & (fine[STRENGTH] + coarse[STRENGTH] >= MIN_INLIER_WEIGHT) & (continuity >= _MIN_CONTINUITY)

    into_frame, has_step = np.maximum(np.arange(len(window)) - 1, 0), ~run_starts(window.clip)
    found, hidden = (ok & background.is_seen)[into_frame] & has_step, (ok & ~background.is_seen)[into_frame] & has_step
    follows = found & (~background.switched & (uncertainty < _MAX_UNCERTAINTY * window.raster.pitch(0)))[into_frame]
    change = np.fmax(change[into_frame], 0)  # NaN if no pixel is known
    homographies = np.where((found & (change != 0))[:, None, None], homographies[into_frame, 0], IDENTITY)
    amounts = (
        uncertainty[into_frame],
        continuity[into_frame],
        change,
        blends[into_frame] * (has_step & has_step[into_frame]),
    )
    return Steps(normalise(homographies), found, hidden, follows, *amounts)


def vote_by_steps(
    keymap: KeyframeMap, window: Window, steps: Steps, motion: BlockMotion | None, keyframes: np.ndarray
) -> None:
    """Tell these keyframes' points what the steps into and out of them found: background, or something that moves."""
    device, positions = keymap.device, keymap.positions(window, keyframes)
    is_sure = ~steps.are_vague(keymap.raster)
    leaves = np.r_[(steps.follow_background & is_sure) | steps.hidden, False][positions + 1]
    arrives = ((steps.found & is_sure) | steps.hidden)[positions]
    if motion is None or not (leaves.any() or arrives.any()):
        return
    slots = keymap.slots(np.r_[keyframes[leaves], keyframes[arrives]])
    entries = np.r_[positions[leaves], positions[arrives] - 1]
    # A step's blocks lie in its earlier frame.
    to_blocks = np.concatenate(
        [np.tile(IDENTITY, (leaves.sum(), 1, 1)), invert(steps.homographies[positions[arrives]])]
    )
    points = PINHOLE.transfer(upload(to_blocks, device, torch.float32), keymap.store.features.points[slots])
    block = motion.blocks.index(points)
    rows = upload(entries, device)
    follows_step = motion.flow.found[rows] & (motion.deviations[rows] < INLIER_DEVIATION)
    is_seen = upload(motion.background.is_seen[entries, None], device)
    is_moving = upload(motion.background.moving[entries] >= _MOVING, device) | (follows_step & ~is_seen)
    agree = (follows_step & ~is_moving).gather(1, block)
    keymap.store.vote_on_points(slots, agree, agree | is_moving.gather(1, block))
