"""The paper's figures that are images: mean frames, a difference, and a reliability map."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor

from ..geometry import frame_lattice
from ..media.memory import resize
from ..media.png import to_pillow
from .canvas import CanvasGeometry
from .footage import Footage
from .plates.weighted_mean import keyframe_reliability, keyframe_rows
from .sizes import fitted
from .warping import as_bytes, inset, resample

_MEAN_FRAMES = 48  # in a mean; bounds what is read and held
_FRAME_SIDE, _CANVAS_SIDE = 640, 900  # pixels; the page shows these figures small
_MIN_SHARED = 0.3  # of the first frame's view, so that a difference has something to compare
_TINT = 0.45  # opacity of the reliability map, through which the frame must show
_PATH_POINTS = 2000  # about this many are drawn, since each is a call to Pillow
_PIXELS_PER_WIDTH = 400  # of the picture's longer side, so that lines thicken with it


class Figure(NamedTuple):
    image: Tensor  # [3, h, w] uint8
    rows: np.ndarray  # that it shows


def frame_figures(footage: Footage, canvas: CanvasGeometry) -> dict[str, Figure]:
    alignment, device = footage.alignment, footage.device
    measured = canvas.rows[alignment.measured[canvas.rows].numpy()]
    rows = measured if len(measured) else canvas.rows
    keyframes = keyframe_rows(alignment, rows)
    ends = np.array([rows[0], _last_in_view(footage, rows)])
    key = keyframes[len(keyframes) // 2 :][:1]
    spread = rows[np.unique(np.linspace(0, len(rows) - 1, _MEAN_FRAMES).astype(int))]
    wanted = np.unique(np.r_[spread, ends, key])
    small = fitted(alignment.size, (_FRAME_SIDE, _FRAME_SIDE))
    frame_bytes = 3 * alignment.size[0] * alignment.size[1]
    with footage.reader(wanted) as reader:
        frames = torch.cat([*reader.map(lambda _, pixels: resize(pixels, small), wanted, frame_bytes)])
    canvas = canvas.resized(fitted(canvas.size, (_CANVAS_SIDE, _CANVAS_SIDE)))

    def pixels_of(some: np.ndarray) -> Tensor:
        return frames[torch.from_numpy(np.searchsorted(wanted, some))].float()

    def placed(some: np.ndarray) -> Tensor:  # [n, 4, h, w] colour times coverage, and coverage
        maps = canvas.into_frames(some, canvas.whole, device)
        seen = (inset(maps, alignment.size) > 0).float()
        return torch.cat([resample(pixels_of(some), maps) * seen, seen], 1)

    batches = np.array_split(spread, -(-len(spread) // 8))
    sums = torch.stack([placed(batch).sum(0) for batch in batches]).sum(0)
    first, last = placed(ends)
    heat = resize(keyframe_reliability(alignment, key, device), small)[0]
    tint = 255 * torch.cat([heat, 0.8 - 1.6 * (heat - 0.5).abs(), 1 - heat])
    return {
        "mean_before": Figure(as_bytes(pixels_of(spread).mean(0)), spread),
        "mean_after": Figure(as_bytes(sums[:3] / sums[3:].clamp(min=1)), spread),
        "difference": Figure(as_bytes((first[:3] - last[:3]).abs()), ends),
        "reliability": Figure(as_bytes(torch.lerp(pixels_of(key)[0], tint, _TINT)), key),
    }


def _last_in_view(footage: Footage, rows: np.ndarray) -> int:
    """The latest frame that still sees a good part of the first."""
    poses, size = footage.alignment._poses(rows), footage.alignment.size
    points = poses[:1].transfer(frame_lattice(size, 5), poses)
    shared = ((points > -1) & (points < torch.tensor(size))).all(-1).float().mean(-1)
    return int(rows[shared.numpy() >= _MIN_SHARED][-1])


def with_camera_path(image: Tensor, canvas: CanvasGeometry) -> Image.Image:
    """The picture, with the path of the frames' centre from blue to red."""
    path = canvas.camera_path()[:: max(1, len(canvas.rows) // _PATH_POINTS)]
    shares = np.linspace(0, 1, len(path))
    colours = [(int(255 * share), 40, int(255 * (1 - share))) for share in shares[1:]]
    return with_lines(image, [path[n : n + 2] for n in range(len(path) - 1)], colours)


def with_lines(image: Tensor, lines: list[np.ndarray], colours: list[tuple[int, int, int]]) -> Image.Image:
    picture = to_pillow(image).copy()
    draw, width = ImageDraw.Draw(picture), max(2, max(picture.size) // _PIXELS_PER_WIDTH)
    for line, colour in zip(lines, colours, strict=True):
        # A jump across half of the picture is a cylinder's seam.
        for part in np.split(line, np.flatnonzero(np.abs(np.diff(line[:, 0])) > picture.width / 2) + 1):
            points = part.clip(-1e4, 1e5).flatten().tolist()
            draw.line(points * (2 if len(part) == 1 else 1), fill=colour, width=width, joint="curve")
    return picture
