"""Measuring each frame's *step*: how the background has moved since the frame before.

Steps come from other pixels and another method than the keyframes' links, so they can guide those and check them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..camera import PINHOLE
from ..features.flow import Blocks, Flow
from ..features.raster import Raster
from ..features.window import Window
from ..geometry import chain, identities, invert, normalise
from ..keyframes.cameras import pinholes, recast_each
from ..keyframes.map import KeyframeMap
from ..registration.background_layer import Background, BackgroundFollower
from ..registration.neighbours import compare_neighbours
from ..registration.to_neighbour import Layer, StepFit, fit_step
from ..runtime.devices import download, upload
from ..runtime.indexing import run_starts
from ..runtime.timing import stage

_MIN_CONTINUITY = 0.1  # chance finds up to this share of the blocks, and a few of them then agree
_MIN_THUMBNAIL_BLOCKS = 8  # a share of fewer is mostly chance
# Pixels of a step's uncertainty:
_VAGUE = 0.75  # it then rests on a few blocks, or on some that were lately seen to move, so a keyframe knows better
_MAX_UNCERTAINTY = 1.5  # it is then no guide to a search either
_MOVING = 0.4  # of `Background.moving`: the block moved otherwise within the last or the next three frames
_REPEAT = 0.25  # of the change in a step beside it; with less, a frame is the one before, encoded again
_FIT_BYTES_PER_BLOCK = 200  # of the Jacobians and their weighted copy


class Steps(NamedTuple):
    """Into each of T frames, on the CPU. A clip's first frame in a window has none."""

    homographies: Tensor  # [T, 3, 3] float64 units, from the frame before; the identity where none is `found`
    found: np.ndarray  # [T] bool
    hidden: np.ndarray  # [T] bool: it is not found since something else, which does move as one, fills the view
    follow_background: np.ndarray  # [T] bool: it is found, not vague, and follows what the step before did
    moves_as_one: np.ndarray  # [T] bool: nearly all of the picture follows it
    uncertainty: np.ndarray  # [T] units
    continuity: np.ndarray  # [T] the share of the textured blocks that are found again, however they moved
    change: np.ndarray  # [T] grey levels of mean difference, with no motion taken out; exactly 0 for a repeat
    blending: np.ndarray  # [T] grey levels by which the blocks go on changing as they did in the step before

    def at(self, rows: slice | np.ndarray) -> Steps:
        steps = Steps._make(np.asarray(field)[rows] for field in self)
        return steps._replace(homographies=torch.as_tensor(steps.homographies))

    def are_vague(self, raster: Raster) -> np.ndarray:  # [T] bool
        return self.uncertainty > _VAGUE * raster.pitch(0)

    def through(self, cameras: np.ndarray, raster: Raster) -> Steps:  # [T]
        """Steps are measured between recorded points. These lead between the ideal points of each frame's camera."""
        return self._replace(homographies=recast_each(self.homographies, pinholes(len(cameras)), cameras, raster))

    def chained(self, starts: np.ndarray) -> Tensor:  # positions, with each clip's first -> [T, 3, 3]
        """From each frame back to the last of `starts` before it, by the steps alone."""
        restarts = np.isin(np.arange(len(self.found)) - 1, starts)
        return chain(invert(self.homographies), torch.from_numpy(restarts))


class BlockMotion(NamedTuple):
    """What the steps were fitted to, on the device. Entry t leads from position t to the next."""

    blocks: Blocks
    flow: Flow  # [T - 1, N]
    on_background: Tensor  # [T - 1, N] bool
    on_other_layer: Tensor  # [T - 1, N] bool


class StepMeter:
    """Each window must begin with the frame that ended the last, so that no step falls between two."""

    def __init__(self, keymap: KeyframeMap, clips: int) -> None:
        self._keymap = keymap
        self._blocks = Blocks.below_thumbnail(keymap.raster)
        self._background = BackgroundFollower(clips, keymap.device)

    @stage("steps")
    def measure(self, window: Window, *, was_as_one: bool = False) -> tuple[Steps, BlockMotion | None]:
        """A window of one frame has no blocks' motion."""
        if len(window) == 1:
            nothing, zero = np.zeros(1, bool), np.zeros(1, np.float32)
            return Steps(identities(1), nothing, nothing, nothing, nothing, zero, zero, zero, zero), None
        neighbours = compare_neighbours(self._keymap, window, self._blocks, was_as_one=was_as_one)
        flow, layers, change, relit, moves_as_one = neighbours
        background = self._background.choose(window.clip, layers)
        fit = self._fit(flow, background)

        verdicts = fit.ok, background.is_seen, background.switched, moves_as_one
        amounts = fit.uncertainty, _continuity(flow, fit, self._blocks), change, _blending(relit, change)
        steps = _into_frames(window, *download(fit.homographies, *verdicts, *amounts))
        is_moving = (background.moving >= _MOVING) | (fit.on_background & ~background.is_seen[:, None])
        return steps, BlockMotion(self._blocks, flow, fit.on_background & ~is_moving, is_moving)

    def _fit(self, flow: Flow, background: Background) -> StepFit:
        keymap = self._keymap

        def work(part: slice) -> StepFit:
            flows, layer = Flow(*(field[part] for field in flow)), Layer(*(field[part] for field in background.layer))
            return fit_step(flows, layer, background.moving[part], self._blocks, PINHOLE, keymap.config.model)

        count, blocks = flow.found.shape
        return keymap.store.batcher.run(work, count, _FIT_BYTES_PER_BLOCK * blocks)


def _continuity(flow: Flow, fit: StepFit, blocks: Blocks) -> Tensor:  # [B]
    """Under heavy blur only the thumbnail's blocks are left. They match by chance more often, so they must agree."""
    fine, coarse = slice(blocks.count), slice(blocks.count, None)
    found_again = flow.found[:, fine].sum(1) / flow.tested[:, fine].sum(1).clamp(min=1)
    agreeing = fit.on_background[:, coarse].sum(1) / flow.tested[:, coarse].sum(1).clamp(min=_MIN_THUMBNAIL_BLOCKS)
    return torch.maximum(found_again, agreeing / 2)


def _blending(relit: Tensor, change: Tensor) -> Tensor:  # [B, N] and [B] -> [B]
    """In a dissolve each block grows brighter or darker at a steady pace. Noise and flicker change their sign."""
    is_repeat = change < _REPEAT * torch.maximum(change.roll(1), change.roll(-1))
    latest = torch.arange(len(change), device=change.device).masked_fill(is_repeat, 0).cummax(0).values
    before = latest[(latest - 1).clamp(min=0)]
    persistence = relit[latest] * relit[before] * (latest > before)[:, None]
    pace = persistence.nanmedian(1).values.clamp(min=0).sqrt()
    balance = (persistence.sign() + 0 * persistence).nanmean(1)  # `sign` would make NaN count as 0
    return (pace * balance).nan_to_num(0.0)


def _into_frames(window: Window, homographies: Tensor, *numbers: Tensor) -> Steps:  # [T - 1, ...] each
    into_frame, has_step = (np.arange(len(window)) - 1).clip(0), ~run_starts(window.clip)
    ok, is_seen, switched, as_one, uncertainty, continuity, change, blending = (n.numpy()[into_frame] for n in numbers)
    ok &= (continuity >= _MIN_CONTINUITY) & has_step
    found, hidden = ok & is_seen, ok & ~is_seen
    has_moved = torch.from_numpy(found & (change != 0))[:, None, None]
    homographies = torch.where(has_moved, normalise(homographies[into_frame].double()), identities())
    follows = found & ~switched & (uncertainty < _MAX_UNCERTAINTY * window.raster.pitch(0))
    blending = blending * (has_step & np.roll(has_step, 1))
    return Steps(homographies, found, hidden, follows, as_one, uncertainty, continuity, np.nan_to_num(change), blending)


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
    entries = upload(np.r_[positions[leaves], positions[arrives] - 1], device)
    # A step's blocks lie in its earlier frame.
    to_blocks = torch.cat([identities(int(leaves.sum())), invert(steps.homographies[positions[arrives]])])
    points = PINHOLE.transfer(upload(to_blocks, device, torch.float32), keymap.store.features.points[slots])
    block = motion.blocks.index(points)
    agree = motion.on_background[entries].gather(1, block)
    keymap.store.vote_on_points(slots, agree, agree | motion.on_other_layer[entries].gather(1, block))
