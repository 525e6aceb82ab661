"""The report's charts, as inline SVG."""

from __future__ import annotations

import numpy as np
import torch

from ..alignment import Alignment
from ..runtime.indexing import stretches
from .canvas import CanvasGeometry
from .plates.weighted_mean import keyframe_rows
from .summary import cuts_and_restarts, poor_fit_limit

_WIDTH, _HEIGHT = 600, 300  # SVG units
_MAX_MARKS = 1200  # bins of the timeline, which bounds the page's size
_LINKS, _KEYFRAMES = 300, 100  # about this many are drawn, so that the lines stay apart
_HEADROOM = 1.25  # times the limit of a poor fit, so that its line is always in the chart


def timeline(alignment: Alignment) -> str:
    """Residuals by frame, with cuts and unmeasured frames. The worst frame of each bin stands for it."""
    count, limit = len(alignment), poor_fit_limit(alignment)
    errors, step = np.nan_to_num(alignment.errors.numpy()), _WIDTH / len(alignment)
    top = max(_HEADROOM * limit, float(errors.max()))
    starts = np.unique(np.linspace(0, count, _MAX_MARKS, endpoint=False).astype(int))
    heights = _HEIGHT * (1 - np.maximum.reduceat(errors, starts) / top)
    outline = "".join(f"V{y:.1f}H{x:.1f}" for x, y in zip(np.r_[starts[1:], count] * step, heights, strict=True))
    gaps = "".join(
        f"M{a * step:.1f} 0h{max(1, (b - a) * step):.1f}V{_HEIGHT}H{a * step:.1f}z"
        for a, b in stretches(~alignment.measured.numpy())
    )
    cuts, restarts = (
        "".join(f"M{row * step:.1f} 0V{_HEIGHT}" for row in rows) for rows in cuts_and_restarts(alignment)
    )
    paths = {
        "gap": gaps,
        "residual": f"M0 {_HEIGHT}{outline}V{_HEIGHT}z",
        "limit": f"M0 {_HEIGHT * (1 - limit / top):.1f}H{_WIDTH}",
        "cut": cuts,
        "restart": restarts,
    }
    return _svg("Residual of each frame", paths)


def top_view(alignment: Alignment, canvas: CanvasGeometry, *, aligned: bool) -> str:
    """Keyframes seen from above, time running down, with their links. Aligned links are vertical."""
    frames, evidence = alignment.frames.numpy(), alignment._evidence
    rows, (width, height) = keyframe_rows(alignment, canvas.rows), alignment.size
    shown = np.flatnonzero(np.isin(evidence.link_frames, frames[rows]).all(1))
    shown = shown[:: max(1, len(shown) // _LINKS)]
    ends = np.searchsorted(frames, evidence.link_frames[shown])
    rows = rows[:: max(1, len(rows) // _KEYFRAMES)]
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
        corners = np.c_[x * _WIDTH, y * _HEIGHT][whole]
        return "".join(f"M{x0:.1f} {y0:.1f}L{x1:.1f} {y1:.1f}" for x0, x1, y0, y1 in corners)

    paths = {"frame": lines(np.c_[rows, rows], edges), "link": lines(ends, evidence.link_points[shown])}
    return _svg(f"Keyframes and links {'after' if aligned else 'before'} alignment", paths)


def _svg(label: str, paths: dict[str, str]) -> str:
    body = "".join(f'<path class="{kind}" d="{outline}"/>' for kind, outline in paths.items() if outline)
    return (
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" preserveAspectRatio="none" role="img" aria-label="{label}">{body}</svg>'
    )
