"""The paper's figures that are images: mean frames, a difference, and a reliability map."""

from __future__ import annotations

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor

from ..geometry import frame_lattice, invert, project
from ..video.memory import resize
from ..video.output.encoding import to_pillow
from .canvas import Canvas
from .compositing import camera_path, fitted
from .footage import Footage
from .warping import as_bytes, inset, resample
from .weighted_mean import keyframe_reliability, keyframe_rows

_MEAN_FRAMES = 48
_SIDE = 900


def frame_figures(footage: Footage, canvas: Canvas) -> dict[str, tuple[Tensor, np.ndarray]]:
    """Each figure `[3, h, w]` uint8 by name, with the rows that it shows."""
    alignment, device = footage.alignment, footage.device
    measured = canvas._rows[alignment.measured[canvas._rows].numpy()]
    rows = measured if len(measured) else canvas._rows
    keyframes, ends = keyframe_rows(alignment, rows), np.array([rows[0], _last_in_view(footage, rows)])
    key = keyframes[len(keyframes) // 2 :][:1]
    spread = rows[np.unique(np.linspace(0, len(rows) - 1, _MEAN_FRAMES).astype(int))]
    wanted, small = np.unique(np.r_[spread, ends, key]), fitted(alignment.size, (640, 640))
    with footage.reader(wanted) as reader:
        frames = torch.cat([*reader.map(lambda _, pixels: resize(pixels, small), wanted)])
    canvas = canvas._resized(fitted(canvas.size, (_SIDE, _SIDE)))

    def pixels_of(some: np.ndarray) -> Tensor:
        return frames[torch.from_numpy(np.searchsorted(wanted, some))].float()

    def placed(some: np.ndarray) -> Tensor:  # [n, 4, h, w] colour times coverage, and coverage
        maps = canvas._into_frames(some, (0, 0, *canvas.size), device)
        seen = (inset(maps, alignment.size) > 0).float()
        return torch.cat([resample(pixels_of(some), maps) * seen, seen], 1)

    sums = torch.stack([placed(part).sum(0) for part in np.array_split(spread, -(-len(spread) // 8))]).sum(0)
    first, last = placed(ends)
    heat = resize(keyframe_reliability(alignment, key, device), small)[0]
    tint = 255 * torch.cat([heat, 0.8 - 1.6 * (heat - 0.5).abs(), 1 - heat])
    figures = {
        "mean_before": (pixels_of(spread).mean(0), spread),
        "mean_after": (sums[:3] / sums[3:].clamp(min=1), spread),
        "difference": ((first[:3] - last[:3]).abs(), ends),
        "reliability": (torch.lerp(pixels_of(key)[0], tint, 0.45), key),
    }
    return {name: (as_bytes(image), shown) for name, (image, shown) in figures.items()}


def _last_in_view(footage: Footage, rows: np.ndarray) -> int:
    """The latest frame that still sees a good part of the first."""
    poses, size = footage.alignment.homographies, footage.alignment.size
    points = project(invert(poses[rows]) @ poses[rows[0]], frame_lattice(size, 5))
    shared = ((points > -1) & (points < torch.tensor(size))).all(-1).float().mean(-1)
    return int(rows[shared.numpy() >= 0.3][-1])


def with_camera_path(image: Tensor, canvas: Canvas) -> Image.Image:
    """The picture, with the path of the frames' centre from blue to red."""
    path = camera_path(canvas)[:: max(1, len(canvas._rows) // 2000)]
    shares = np.linspace(0, 1, len(path))
    colours = [(int(255 * share), 40, int(255 * (1 - share))) for share in shares[1:]]
    return with_lines(image, [path[n : n + 2] for n in range(len(path) - 1)], colours)


def with_lines(image: Tensor, lines: list[np.ndarray], colours: list[tuple[int, int, int]]) -> Image.Image:
    picture = to_pillow(image).copy()
    draw, width = ImageDraw.Draw(picture), max(2, max(picture.size) // 400)
    for line, colour in zip(lines, colours, strict=True):
        # A jump across half of the picture is a cylinder's seam.
        for part in np.split(line, np.flatnonzero(np.abs(np.diff(line[:, 0])) > picture.width / 2) + 1):
            points = part.clip(-1e4, 1e5).flatten().tolist()
            draw.line(points * (2 if len(part) == 1 else 1), fill=colour, width=width, joint="curve")
    return picture
