"""Aligning each frame as it arrives, from past frames only, with the stages of the offline pipeline."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..alignment import Alignment, Evidence
from ..arithmetic import exact_arithmetic
from ..config import Config, ConfigLike, as_config
from ..devices import DeviceLike, resolve_device
from ..errors import InputError
from ..features.raster import Scaling
from ..video.clip import Block, Clip
from ..video.live import live_grey
from ..video.memory import as_frames, as_tensor, size_of
from .follower import Follower
from .ignore import Ignored, is_mask
from .live_segments import LiveSegments
from .offline import read_frames
from .window import prepare


class OnlineAligner:
    """Answers each frame at once, in bounded memory.

    Attributes:
        segment: The label of the last frame's coordinates.
        measured: Whether that frame was aligned; if not, it kept the place of the one before.
    """

    def __init__(self, config: ConfigLike = None, device: DeviceLike = "auto") -> None:
        self._config = as_config(config)
        if self._config.method == "paper":
            raise InputError("the paper's method needs later frames; align online with the default or fast preset")
        self._device = device if device == "auto" else resolve_device(device)
        self.reset()

    def reset(self) -> None:
        """Forget everything: the next frame starts segment 0."""
        self.segment, self.measured = 0, False
        self._video: tuple[Scaling, Follower, LiveSegments] | None = None

    def update(self, frame: Any, ignore: Any = None) -> Tensor:  # [3, 3] float64 on the CPU
        """From this frame's pixels to the common coordinates of its segment.

        Args:
            frame: An array `(H, W, C)` or `(H, W)`, or a tensor `(C, H, W)`; grey or RGB, of any number type.
            ignore: Pixels not to use: a boolean `(H, W)`, or boxes `(N, 4)` as `x1, y1, x2, y2`.
        """
        return self._update(frame, ignore, bgr=False)

    def _update(self, frame: Any, ignore: Any, *, bgr: bool) -> Tensor:
        pixels = as_frames(frame, single=True)
        with exact_arithmetic(), torch.inference_mode():
            if self._video is None or self._video[0].size != size_of(pixels):
                scaling, label = Scaling.plan(size_of(pixels), self._config.work_size), 0
                if self._video is not None:
                    label = self._video[2].last_label + 1
                device = resolve_device(self._device, home=pixels.device)
                self._video = (
                    scaling,
                    Follower(scaling.raster, self._config, device),
                    LiveSegments(scaling.raster, label),
                )
            scaling, follower, segments = self._video
            ignored = None
            if ignore is not None:
                ignored = Ignored(
                    as_tensor(ignore) if is_mask(ignore, scaling.size) else [ignore], scaling, "the frame"
                )
            block = Block(live_grey(pixels, scaling.resized, bgr=bgr), np.zeros(1))
            pose = segments.place(follower.follow(prepare(block, scaling, ignored, follower.device)))
            self.segment, self.measured = segments.label, segments.measured
        return scaling.in_input_pixels(pose)


def align_online(
    clip: Clip, config: Config, device: torch.device, ignore: Any, advance: Callable[[int], object]
) -> Alignment:
    """A whole clip, as `OnlineAligner` would answer it."""
    scaling = Scaling.plan(clip.size, config.work_size)
    rows = []
    with exact_arithmetic(), torch.inference_mode(), ExitStack() as readers:
        follower, segments = Follower(scaling.raster, config, device), LiveSegments(scaling.raster, 0)
        for piece in read_frames(clip, scaling, ignore, device, readers, ahead=32):
            for position, time in enumerate(piece.times):
                sighting = follower.follow(piece[position : position + 1])
                rows.append((segments.place(sighting).numpy(), segments.label, segments.measured, sighting.error, time))
            advance(len(piece))
    poses, labels, measured, errors, times = (torch.from_numpy(np.array(column)) for column in zip(*rows, strict=True))
    return Alignment(
        homographies=scaling.in_input_pixels(poses),
        segments=(labels.diff(prepend=labels[:1]) != 0).cumsum(0),
        frames=torch.arange(len(rows), device="cpu"),
        measured=measured,
        errors=torch.where(measured, errors * scaling.unit, torch.nan),
        times=times,
        size=clip.size,
        _evidence=Evidence(notes={"config": asdict(config), "detector": "hessian", "online": True}),
    )
