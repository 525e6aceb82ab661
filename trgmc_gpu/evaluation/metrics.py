"""Errors against known truth, which do not depend on the common coordinates; and the paper's plots, for matplotlib."""

from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from ..geometry import frame_lattice, invert
from ..geometry.camera import PINHOLE, Poses
from ..render.warping import inset, resample
from ..runtime.files import replacing

_MAX_ERROR = 100.0  # pixels; a point that is lost counts as this, so that the mean stays finite
_MIN_OVERLAP = 0.25  # of the view; pairs that share less are not scored
_DRIFT_FRAMES = 40  # every pair of them is scored, so the cost grows as the square
_LATTICE_SIDE = 13  # points along each side of the frame

_BINS = 8


def pair_errors(
    homographies: Tensor,  # [T, 3, 3]
    truth: Tensor,  # [T, 3, 3]
    size: tuple[int, int],
    pairs: Tensor,  # [N, 2]
) -> Tensor:  # [N] pixels; NaN for frames that hardly overlap
    points = frame_lattice(size, _LATTICE_SIDE)
    first, second = pairs.T
    found = PINHOLE.transfer(invert(homographies[second]) @ homographies[first], points)
    true = PINHOLE.transfer(invert(truth[second]) @ truth[first], points)
    seen = ((true > -0.5) & (true < torch.tensor(size) - 0.5)).all(-1)
    distances = (found - true).norm(dim=-1).nan_to_num(_MAX_ERROR).clamp(max=_MAX_ERROR)
    errors = (distances * seen).sum(-1) / seen.sum(-1)
    return torch.where(seen.double().mean(-1) >= _MIN_OVERLAP, errors, torch.nan)


def spread_pairs(length: int, frames: int = _DRIFT_FRAMES) -> Tensor:  # [N, 2]
    return torch.combinations(torch.linspace(0, length - 1, min(frames, length)).round().long())


def drift(homographies: Tensor, truth: Tensor, size: tuple[int, int]) -> float:
    """The mean error between frames that overlap, however far apart in time."""
    return float(pair_errors(homographies, truth, size, spread_pairs(len(truth))).nanmean())


def jitter(homographies: Tensor, truth: Tensor, size: tuple[int, int]) -> float:
    """The mean error between neighbouring frames."""
    return float(pair_errors(homographies, truth, size, torch.arange(len(truth)).unfold(0, 2, 1)).nanmean())


def background_region_error(
    homographies: Tensor,  # [N, 3, 3] of the N frames that follow
    truth: Tensor,  # [N, 3, 3]
    greys: Tensor,  # [N, 1, H, W] from 0 to 1
    foregrounds: Tensor,  # [N, 1, H, W] 0 or 1
) -> float:
    """The paper's BRE: the mean difference of warped frames on the background, over all pairs that overlap."""
    size, cpu = (greys.shape[-1], greys.shape[-2]), greys.device
    first, second = torch.combinations(torch.arange(len(greys))).T
    both = Poses(homographies, PINHOLE), Poses(truth, PINHOLE)
    found, true = (poses[first].warp_maps(poses[second], size, cpu) for poses in both)
    region = (inset(true, size) > 0) & (resample(foregrounds[first], true) == 0) & (foregrounds[second] == 0)
    errors = ((resample(greys[first], found) - greys[second]).abs() * region).sum((1, 2, 3)) / region.sum((1, 2, 3))
    return float(errors[region.float().mean((1, 2, 3)) >= _MIN_OVERLAP].mean())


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
    labels = ("drift, px", "ms per frame")
    columns = zip(figure.subplots(1, 2), zip(*figures.values(), strict=True), labels, strict=True)
    for axes, values, label in columns:
        axes.plot(list(figures), values, "o-")
        axes.set(xlabel="keyframe step", ylabel=label, ylim=(0, 1.15 * max(values)))
    return _saved(figure, out / "keyframe_step.png")


def _saved(figure: Figure, path: Path) -> Path:
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=100)
    return path
