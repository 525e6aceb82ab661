"""Registering each frame to the one before it from the flow of its blocks, and choosing the background's motion.

A *layer* is the part of the picture that moves with one motion. A subject that the camera follows, or a lorry that
passes, can win one pair's vote. The background is the layer that is widely spread and that goes on from pair to pair,
so the choice is made for a whole chain of pairs at once, on the CPU.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch.nn.functional import pad

from ...kernels.stages import Comparing, Stepping
from ...kernels.types import Grid, Layering, Layers
from ...runtime.devices import as_arrays, upload
from ...runtime.indexing import run_starts
from ..congealing.fitting import BACKGROUND_DEVIATION, JUDGING, NARROW_WIDTHS, fitting_of, leverage_of, sampling_of
from ..features import FREEZING, R2_STEPS, Blocks, Cells
from ..features.block_flow import OFF_GRID, block_grids, search_of

_LAYERS = 2  # motions looked for: the background, and one thing in front of it
_SAMPLES = 96  # pairs of blocks; with fewer, noise decides which of several depths is found
_TOLERANCE = 0.5  # pixels of the blocks' level, for a similarity through two of them
_STEP_WIDTHS = (8, 6, 4, 3)  # for the layer that was chosen, on finer blocks too
_FOOTPRINT_CELLS = 120  # coarse enough that each holds a block
_PIXELS = 768  # compared in each pair; a layer on a tenth of the view still gets dozens
_LAYERING = Layering(
    outlier_deviation=BACKGROUND_DEVIATION,
    as_good=1.0,  # closer fits differ by noise alone
    min_difference=1.0,  # less says nothing
    max_difference=8.0,  # more only says that something else is there
    tie=0.05,  # between layers that differ by less, their spread decides
    edge_blocks=4.0,  # a small layer can miss the edge by chance
)

_MIN_WEIGHT, _MIN_WEIGHT_SHARE = 3, 0.1  # blocks, and of the other layer's; a layer with less is chance
_FRAMES_PER_SCORE = 8  # a layer's score counts by the time that it holds
# In a score's units:
_UNVIABLE_COST = 20.0  # more than leaving a layer and coming back to it costs
_UNSEEN_COST = 0.25  # a step; the background is waited for behind something for about two seconds
_MEMORY = 4.0  # frames over which a block's having moved is forgotten; about half a stride

_SWITCH_COST = 6.0  # in a score's units, which are logarithms: what three pairs with 7 times the support make up
_REPORTED_SWITCH = 0.4  # of that cost; a smaller one is the same layer, with some cells lost
_SAME_LAYER = 0.5  # the share of cells that two motions of one layer have in common, at least
_MIN_CELLS = 4  # fewer in common prove nothing
_SCORE_RESOLUTION = 1024  # steps per unit of score


@lru_cache(maxsize=32)
def comparing_plan(blocks: Blocks, model: str, device: torch.device) -> Comparing:
    main, coarse, fine = block_grids(blocks, device)
    # The multiples of the golden ratio give an order in which no two neighbours are close.
    turns = torch.arange(blocks.count + blocks.coarser().count, dtype=torch.float64) * (5**0.5 - 1) / 2
    order = upload((turns % 1).argsort(descending=True), device)
    return Comparing(
        main,
        coarse,
        fine,
        search=search_of(blocks, device),
        off_grid=OFF_GRID * blocks.pitch,
        freezing=FREEZING,
        sampling=sampling_of(order, model, _LAYERS, _SAMPLES, _TOLERANCE * blocks.pitch),
        fitting=fitting_of(model, NARROW_WIDTHS, device),
        grid=_grid(blocks, device),
        judging=JUDGING,
        layering=_LAYERING,
    )


@lru_cache(maxsize=32)
def stepping_plan(blocks: Blocks, model: str, device: torch.device) -> Stepping:
    """Plan the final fit, in which each fine block is trusted as the main one around it is."""
    coarser, finer = blocks.coarser(), blocks.finer()
    nearest = torch.cat([torch.arange(blocks.count + coarser.count, device=device), blocks.nearest_to(finer, device)])
    groups = (blocks.count, blocks.pitch), (coarser.count, blocks.pitch), (finer.count, finer.pitch)
    return Stepping(
        nearest, fitting_of(model, _STEP_WIDTHS, device), groups, leverage_of(blocks.raster, device), JUDGING
    )


def _grid(blocks: Blocks, device: torch.device) -> Grid:
    raster = blocks.raster
    # Evenly scattered, on no lattice that a pattern could share, and between pixels as any warped point is.
    fractions = (torch.arange(_PIXELS)[:, None] * torch.tensor(R2_STEPS, dtype=torch.float64)) % 1
    pixels = upload((2 * fractions - 1) * torch.tensor(raster.extent), device, torch.float32)
    on_edge = torch.ones(blocks.shape)
    on_edge[1:-1, 1:-1] = 0
    shares = torch.stack([on_edge.flatten(), on_edge.mean().expand(blocks.count)], 1)
    edge_shares = upload(pad(shares, (0, 0, 0, blocks.coarser().count)), device)
    cells = Cells.about(_FOOTPRINT_CELLS, raster)
    return Grid(pixels, edge_shares, blocks.pitch, *cells.origin, cells.side / raster.unit, *cells.shape)


class Background(NamedTuple):
    """Of each of T - 1 steps, on the CPU."""

    layer: np.ndarray  # [T - 1] which of `Layers`
    is_seen: np.ndarray  # [T - 1] bool; if not, something else fills the view
    switched: np.ndarray  # [T - 1] bool: it follows other things than in the step before
    was_outvoted: np.ndarray  # [T - 1] bool: the other layer has had more blocks in every step of the clip
    moving: np.ndarray  # [T - 1, N] how lately each block was seen to move otherwise, from 1 down to 0
    on_other_layer: np.ndarray  # [T - 1, N] bool


class _Clips(NamedTuple):
    """Where the C clips of a window lie."""

    numbers: np.ndarray  # [C]
    firsts: np.ndarray  # [C] positions
    lasts: np.ndarray  # [C]


class BackgroundFollower:
    def __init__(self, clips: int) -> None:
        self._clip_count = clips
        self._ended: dict[str, np.ndarray] = {}  # how each clip's last window ended

    def copy(self) -> "BackgroundFollower":
        other = BackgroundFollower(self._clip_count)
        other._ended = {name: values.copy() for name, values in self._ended.items()}
        return other

    def choose(self, clip: np.ndarray, layers: Layers) -> Background:
        """Choose each step's background. `clip` `[T]` is each frame's, and `layers` lead from each to the next."""
        firsts = run_starts(clip).nonzero()[0]
        clips = _Clips(clip[firsts], firsts, clip.searchsorted(clip[firsts], "right") - 1)
        weight, likeness, outliers, footprints = as_arrays(*layers)
        hypothesis, switched = self._best_layers(clips, weight, likeness, footprints)
        is_seen = hypothesis < weight.shape[1]
        layer = hypothesis * is_seen
        has_moved = outliers[np.arange(len(layer)), layer] & is_seen[:, None]
        on_other_layer = has_moved & ~outliers.all(1)
        has_led = self._by_frame("has_led", weight.argmax(1) == layer, clips)
        so_far = np.cumsum(has_led)
        has_led = so_far > (so_far - has_led)[clips.firsts].repeat(clips.lasts + 1 - clips.firsts)
        self._keep(clips, has_led=has_led)
        moving = self._moving_blocks(clip, clips, has_moved)
        return Background(layer, is_seen, switched, ~has_led[1:], moving, on_other_layer)

    def _best_layers(
        self, clips: _Clips, weight: np.ndarray, likeness: np.ndarray, footprints: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:  # as in `Layers` -> [T - 1] each
        """Return each step's hypothesis, the last being an unseen background, and whether it has switched."""
        viable = weight >= np.maximum(_MIN_WEIGHT_SHARE * weight.max(1, keepdims=True), _MIN_WEIGHT)
        scores = np.log(likeness + 1e-6)
        scores = (scores - scores.max(1, keepdims=True)) / _FRAMES_PER_SCORE - _UNVIABLE_COST * ~viable
        scores = np.concatenate([scores, (scores * viable).min(1, keepdims=True) - _UNSEEN_COST], 1)

        footprints = with_rest(footprints, viable)
        arrived = self._by_frame("footprints", footprints[:, 1], clips)
        costs = np.zeros((len(arrived), scores.shape[1], scores.shape[1]))
        costs[1:] = switch_costs(arrived[:-1], footprints[:, 0])
        costs[clips.firsts] = 0
        path, so_far = best_path(self._by_frame("scores", scores, clips), costs)
        path = self._by_frame("path", path[1:], clips)  # the answer for a clip's first frame has been given

        self._keep(clips, footprints=arrived, scores=so_far, path=path)
        return path[1:], has_switched(path, costs)

    def _moving_blocks(self, clip: np.ndarray, clips: _Clips, has_moved: np.ndarray) -> np.ndarray:  # [T - 1, N] each
        """Return how lately each block moved otherwise. A subject stays there while it moves as the ground does."""
        seen = self._by_frame("moving", has_moved.astype(np.float32), clips)
        reach = 1
        while reach < min(len(clip), 2 * _MEMORY):
            fading = (clip[reach:] == clip[:-reach])[:, None] * np.float32(np.exp(-reach / _MEMORY))
            earlier, later = seen[:-reach] * fading, seen[reach:] * fading
            np.maximum(seen[reach:], earlier, out=seen[reach:])
            np.maximum(seen[:-reach], later, out=seen[:-reach])
            reach *= 2
        self._keep(clips, moving=seen)
        return seen[1:]

    def _by_frame(self, name: str, of_steps: np.ndarray, clips: _Clips) -> np.ndarray:  # [T - 1, ...] -> [T, ...]
        """Give each frame an entry. A clip's first has no step here, and holds how its last window ended."""
        if name not in self._ended:
            self._ended[name] = np.zeros((self._clip_count, *of_steps.shape[1:]), of_steps.dtype)
        entries = np.concatenate([of_steps[:1], of_steps])
        entries[clips.firsts] = self._ended[name][clips.numbers]
        return entries

    def _keep(self, clips: _Clips, **by_frame: np.ndarray) -> None:
        for name, entries in by_frame.items():
            self._ended[name][clips.numbers] = entries[clips.lasts]


def with_rest(footprints: np.ndarray, viable: np.ndarray) -> np.ndarray:  # [B, 2, H + 1, cells] and [B, H], both bool
    """Return where each hypothesis holds and where it was tested, `[B, 2, 2 * (H + 1), cells]`.

    Unviable layers hold nowhere. One more hypothesis is all that the first leaves, whose motion is not known.
    """
    is_seen = viable.max(1).reshape(-1, 1, 1, 1)
    agrees = footprints[:, :, :-1] & viable[:, None, :, None]
    agrees = np.concatenate([agrees, ~agrees[:, :, :1] & is_seen], 2)
    return np.concatenate([agrees, agrees | (footprints[:, :, -1:] & is_seen)], 2).astype(np.float32)


def best_path(scores: np.ndarray, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:  # [B, H] and [B, H, H]
    """Return each step's hypothesis `[B]` on Viterbi's best path, and how far behind each is so far."""
    # Whole numbers add exactly, so ties break the same way whatever else is in the batch.
    gains = np.rint((scores[:, None] - costs) * _SCORE_RESOLUTION).astype(np.float64)
    best_up_to = _running_best(gains).max(1)
    best_overall = best_up_to.copy()
    best_overall[:-1] += _running_best(gains[:0:-1].swapaxes(1, 2))[::-1].max(1)
    return best_overall.argmax(1), (best_up_to - best_up_to.max(1, keepdims=True)) / _SCORE_RESOLUTION


def has_switched(path: np.ndarray, costs: np.ndarray) -> np.ndarray:  # [B] and [B, H, H] -> [B - 1] bool
    return costs[np.arange(1, len(path)), path[:-1], path[1:]] > _REPORTED_SWITCH * _SWITCH_COST


def switch_costs(before: np.ndarray, after: np.ndarray) -> np.ndarray:  # from `with_rest` -> [B, H, H]
    """Price a move from each hypothesis to each of the next pair's, by the cells that they share."""
    count = before.shape[1] // 2
    overlaps = before @ after.swapaxes(1, 2)
    shared, both_seen = overlaps[:, :count, :count], overlaps[:, -1:, -1:] > 0
    could_share = np.maximum(np.minimum(overlaps[:, :count, count:], overlaps[:, count:, :count]), _MIN_CELLS)
    return np.maximum(_SWITCH_COST - shared / could_share * (_SWITCH_COST / _SAME_LAYER), 0) * both_seen


def _running_best(gains: np.ndarray) -> np.ndarray:  # [B, H, H]
    """Return running products in the (max, +) algebra, in log2(B) rounds."""
    gains, reach = gains.copy(), 1
    while reach < len(gains):
        gains[reach:] = (gains[:-reach, :, :, None] + gains[reach:, None]).max(2)
        reach *= 2
    return gains
