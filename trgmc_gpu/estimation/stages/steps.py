"""Measuring each frame's *step*: how the background has moved since the frame before.

Steps come from other pixels and another method than the keyframes' links, so they can guide those and check them.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import kernels
from ...geometry import IDENTITY, chain, identities, invert, normalise
from ...geometry.camera import PINHOLE
from ...kernels.following import Background, follow_background
from ...kernels.links import Links
from ...kernels.stages import Fitted, Neighbours, compare_neighbours, fit_step
from ...kernels.types import Assessment, Layers, Solution
from ...runtime.devices import as_arrays, download, upload
from ...runtime.indexing import run_starts
from ..congealing.cameras import pinholes, refit_each
from ..congealing.fitting import AGREEING, FOUND, INLIER_DEVIATION, MIN_INLIER_WEIGHT, STRENGTH, TESTED
from ..features import Blocks, Raster, Window
from ..keyframes import KeyframeMap
from ..registration import FOLLOWING, comparing_plan, empty_trail, stepping_plan
from .fixed_layer import FixedLayerFinder
from .transitions import TransitionFinder, Transitions

_MIN_CONTINUITY = 0.1  # chance finds up to this share of the blocks, and a few of them then agree
_MIN_THUMBNAIL_BLOCKS = 8  # a share of fewer is mostly chance
_CORRELATED = 3.0  # times the uncertainty that independent blocks would leave; a codec moves neighbours together
_PRECISE = 0.75  # pixels of uncertainty; with more, a step rests on a few blocks and may lie on a subject
_OUTDONE = 4.0  # times the residual of a frame's links
_MOVING = 0.4  # of `Background.moving`: the block moved otherwise within the last or the next three frames
_MISLEADING = 0.1  # of a step's blocks; if more turn out to lie on the fixed layer, it is measured again
_MOVING_WEIGHT = 0.05  # of a block that has lately moved; never 0, since it may be all that is left


class Steps(NamedTuple):
    """Into each of T frames, on the CPU. A clip's first frame in a window has none."""

    homographies: np.ndarray  # [T, 3, 3] float64 units, from the frame before; the identity where none is `found`
    found: np.ndarray  # [T] bool
    hidden: np.ndarray  # [T] bool: it is not found since something else, which does move as one, fills the view
    is_precise: np.ndarray  # [T] bool: it is found, and rests on enough blocks to tell what moves
    is_continuous: np.ndarray  # [T] bool: it is found, can guide a search, and follows what the step before did
    uncertainty: np.ndarray  # [T] units
    continuity: np.ndarray  # [T] the share of the textured blocks that are found again, however they moved
    change: np.ndarray  # [T] grey levels of mean difference, with no motion taken out; exactly 0 for a repeat

    def at(self, rows: slice | np.ndarray) -> "Steps":
        return Steps(*(field[rows] for field in self))

    def broken_at(self, rows: np.ndarray) -> "Steps":
        """Return these steps with none into the frames at `rows`."""
        if not len(rows):
            return self
        steps = self.at(np.arange(len(self.found)))
        steps.homographies[rows] = IDENTITY
        for field in (steps.found, steps.hidden, steps.is_precise, steps.is_continuous, steps.continuity):
            field[rows] = 0
        return steps

    def are_outdone(self, pose_error: np.ndarray) -> np.ndarray:  # [T] units, or NaN -> [T] bool
        """Tell whether keyframes placed the frame so much better that the step may have followed something else."""
        return ~self.is_precise & (self.uncertainty > _OUTDONE * pose_error)

    def through(self, cameras: np.ndarray, raster: Raster) -> "Steps":  # [T]
        """Refit the steps, which are measured between recorded points, to each frame's ideal points."""
        ideal = refit_each(torch.from_numpy(self.homographies), pinholes(len(cameras)), cameras, raster)
        return self._replace(homographies=ideal.numpy())

    def chained(self, starts: np.ndarray) -> Tensor:  # positions, with each clip's first -> [T, 3, 3]
        """Chain the steps from each frame back to the last of `starts` before it."""
        restarts = np.isin(np.arange(len(self.found)) - 1, starts)
        return chain(torch.from_numpy(invert(self.homographies)), torch.from_numpy(restarts))


class BlockMotion(NamedTuple):
    """What the steps were fitted to, on the device. Entry t leads from position t to the next."""

    blocks: Blocks
    links: Links  # [T - 1, 1, N] of `blocks`, the thumbnail's, and those one level finer
    solution: Solution
    background: Background  # on the CPU


Measurement = tuple[Window, Steps, BlockMotion | None]


class StepMeter:
    """Each window must begin with the frame that ended the last, so that no step falls between two."""

    def __init__(self, keymap: KeyframeMap, clips: int) -> None:
        self._keymap = keymap
        self._blocks = Blocks.below_thumbnail(keymap.raster, keymap.config.points)
        self._comparing = comparing_plan(self._blocks, keymap.config.model, keymap.device)
        self._stepping = stepping_plan(self._blocks, keymap.config.model, keymap.device)
        self._trail = empty_trail(clips, self._comparing)
        self.transitions = TransitionFinder(self._blocks, clips)
        self.is_broken = False  # whether the last step was
        self.fixed_layer = FixedLayerFinder(keymap.raster, clips, keymap.device)

    def measure(self, window: Window, samples: np.ndarray) -> Measurement:
        """Measure the steps, and break them at transitions. The window comes back under its fixed layer.

        That is learnt from the frames at the positions `samples`. A window of one frame has no blocks' motion.
        """
        window = self.fixed_layer.masked(window)
        if len(window) == 1:
            steps = Steps(IDENTITY[None].copy(), *np.zeros((4, 1), bool), *np.zeros((3, 1), np.float32))
            return self.fixed_layer.learn(window, steps.homographies, samples, self.transitions.found), steps, None
        trail = self._trail
        steps, motion, pixels = self._measure(window)
        new = self.transitions.find(window, pixels.thumbnails, motion.links, steps)
        breaks = np.zeros(0, np.int64) if new is None else _breaks(window, new)
        is_known = steps.found & ~self.transitions.found.cover(window.clip, window.frame)
        is_known[breaks] = False
        scene = np.where(is_known[:, None, None], _scene_motion(steps, pixels.homographies, motion.background), np.nan)
        samples = np.union1d(samples, breaks) if window.is_live and len(breaks) else samples
        masked = self.fixed_layer.learn(window, scene, samples, self.transitions.found)
        if masked.clear is not None and masked.clear is not window.clear:
            is_clear, weight = _is_clear(masked, motion.links.source[0]), motion.links.weight
            is_misled = ((weight * ~is_clear).sum(2) > _MISLEADING * weight.sum(2))[:, 0].cpu().numpy()
            if len(misled := window.clip[1:][is_misled & ~run_starts(window.clip)[1:]]):
                self._trail = trail
                steps, motion, _ = self._measure(window.partly_under(masked, np.isin(window.clip, misled)))
            motion = motion._replace(links=motion.links._replace(weight=motion.links.weight * is_clear))
        self.is_broken = len(window) - 1 in breaks.tolist()
        return masked, steps.broken_at(breaks), motion

    def _measure(self, window: Window) -> tuple[Steps, BlockMotion, Neighbours]:
        store, device, count = self._keymap.store, self._keymap.device, len(window) - 1

        def compare(part: slice) -> Neighbours:
            return compare_neighbours(window.frames(np.arange(part.start, part.stop + 1)), self._comparing)

        links, motions, layers, change, _ = pixels = store.batcher.run(compare, count, store.stage_bytes // 2)
        on_host = Layers(*download(*layers)), torch.from_numpy(window.clip)
        background, self._trail = follow_background(*on_host, self._trail, FOLLOWING)
        trust = np.maximum(np.square(1 - background.moving.numpy()), _MOVING_WEIGHT)
        layer, trusted = upload(background.layer, device), upload(trust, device)

        def fit(links: Links, motions: Tensor, layer: Tensor, trust: Tensor) -> Fitted:
            return fit_step(links, motions, layer, trust, self._stepping)

        solution, assessment = store.batcher.over(fit, (links, motions, layer, trusted), links.bytes_to_fit // count)
        steps = _into_frames(window, background, solution, assessment, change)
        return steps, BlockMotion(self._blocks, links, solution, background), pixels


def _breaks(window: Window, new: Transitions) -> np.ndarray:
    """Return the positions that no step leads into. A transition that ended in an earlier window breaks the first."""
    breaks = np.maximum(window.position(new.clip, new.stop), window.clip.searchsorted(new.clip) + 1)
    is_fade = (new.stop > new.start) & (not window.is_live)  # live, it may still prove to be a lost focus
    return breaks[(new.has_two_views > 0) | is_fade]


def _is_clear(window: Window, centres: Tensor) -> Tensor:  # [1, N, 2] -> [T - 1, 1, N] bool
    assert window.clear is not None and window.clear_of is not None
    unmoved = identities(len(window.clear), 1, like=centres)
    is_clear = kernels.sample(window.clear, centres, unmoved, window.raster.pitch(0)).isfinite()
    return is_clear[upload(window.clear_of[1:], centres.device)]


def _scene_motion(steps: Steps, motions: Tensor, background: Background) -> np.ndarray:  # [T - 1, H, 3, 3]
    """To find the fixed layer, use the other motion if it has had more blocks in every frame."""
    is_outvoted = background.was_outvoted.numpy() & steps.found[1:]
    if not is_outvoted.any():
        return steps.homographies
    (layers,) = as_arrays(motions)
    others = layers[np.arange(len(layers)), 1 - background.layer.numpy()]
    return np.r_[steps.homographies[:1], np.where(is_outvoted[:, None, None], others, steps.homographies[1:])]


def _into_frames(
    window: Window, background: Background, solution: Solution, assessment: Assessment, change: Tensor
) -> Steps:
    """Turn an entry for each pair of neighbours into one for each frame."""
    into_frame, has_step = np.maximum(np.arange(len(window)) - 1, 0), ~run_starts(window.clip)
    measured = solution.homographies, assessment.sums, assessment.uncertainty, assessment.is_plausible, change
    homographies, sums, uncertainty, is_plausible, difference = (each[into_frame] for each in as_arrays(*measured))
    blocks, thumbnail, _ = sums[:, 0].transpose(1, 2, 0)
    # Under heavy blur only the thumbnail's blocks are left. They match by chance more often, so they must agree.
    by_thumbnail = thumbnail[AGREEING] / np.maximum(thumbnail[TESTED], _MIN_THUMBNAIL_BLOCKS) / 2
    continuity = np.maximum(blocks[FOUND] / np.maximum(blocks[TESTED], 1), by_thumbnail)
    ok = has_step & is_plausible & (blocks[STRENGTH] + thumbnail[STRENGTH] >= MIN_INLIER_WEIGHT)
    ok &= continuity >= _MIN_CONTINUITY
    found = ok & background.is_seen.numpy()[into_frame]
    uncertainty = _CORRELATED * uncertainty
    precise = _PRECISE * window.raster.pitch(0)
    difference = np.fmax(difference, 0)  # NaN if no pixel is known
    return Steps(
        homographies=normalise(np.where((found & (difference != 0))[:, None, None], homographies[:, 0], IDENTITY)),
        found=found,
        hidden=ok & ~found,
        is_precise=found & (uncertainty < precise),
        is_continuous=found & ~background.switched.numpy()[into_frame] & (uncertainty < 2 * precise),
        uncertainty=uncertainty,
        continuity=continuity,
        change=difference,
    )


def vote_by_steps(
    keymap: KeyframeMap, window: Window, steps: Steps, motion: BlockMotion | None, keyframes: np.ndarray
) -> None:
    """Tell these keyframes' points what the steps into and out of them found: background, or something that moves."""
    device, positions = keymap.device, keymap.positions(window, keyframes)
    leaves = np.r_[(steps.is_continuous & steps.is_precise) | steps.hidden, False][positions + 1]
    arrives = (steps.is_precise | steps.hidden)[positions]
    if motion is None or not (leaves.any() or arrives.any()):
        return
    slots = keymap.slots(np.r_[keyframes[leaves], keyframes[arrives]])
    entries = np.r_[positions[leaves], positions[arrives] - 1]
    # A step's blocks lie in its earlier frame.
    to_blocks = np.r_[np.tile(IDENTITY, (leaves.sum(), 1, 1)), invert(steps.homographies[positions[arrives]])]
    points = PINHOLE.transfer(upload(to_blocks, device, torch.float32), keymap.store.features.points[slots])
    block, rows = motion.blocks.index(points), upload(entries, device)
    follows_step = (motion.links.weight[rows] > 0) & (motion.solution.deviations[rows] < INLIER_DEVIATION)
    follows_step = follows_step[:, 0].gather(1, block)
    is_seen = upload(motion.background.is_seen.numpy()[entries, None], device)
    has_moved = upload(motion.background.moving.numpy()[entries] >= _MOVING, device).gather(1, block)
    is_moving = has_moved | (follows_step & ~is_seen)
    keymap.store.vote_on_points(slots, follows_step & ~is_moving, follows_step | is_moving)
