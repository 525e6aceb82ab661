"""A motion field for an alignment that has none: one from an older file, or from the paper's method."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch

from ..alignment import Alignment
from ..config import Config
from ..runtime.indexing import run_starts
from .features.raster import Scaling
from .features.window import Window, regroup
from .keyframes.map import KeyframeMap
from .offline import window_length
from .stages.chain import regular_positions
from .stages.denoising import Denoiser
from .stages.parallax import measure_parallax, with_motion_field
from .stages.steps import StepMeter, Steps


def remeasured(alignment: Alignment, pieces: Iterable[Window], scaling: Scaling, device: torch.device) -> Alignment:
    """`pieces` are its frames, numbered as its rows, whose times replace its own."""
    keymap = KeyframeMap(scaling.raster, Config(), device)
    denoiser, meter, parts = Denoiser(keymap.store.batcher, clips=1), StepMeter(keymap, clips=1), []
    for window in regroup(pieces, window_length(keymap.config, scaling.raster), len(alignment), carry=True):
        regular = regular_positions(window, keymap.config.keyframe_step)
        window, steps, motion = meter.measure(denoiser.cleaned(window, regular), regular)
        parallax = measure_parallax(keymap, steps, motion)
        parts.append([field[~window.is_carried] for field in (window.times, parallax, *steps)])
    times, parallax, *fields = map(np.concatenate, zip(*parts, strict=True))
    steps = Steps(*fields)
    alignment = replace(alignment, times=torch.from_numpy(times).double())
    if not alignment._has_own_steps and not alignment._optics:
        # Steps that follow from poses stop at the end of each segment, where the shot may go on.
        goes_on = run_starts(alignment.segments.numpy()) & steps.is_continuous
        shots = np.cumsum(run_starts(alignment.shots.numpy()) & ~goes_on) - 1
        own = torch.where(
            torch.from_numpy(goes_on)[:, None, None], scaling.in_input_pixels(steps.homographies), alignment.steps
        )
        alignment = replace(alignment, shots=torch.from_numpy(shots), steps=own)
    return with_motion_field(alignment, steps, parallax, scaling)
