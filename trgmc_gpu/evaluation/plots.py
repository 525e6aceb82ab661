"""The paper's two plots. They need matplotlib."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..runtime.files import replacing

_BINS = 8


def plot_error_over_time(gaps: np.ndarray, errors: dict[str, np.ndarray], out: Path) -> Path:
    """Each method's errors `[N]` against the seconds `[N]` between the two frames of each pair."""
    figure = Figure(figsize=(6.5, 3.5), layout="constrained")
    axes = figure.subplots()
    for name, values in errors.items():
        order = np.flatnonzero(np.isfinite(values))[np.argsort(gaps[np.isfinite(values)])]
        parts = np.array_split(order, min(_BINS, len(order)))
        axes.semilogy([gaps[part].mean() for part in parts], [values[part].mean() for part in parts], "o-", label=name)
    axes.set(xlabel="time between frames, s", ylabel="error, px")
    figure.legend(loc="outside right upper")
    return _saved(figure, out / "error_over_time.png")


def plot_keyframe_step(figures: dict[int, tuple[float, float]], out: Path) -> Path:
    figure = Figure(figsize=(6.5, 3), layout="constrained")
    columns = zip(
        figure.subplots(1, 2), zip(*figures.values(), strict=True), ("drift, px", "ms per frame"), strict=True
    )
    for axes, values, label in columns:
        axes.plot(list(figures), values, "o-")
        axes.set(xlabel="keyframe step", ylabel=label, ylim=(0, 1.15 * max(values)))
    return _saved(figure, out / "keyframe_step.png")


def _saved(figure: Figure, path: Path) -> Path:
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=100)
    return path
