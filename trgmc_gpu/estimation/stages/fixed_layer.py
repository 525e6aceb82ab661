"""Finding the *fixed layer*: captions, logos, black bars and rims, which keep their place in the frame.

Sampled frames are compared in pairs, on a grid of small cells. A cell is fixed for as long as its edges stay as they
are, if at some time in that run the scene has moved on or been replaced. So a caption is known from its first frame
to its last, also through the still shots between.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from ... import kernels
from ...geometry import IDENTITY, chain, invert
from ...kernels import blur, dilate, erode, run_sums, square_sums
from ...media.pixels import size_of
from ...runtime.devices import Batcher, joined, rows_of, upload
from ...runtime.indexing import run_ends, run_starts
from ..features import Raster, Scaling, Window
from .transitions import Transitions

CELL = 4  # pixels of the raster
_EDGE = 4.0  # grey levels across two pixels; a weaker gradient has no reliable direction
_PRODUCTS = np.array([[0, 0], [1, 1], [2, 2], [3, 3], [0, 1], [0, 2], [1, 3]])  # of a pair, and the two moved
_FAINT = 0.15  # of the energy of strong edges; it keeps noise and the steps of a codec from counting as alike
_STAYS = 0.5  # the likeness of a cell's edges in two samples; graphics that are half transparent reach it
_SAME = 0.85  # the likeness from which one pair is proof enough, since chance does not reach it
_UNEXPLAINED = 0.25, 0.5  # of likeness lost if the edges move with the scene; a line along the motion loses none
_PROOF, _WHOLE_PROOF = 80, 100  # evidence is summed in whole steps, which add up exactly on any device
_MIN_SCENE = 0.5  # of the cells that stand still; if fewer move with the steps, those have followed something else
_AREAS = 0.35, 0.5  # of the frame that stands still, from which one pair is no proof, and from which none is
_SAME_VIEW = 0.7  # of the edges; where fewer stay, the view has changed
_MIN_DENSITY = 0.3  # of fixed cells within two; lone ones line up by chance
_UNCHANGED, _BLACK = 2.0, 28.0  # grey levels of change in a plain box, and of a bar; black is 16 in limited range
_NO_FRAME, _NO_LEVEL = -1, -255.0  # before a clip's first sample, so that not even black has stayed
_BYTES_PER_PIXEL = 60  # of a pair at half the raster's size, while it is compared
_BOX = 8  # cells of radius over which a plain area is filled in
_SLIVER = 2  # cells of radius; narrower gaps, as between letters or beside the frame's edge, are closed


class FixedLayerFinder:
    """Learns the layers of C clips side by side."""

    def __init__(self, raster: Raster, clips: int, device: torch.device) -> None:
        self._batcher = Batcher(device)
        self._raster, cells = raster, (clips, 2, raster.height // CELL, raster.width // CELL)
        # As of each clip's last sample:
        self._image = torch.full((clips, raster.height // 2, raster.width // 2), _NO_LEVEL, device=device)
        self._frame = np.full(clips, _NO_FRAME)
        self._evidence = torch.zeros(cells, device=device)
        self._clear: Tensor | None = None  # [C, H, W] uint8, 0 under the layer; None while there is none
        self._motion = np.tile(IDENTITY, (clips, 1, 1))  # back to it, from the last frame since
        self._found: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []  # clips, first frames, and masks from there

    def masked(self, window: Window) -> Window:
        """Return the window under the layers as they were last seen."""
        return window.under(self._clear, window.clip)

    def learn(self, window: Window, steps: np.ndarray, samples: np.ndarray, transitions: Transitions) -> Window:
        """Look at the `samples`, and return the window under its layer. `steps` `[T, 3, 3]` are NaN where lost."""
        if not len(samples):  # only live, since a window's last frame is otherwise one
            self._motion = self._motion @ invert(steps[-1])
            return window
        motion = self._follow(window, steps, samples)
        clip, frames, device = window.clip[samples], window.frame[samples], window.pixels.device
        is_first, is_last = run_starts(clip), run_ends(clip)
        since = np.where(is_first, self._frame[clip], np.roll(frames, 1))
        owners, firsts, lasts = upload(np.stack([clip[is_last], *is_first.nonzero(), *is_last.nonzero()]), device)
        later = window.under(None).pyramid(samples, 1)[1]
        earlier = later.roll(1, 0).index_copy_(0, firsts, self._image[owners])
        self._image[owners], self._frame[clip[is_last]] = later[lasts], frames[is_last]

        pairs = earlier, later, motion, _renewal(clip, since, frames, transitions)
        pair_bytes = _BYTES_PER_PIXEL * later[0].numel()
        stays, evidence = self._batcher.run(lambda some: self._compare(*rows_of(pairs, some)), len(clip), pair_bytes)
        starts = upload(is_first, device).view(-1, 1, 1, 1)
        evidence.index_add_(0, firsts, self._evidence[owners])
        evidence = run_sums(evidence.mul_(stays).flatten(1), (~stays | starts).flatten(1)).view_as(stays).mul_(stays)
        self._evidence[owners] = evidence[lasts].clamp(max=_WHOLE_PROOF)
        is_fixed, is_plain = (evidence >= _PROOF).unbind(1)
        is_fixed = is_fixed & (blur(is_fixed.float(), 2) > _MIN_DENSITY)
        is_fixed |= _bars(stays[:, 0], is_plain, later)
        if not is_fixed.any():
            self._record(window, clip, since, np.broadcast_to(False, is_fixed.shape))
            self._clear = None
            return window.under(None)
        # A caption that comes or goes between two samples is there for some of those frames.
        near = np.arange(len(clip)) + np.stack([0 * is_first, is_first - 1, 1 - is_last])
        masks = _regions(is_fixed, is_plain)[upload(near, device)].amax(0)
        self._record(window, clip, since, masks.cpu().numpy() > 0)
        clear = interpolate(1 - masks[:, None], scale_factor=CELL)[:, 0]
        self._clear = clear.new_ones(len(self._frame), *clear.shape[1:]).index_copy_(0, owners, clear[lasts])
        return window.under(clear, samples.searchsorted(np.arange(len(window))).clip(max=len(samples) - 1))

    def of_clip(self, clip: int, scaling: Scaling) -> tuple[np.ndarray, np.ndarray]:  # [K] frames and [K, h, w] bool
        """Return the layer as `Evidence` holds it: over the whole frame, which the raster may be cropped from."""
        frames, masks = joined([(frames[clips == clip], masks[clips == clip]) for clips, frames, masks in self._found])
        rows, columns = (round(side / CELL) for side in scaling.resized[::-1])
        masks = np.pad(masks, ((0, 0), (0, rows - masks.shape[1]), (0, columns - masks.shape[2])), "edge")
        is_new = np.diff(masks, axis=0, prepend=False).any((1, 2))
        return frames[is_new], masks[is_new]

    def _record(self, window: Window, clip: np.ndarray, since: np.ndarray, masks: np.ndarray) -> None:
        if not window.is_live:  # whose memory must stay bounded
            self._found.append((clip, since + 1, masks))

    def _follow(self, window: Window, steps: np.ndarray, samples: np.ndarray) -> np.ndarray:  # [K, 3, 3]
        """Chain the steps from each sample back to the one before, which may lie in an earlier window."""
        backwards, is_first = invert(steps), run_starts(window.clip)
        backwards[is_first] = self._motion[window.clip[is_first]]
        restarts = is_first.copy()
        restarts[samples[samples + 1 < len(window)] + 1] = True
        chained = chain(torch.from_numpy(backwards), torch.from_numpy(restarts)).numpy()
        self._motion[window.clip] = IDENTITY
        return chained[samples]

    def _compare(
        self, earlier: Tensor, later: Tensor, motion: np.ndarray, renewal: np.ndarray
    ) -> tuple[Tensor, Tensor]:
        """Return which cells keep their edges and which stay plain, `[K, 2, h, w]`, and the evidence of each."""
        size, extent = size_of(later), np.array([*self._raster.extent, 1])
        corners = extent * [[x * (1 - 1 / size[0]), y * (1 - 1 / size[1]), 1] for y in (-1, 1) for x in (-1, 1)]
        motion = np.where(np.isfinite(motion).all((1, 2), keepdims=True), motion, IDENTITY)
        motion = np.concatenate([motion, invert(motion)])  # one way, the scene at the frame's edge is out of view
        rays = upload(motion @ corners.T / extent[:, None], later.device, torch.float32).view(-1, 3, 2, 2)
        moved = kernels.warp(torch.cat([earlier, later])[:, None], rays, size).frames[:, 0]
        # Only sharp edges count, since smooth shading keeps its direction by chance.
        images = torch.cat([later, earlier, moved]).unflatten(0, (4, -1))
        energy, shared = blur(kernels.edge_products(images, upload(_PRODUCTS, later.device), _EDGE), 1).split(4)
        likeness = 2 * shared / (torch.cat([energy[:1] + energy[1:3], energy[1:2] + energy[3:]]) + 4 * _FAINT)
        in_place, as_scene = likeness[0], likeness[1:].amax(0)

        lost = in_place - as_scene
        stays, is_faint, unexplained = in_place > _STAYS, energy[0] < 4 * _FAINT, _ramp(lost, *_UNEXPLAINED)
        marks = torch.stack([lost > _STAYS, lost < -_STAYS, stays, ~is_faint])
        on_layer, on_scene, area, with_edges = marks.float().mean((2, 3), True)
        has_moved = ((on_scene > _MIN_SCENE * on_layer) & (area < _AREAS[1])) * (1 - _ramp(area, *_AREAS) / 2)
        evidence = torch.maximum(unexplained * has_moved, upload(renewal, later.device, torch.float32).view(-1, 1, 1))
        evidence *= _ramp(in_place, _STAYS, _SAME)
        # A plain cell has no evidence of its own. It counts each pair in which most of the edges have changed.
        is_plain = (square_sums((later - earlier).abs_()) < 4 * _UNCHANGED) & is_faint
        is_other_view = area < _SAME_VIEW * with_edges
        holds = torch.stack([stays, is_plain], 1)
        return holds, (torch.stack([evidence, is_other_view.expand_as(evidence)], 1) * _WHOLE_PROOF).floor_()


def _ramp(values: Tensor, low: float, high: float) -> Tensor:
    return ((values - low) / (high - low)).clamp_(0, 1)


def _renewal(clip: np.ndarray, since: np.ndarray, frames: np.ndarray, transitions: Transitions) -> np.ndarray:  # [K]
    """Return the share of a transition within each pair. It is widened, so that a slow wipe's last strip is none."""
    margin = (transitions.stop - transitions.start) / 2
    low, high = transitions.start - 1 - margin, transitions.stop + margin
    shared = np.minimum(frames[:, None], high) - np.maximum(since[:, None], low)
    return (shared.clip(0) / (high - low) * (clip[:, None] == transitions.clip)).sum(1).clip(max=1)


def _bars(stays: Tensor, is_plain: Tensor, images: Tensor) -> Tensor:  # [K, h, w] bool each
    """Mark the black that runs from the frame's edge up to an edge that stays, even one along the camera's motion."""
    is_black = (is_plain | stays) & (square_sums(images) < 4 * _BLACK)
    bars = torch.zeros_like(stays)
    if not (is_black & is_plain).any():
        return bars
    for axis, flipped in ((1, ()), (1, (1,)), (2, ()), (2, (2,))):
        from_edge = is_black.flip(flipped).cummin(axis).values
        has_edge, has_black = ((from_edge & each.flip(flipped)).any(axis, True) for each in (stays, is_plain))
        bars |= (from_edge & has_edge & has_black).flip(flipped)
    return dilate(bars & (blur(bars.float(), 2) > _MIN_DENSITY), 1)


def _regions(is_fixed: Tensor, is_plain: Tensor) -> Tensor:  # [K, h, w] bool -> uint8
    """Add what has no edges of its own: the plain middle of a box, and the gaps between letters."""
    is_fixed = is_fixed | (is_plain & _closed(is_fixed, _BOX))
    return dilate(_closed(is_fixed, _SLIVER), 1).to(torch.uint8)


def _closed(masks: Tensor, radius: int) -> Tensor:  # [K, h, w] bool
    """Close the gaps of up to twice the radius, also those to the frame's edge."""
    return erode(dilate(pad(masks, (1, 1, 1, 1), value=True), radius), radius)[:, 1:-1, 1:-1]
