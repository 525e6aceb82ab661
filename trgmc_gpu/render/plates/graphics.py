"""Burnt-in graphics and letterbox bars, found once the camera's motion is known."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...geometry import frame_lattice, resizing
from ...geometry.camera import Poses, Size
from ...kernels import blur, dilate, edge_vectors, erode
from ...media.pixels import size_of, to_grey
from ...runtime.devices import Batcher, upload
from ..warping import inset, resample

GRAPHICS_SIDE = 320  # pixels along the working size, in which the lengths below are given
_FRAMES = 32  # about this many are compared, which bounds the cost
_MIN_MOTION = 10.0  # pixels; below this, graphics look like the scene
_MIN_PAIRS = 4  # of frames that moved; fewer are too little evidence
_LASTING = 0.5  # the likeness of an edge's directions in two frames; graphics that are half transparent reach it
_AS_SCENE = 0.5  # of that likeness; a line along the camera's motion lasts too, but is as alike when moved along
_MIN_DENSITY = 0.2  # of lasting edges within two pixels; lone ones line up by chance, as on a subject that is followed
_UNCHANGED = 0.8  # grey levels; the middle of a plain box looks the same moved or not, so grow into what never changes
_GROWTH_STEPS = 20  # of two pixels each
_SLIVER = 6  # pixels of radius; a sliver between a banner and the frame's edge would leave a comb on the canvas
_BAR_LEVEL, _BAR_QUANTILE = 24.0, 0.9  # a bar is darker than this grey level along this share of its length
_MAX_BAR_SHARE = 0.7  # of the frame; more is a dark picture
_BYTES_PER_PIXEL = 40  # of a pair of frames, while it is compared


def find_graphics(
    frames: Tensor,  # [S, 3, h, w]
    poses: Poses,  # for frames of `size`
    size: Size,
) -> Tensor:  # [1, 1, h', w'] 0 or 1
    """Mark the edges that keep their place and direction when the scene behind them moves on."""
    step = max(1, len(frames) // _FRAMES)
    scale = min(1.0, GRAPHICS_SIDE / max(size_of(frames)))
    small = max(1, round(frames.shape[-1] * scale)), max(1, round(frames.shape[-2] * scale))
    grey = to_grey(frames[::step], small).float()[:, None]
    poses = poses[::step].rescaled(resizing(size, small))

    # Pair each frame with its neighbour, and with one a fifth of the clip away.
    index = torch.arange(len(grey))
    first = index.repeat(2)
    second = torch.cat([index.roll(1), index.roll(max(1, len(index) // 5))])
    probes = frame_lattice(small, 3)
    distances = (poses[first].transfer(probes, poses[second]) - probes).norm(dim=-1)
    moved = distances.median(-1).values > _MIN_MOTION
    if moved.sum() < _MIN_PAIRS:
        return torch.zeros_like(grey[:1])

    earlier, later = poses[first[moved]], poses[second[moved]]
    first, second = upload(first[moved], grey.device), upload(second[moved], grey.device)

    # Only sharp edges count: the shading of a subject that the camera follows keeps its direction too.
    edges = pad(edge_vectors((grey - blur(grey, 1))[:, 0]), (1, 1, 1, 1))

    def compare(pairs: slice) -> Tensor:  # [1, 4, h, w] sums over the pairs
        one, other = edges.index_select(0, first[pairs]), edges.index_select(0, second[pairs])
        maps = later[pairs].warp_maps(earlier[pairs], small, grey.device)
        seen = inset(maps, small).gt_(0)
        as_scene = resample(other, maps).mul_(one).sum(1, True).mul_(seen)
        as_fixed = other.mul_(one).sum(1, True)
        changes = (grey.index_select(0, first[pairs]) - grey.index_select(0, second[pairs])).abs_()
        return torch.cat([values.sum(0, True) for values in (as_scene, seen, as_fixed, changes)], 1)

    sums = Batcher(grey.device).run(compare, len(first), _BYTES_PER_PIXEL * small[0] * small[1])
    as_scene, seen, as_fixed, change = (sums.sum(0, True) / len(first)).split(1, 1)
    as_scene = torch.where(seen > 0, as_scene / seen, 1)
    lasting = ((as_fixed > _LASTING) & (as_scene < _AS_SCENE * as_fixed)).float()
    found = lasting * (blur(lasting, 2) > _MIN_DENSITY)

    for _ in range(_GROWTH_STEPS):
        found = torch.maximum(found, dilate(found, 2) * (change < _UNCHANGED))
    found = torch.maximum(found, _bars(grey.amax(0, True)))
    framed = pad(found, (1, 1, 1, 1), value=1.0)
    closed = erode(dilate(framed, _SLIVER), _SLIVER)[..., 1:-1, 1:-1]
    return dilate(closed, 1)


def _bars(brightest: Tensor) -> Tensor:  # [1, 1, h, w]
    """Return lines of pixels, from the edges inward, that are black in every frame."""
    bars = torch.zeros_like(brightest)
    for along, across in ((-1, -2), (-2, -1)):
        dark = (brightest.quantile(_BAR_QUANTILE, along, keepdim=True) < _BAR_LEVEL).float()
        from_edges = torch.maximum(dark.cumprod(across), dark.flip(across).cumprod(across).flip(across))
        bars = torch.maximum(bars, from_edges * (from_edges.mean() < _MAX_BAR_SHARE))
    return bars
