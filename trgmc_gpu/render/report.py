"""The report: one offline page, with figures and SVG charts, that shows whether the alignment worked."""

import base64
import io
from fractions import Fraction
from functools import partial
from html import escape
from pathlib import Path
from string import Template
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor

from ..alignment import Alignment
from ..geometry import frame_lattice
from ..geometry.shots import Moves
from ..media.images import to_pillow, with_square_pixels
from ..media.pixels import resize, size_of
from ..runtime.indexing import stretches
from .canvas import CanvasGeometry
from .footage import Footage, InSteps, Reader
from .scene import Scene, keyframe_reliability, keyframe_rows
from .summary import cuts_and_restarts, moves_in_words, poor_fit_limit, summarise
from .warping import as_bytes, fitted, inset, resample

_VERDICTS = {"good": "It worked.", "mixed": "It worked in part.", "bad": "It did not work well."}
_BACKGROUNDS = 6  # segments shown; with `_PICTURE_SIDE`, it bounds the page's size
_PICTURE_SIDE = 1600  # pixels

_MEAN_FRAMES = 48  # in a mean; bounds what is read and held
_FRAMES_AT_ONCE = 8  # few, since they are held at full size
_FRAME_SIDE, _CANVAS_SIDE = 640, 900  # pixels; the page shows these figures small
_MIN_SHARED = 0.3  # of the first frame's view, so that a difference has something to compare
_TINT = 0.45  # opacity of the reliability map, through which the frame must show
_PATH_POINTS = 2000  # about this many are drawn, since each is a call to Pillow
_PIXELS_PER_WIDTH = 400  # of the picture's longer side, so that lines thicken with it

_CHART_WIDTH, _CHART_HEIGHT = 600, 300  # SVG units
_MAX_MARKS = 1200  # bins of the timeline, which bounds the page's size
_CHARTED_LINKS, _CHARTED_KEYFRAMES = 300, 100  # about this many are drawn, so that the lines stay apart
_HEADROOM = 1.25  # times the limit of a poor fit, so that its line is always in the chart
_MOVES = ("pan", "tilt", "roll", "zoom", "travel")
_SLOW_MOVE = 0.003  # half-widths a frame; the chart is never finer, so that a still camera's noise looks flat


def report_page(scene: Scene, name: str) -> InSteps[str]:
    alignment, canvases = scene.footage.alignment, scene.canvases
    frames, summary, moves = alignment.frames.tolist(), summarise(alignment), alignment._moves
    longest = sorted(canvases, key=lambda canvas: -len(canvas.rows))[:_BACKGROUNDS]
    spans = {canvas: f"frames {frames[canvas.rows[0]]} to {frames[canvas.rows[-1]]}" for canvas in longest}
    image = partial(_image, scene.footage.clip.pixel_aspect)
    reader, backgrounds = scene.reader(scene.footage.model.pixel_format), []
    for canvas, plate in zip(canvases, scene.plates(), strict=True):
        if canvas in spans:
            caption = f"From {spans[canvas]}, on a {canvas.projection} canvas. The camera moves from blue to red."
            picture = image(with_camera_path(plate.rgba(), plate.canvas), "Background")
            backgrounds.append(f"<figure>{picture}<figcaption>{caption}</figcaption></figure>")
        if canvas is longest[0]:
            figures = yield from frame_figures(scene.footage, reader, canvas)
        else:
            yield from _small_frames(scene.footage, reader, canvas.rows, canvas.rows[:0])
    if len(canvases) > _BACKGROUNDS:
        backgrounds.append(f"<p>These are the {_BACKGROUNDS} longest of {len(canvases)} segments.</p>")
    seconds = float(alignment.times[-1] - alignment.times[0])
    return Template(Path(__file__).with_name("report.html").read_text(encoding="utf-8")).substitute(
        {key: image(figure.image, key.replace("_", " ")) for key, figure in figures.items()},
        name=escape(name),
        facts=f"{len(frames)} frames of {alignment.size[0]}×{alignment.size[1]}, {seconds:.1f} s",
        grade=summary.grade,
        verdict=_VERDICTS[summary.grade],
        remarks="".join(f"<p>{escape(line)}</p>" for line in (summary.headline, *summary.remarks, *scene.remarks())),
        backgrounds="\n".join(backgrounds),
        timeline=timeline(alignment),
        moves=moves_chart(moves),
        shots="".join(f"<p>{escape(line)}</p>" for line in moves_in_words(alignment, moves.shots)),
        first_frame=frames[0],
        last_frame=frames[-1],
        limit=f"{poor_fit_limit(alignment):.1f}",
        scope=f" ({spans[longest[0]]})" if len(canvases) > 1 else "",
        top_before=link_chart(alignment, longest[0], aligned=False),
        top_after=link_chart(alignment, longest[0], aligned=True),
        compared=" and ".join(str(frames[row]) for row in figures["difference"].rows),
        keyframe=frames[figures["reliability"].rows[0]],
    )


def _image(pixel_aspect: Fraction, picture: Tensor | Image.Image, label: str) -> str:
    picture, buffer = with_square_pixels(picture, pixel_aspect, _PICTURE_SIDE).copy(), io.BytesIO()
    picture.thumbnail((_PICTURE_SIDE, _PICTURE_SIDE))
    picture.save(buffer, "WEBP", quality=85, method=2)
    return f'<img alt="{label}" src="data:image/webp;base64,{base64.b64encode(buffer.getvalue()).decode()}">'


class Illustration(NamedTuple):
    image: Tensor  # [3, h, w] uint8
    rows: np.ndarray  # that it shows


def _small_frames(footage: Footage, reader: Reader, rows: np.ndarray, wanted: np.ndarray) -> InSteps[list[Tensor]]:
    """Read on through `rows`, and return small RGB copies of those that are `wanted`."""
    size, frames = fitted(footage.alignment.size, (_FRAME_SIDE, _FRAME_SIDE)), []
    for some in np.array_split(rows, -(-len(rows) // _FRAMES_AT_ONCE)):
        planes = reader.take(some, wanted)
        if len(planes[0]):
            frames.append(resize(footage.as_rgb(planes), size))
        yield len(some)
    return frames


def frame_figures(footage: Footage, reader: Reader, canvas: CanvasGeometry) -> InSteps[dict[str, Illustration]]:
    alignment, device = footage.alignment, footage.device
    measured = canvas.rows[alignment.measured[canvas.rows].numpy()]
    rows = measured if len(measured) else canvas.rows
    keyframes = keyframe_rows(alignment, rows)
    ends = np.array([rows[0], _last_in_view(footage, rows)])
    key = keyframes[len(keyframes) // 2 :][:1]
    spread = rows[np.unique(np.linspace(0, len(rows) - 1, _MEAN_FRAMES).astype(int))]
    wanted = np.unique(np.r_[spread, ends, key])
    frames = torch.cat((yield from _small_frames(footage, reader, canvas.rows, wanted)))
    canvas = canvas.resized(fitted(canvas.size, (_CANVAS_SIDE, _CANVAS_SIDE)))

    def pixels_of(some: np.ndarray) -> Tensor:
        return frames[torch.from_numpy(np.searchsorted(wanted, some))].float()

    def placed(some: np.ndarray) -> Tensor:  # [n, 4, h, w] colour times coverage, and coverage
        maps = canvas.into_frames(some, canvas.whole, device)
        seen = (inset(maps, alignment.size) > 0).float()
        return torch.cat([resample(pixels_of(some), maps) * seen, seen], 1)

    batches = np.array_split(spread, -(-len(spread) // _FRAMES_AT_ONCE))
    sums = torch.stack([placed(batch).sum(0) for batch in batches]).sum(0)
    first, last = placed(ends)
    heat = resize(keyframe_reliability(alignment, key, device), size_of(frames))[0]
    tint = 255 * torch.cat([heat, 0.8 - 1.6 * (heat - 0.5).abs(), 1 - heat])
    return {
        "mean_before": Illustration(as_bytes(pixels_of(spread).mean(0)), spread),
        "mean_after": Illustration(as_bytes(sums[:3] / sums[3:].clamp(min=1)), spread),
        "difference": Illustration(as_bytes((first[:3] - last[:3]).abs()), ends),
        "reliability": Illustration(as_bytes(torch.lerp(pixels_of(key)[0], tint, _TINT)), key),
    }


def _last_in_view(footage: Footage, rows: np.ndarray) -> int:
    """Return the latest frame that still sees a good part of the first."""
    poses, size = footage.alignment._poses(rows), footage.alignment.size
    points = poses[:1].transfer(frame_lattice(size, 5), poses)
    shared = ((points > -1) & (points < torch.tensor(size))).all(-1).float().mean(-1)
    return int(rows[shared.numpy() >= _MIN_SHARED][-1])


def with_camera_path(image: Tensor, canvas: CanvasGeometry) -> Image.Image:
    """Draw the path of the frames' centre on the picture, from blue to red."""
    path = canvas.camera_path()[:: max(1, len(canvas.rows) // _PATH_POINTS)]
    shares = np.linspace(0, 1, len(path))
    colours = [(int(255 * share), 40, int(255 * (1 - share))) for share in shares[1:]]
    return with_lines(to_pillow(image), [path[n : n + 2] for n in range(len(path) - 1)], colours)


def with_lines(image: Image.Image, lines: list[np.ndarray], colours: list[tuple[int, int, int]]) -> Image.Image:
    picture = image.copy()
    draw, width = ImageDraw.Draw(picture), max(2, max(picture.size) // _PIXELS_PER_WIDTH)
    for line, colour in zip(lines, colours, strict=True):
        # A jump across half of the picture is a cylinder's seam.
        for part in np.split(line, np.flatnonzero(np.abs(np.diff(line[:, 0])) > picture.width / 2) + 1):
            points = part.clip(-1e4, 1e5).flatten().tolist()
            draw.line(points * (2 if len(part) == 1 else 1), fill=colour, width=width, joint="curve")
    return picture


def timeline(alignment: Alignment) -> str:
    """Chart the residuals, cuts and unmeasured frames. The worst frame of each bin stands for it."""
    count, limit = len(alignment), poor_fit_limit(alignment)
    errors, step = np.nan_to_num(alignment.errors.numpy()), _CHART_WIDTH / len(alignment)
    top = max(_HEADROOM * limit, float(errors.max()))
    starts = np.unique(np.linspace(0, count, _MAX_MARKS, endpoint=False).astype(int))
    heights = _CHART_HEIGHT * (1 - np.maximum.reduceat(errors, starts) / top)
    outline = "".join(f"V{y:.1f}H{x:.1f}" for x, y in zip(np.r_[starts[1:], count] * step, heights, strict=True))
    gaps = "".join(
        f"M{a * step:.1f} 0h{max(1, (b - a) * step):.1f}V{_CHART_HEIGHT}H{a * step:.1f}z"
        for a, b in stretches(~alignment.measured.numpy())
    )
    cuts, restarts = (
        "".join(f"M{row * step:.1f} 0V{_CHART_HEIGHT}" for row in rows) for rows in cuts_and_restarts(alignment)
    )
    paths = {
        "gap": gaps,
        "residual": f"M0 {_CHART_HEIGHT}{outline}V{_CHART_HEIGHT}z",
        "limit": f"M0 {_CHART_HEIGHT * (1 - limit / top):.1f}H{_CHART_WIDTH}",
        "cut": cuts,
        "restart": restarts,
    }
    return _svg("Residual of each frame", paths)


def moves_chart(moves: Moves) -> str:
    """Chart how fast the camera makes each kind of move, all to one scale."""
    top = _HEADROOM * max(float(np.abs(moves.rates).max()), _SLOW_MOVE)
    heights, ends = _CHART_HEIGHT / 2 * (1 - moves.rates.T / top), moves.stops * _CHART_WIDTH / moves.stops[-1]
    outlines = ("".join(f"V{y:.1f}H{x:.1f}" for x, y in zip(ends, ys, strict=True)) for ys in heights)
    paths = {kind: f"M0 {_CHART_HEIGHT / 2}{outline}" for kind, outline in zip(_MOVES, outlines, strict=True)}
    return _svg("The camera's moves over time", paths)


def link_chart(alignment: Alignment, canvas: CanvasGeometry, *, aligned: bool) -> str:
    """Chart the keyframes from above, time running down, with their links. Aligned links are vertical."""
    frames, evidence = alignment.frames.numpy(), alignment._evidence
    rows, (width, height) = keyframe_rows(alignment, canvas.rows), alignment.size
    shown = np.flatnonzero(np.isin(evidence.link_frames, frames[rows]).all(1))
    shown = shown[:: max(1, len(shown) // _CHARTED_LINKS)]
    ends = np.searchsorted(frames, evidence.link_frames[shown])
    rows = rows[:: max(1, len(rows) // _CHARTED_KEYFRAMES)]
    edges = np.tile([[0, height / 2], [width - 1, height / 2]], (len(rows), 1, 1))

    def lines(owners: np.ndarray, points: np.ndarray) -> str:  # [N, 2] and [N, 2, 2]
        x = points[..., 0] / width
        if aligned:
            placed = canvas.place(owners.flatten(), torch.from_numpy(points).double().reshape(-1, 1, 2))
            x = placed[:, 0, 0].numpy().reshape(-1, 2) / canvas.size[0]
        y = (owners - canvas.rows[0] + 1) / (len(canvas.rows) + 1)
        # In widths of the chart: a longer line crosses a cylinder's seam.
        longest = 0.5 if aligned and canvas.projection != "flat" else 2
        whole = np.abs(x[:, 0] - x[:, 1]) < longest
        corners = np.c_[x * _CHART_WIDTH, y * _CHART_HEIGHT][whole]
        return "".join(f"M{x0:.1f} {y0:.1f}L{x1:.1f} {y1:.1f}" for x0, x1, y0, y1 in corners)

    paths = {"frame": lines(np.c_[rows, rows], edges), "link": lines(ends, evidence.link_points[shown])}
    return _svg(f"Keyframes and links {'after' if aligned else 'before'} alignment", paths)


def _svg(label: str, paths: dict[str, str]) -> str:
    body = "".join(f'<path class="{kind}" d="{outline}"/>' for kind, outline in paths.items() if outline)
    view = f"0 0 {_CHART_WIDTH} {_CHART_HEIGHT}"
    return f'<svg viewBox="{view}" preserveAspectRatio="none" role="img" aria-label="{label}">{body}</svg>'
