"""One pass over the footage, which finds how every vertex of the mesh moves."""

from __future__ import annotations

from collections.abc import Generator
from contextlib import closing
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...camera import PINHOLE
from ...config import Config
from ...features.flow import Flow
from ...features.raster import Scaling
from ...features.window import Window, regroup
from ...geometry import identities
from ...keyframes.map import KeyframeMap
from ...runtime.devices import upload
from ...stages.shots import is_abrupt
from ...stages.steps import StepMeter, Steps
from ..footage import Footage
from .local_motion import LocalMotionMeter
from .mesh import Mesh
from .smoothing import quick_part, rising_times

_WORK_SIZE = 640  # pixels; the default preset's
_WINDOW_FRAMES = 64  # frames in memory at once
_TRUSTED = 0.3  # seconds over which accelerations are summed; longer sums drift, so slower motion is left to the steps
_AGREES = 0.003  # units between where a block went and where a step sends it; a pixel of the raster
_NEARLY_AS_MANY = 0.9  # of the blocks that a fresh step explains; a given step that explains these is kept


class Survey(NamedTuple):
    """Into each of T frames from the one before, on the CPU."""

    steps: Tensor  # [T, 3, 3] float64, between ideal points in the frame's pixels
    residuals: Tensor  # [T, V, 2] float16 units: how each vertex moves beyond what the step says
    times: Tensor  # [T] seconds
    shots: list[slice]


def survey(footage: Footage, mesh: Mesh) -> Survey:
    """An alignment whose steps only follow from its poses, as in format 1, has them measured too."""
    alignment, device = footage.alignment, footage.device
    scaling = Scaling.plan(alignment.size, _WORK_SIZE)
    steps = scaling.to_unit() @ alignment._ideal_steps @ scaling.from_unit
    accelerations = torch.zeros(len(alignment), len(mesh.vertices), 2, dtype=torch.float16)
    times = alignment.times.double().clone()
    local_motion = LocalMotionMeter(mesh, scaling, footage.batcher, device)
    second_look = None if alignment._has_own_steps or alignment._optics else _SecondLook(scaling, device)

    with closing(_pieces(footage, scaling)) as pieces:
        for window in regroup(pieces, _WINDOW_FRAMES, len(alignment), carry=True):
            times[window.frame] = torch.from_numpy(window.times).double()
            rows = window.frame[1:]
            if not len(rows):
                continue
            if second_look is not None:
                steps[rows] = second_look.better_steps(window, steps[rows])
            cameras = [alignment._camera_of(row).rescaled(scaling.to_unit()) for row in rows]
            accelerations[rows] = local_motion.measure(window, steps[rows], cameras).cpu().half()

    is_cut = np.diff(alignment.shots.numpy()) != 0
    if second_look is not None and is_cut.any():
        is_cut &= second_look.is_broken()
    starts = [0, *(np.flatnonzero(is_cut) + 1).tolist()]
    shots = list(map(slice, starts, [*starts[1:], len(alignment)]))
    steps[starts] = identities()
    for shot in shots:
        _sum_up(accelerations[shot], times[shot])
    return Survey(scaling.in_input_pixels(steps), accelerations, times, shots)


def _sum_up(accelerations: Tensor, times: Tensor) -> None:  # [T, V, 2] and [T] of one shot
    """Turn them into motions, in place. A shot's first frame has neither, and its second has no acceleration."""
    accelerations[:2] = 0
    accelerations[1:] = quick_part(accelerations[1:], rising_times(times)[1:], _TRUSTED)


def _pieces(footage: Footage, scaling: Scaling) -> Generator[Window]:
    """A few frames at a time, numbered as the alignment's rows."""
    start = 0
    for block in footage.grey(scaling.resized):
        yield Window.from_block(block, scaling, None, footage.device, start=start)
        start += len(block.pixels)


class _SecondLook:
    """Steps that follow from poses jump where the keyframe changes, and stop at the end of each segment."""

    def __init__(self, scaling: Scaling, device: torch.device) -> None:
        keymap = KeyframeMap(scaling.raster, Config(), device)
        self._meter = StepMeter(keymap, clips=1)
        self._measured: list[Steps] = []

    def better_steps(self, window: Window, given: Tensor) -> Tensor:  # [B, 3, 3] units, into the frames after the first
        steps, motion = self._meter.measure(window)
        assert motion is not None
        steps = steps.at(slice(1, None))
        self._measured.append(steps)
        fresh = torch.from_numpy(steps.homographies)
        by_given, by_fresh = (self._explained(motion.flow, each) for each in (given, fresh))
        is_better = torch.from_numpy(steps.found) & (by_given < _NEARLY_AS_MANY * by_fresh).cpu()
        return torch.where(is_better[:, None, None], fresh, given)

    def is_broken(self) -> np.ndarray:  # [T - 1] bool: where no step leads on
        steps = Steps._make(map(np.concatenate, zip(*self._measured, strict=True)))
        return ~steps.found | is_abrupt(steps)

    def _explained(self, flow: Flow, steps: Tensor) -> Tensor:  # [B, 3, 3] -> [B]
        sent = PINHOLE.transfer(upload(steps, flow.source.device, torch.float32), flow.source)
        return (flow.weight * ((flow.target - sent).norm(dim=-1) < _AGREES)).sum(1)
