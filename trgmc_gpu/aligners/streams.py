"""`OnlineAligner`: from a caller's frames, or a whole clip's, to the online method."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..alignment import Alignment, Evidence
from ..config import Config, ConfigLike, as_config
from ..errors import InputError
from ..features.ignore import Ignored, is_mask
from ..features.raster import Scaling
from ..features.window import Window
from ..runtime.arithmetic import exact_arithmetic
from ..runtime.devices import DeviceLike, resolve_device
from ..video.clip import Block, Clip
from ..video.live import live_grey
from ..video.memory import as_frames, as_tensor, size_of
from .clips import CPU_FRAMES_AHEAD, read_frames
from .online import LiveClip


class OnlineAligner:
    """Answers each frame at once, from past frames only, in bounded memory.

    Args:
        config: A `Config`, a preset's name, or a path to a TOML file.
        device: `"auto"`, or anything that `torch.device` takes.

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
        self._clip: LiveClip | None = None

    def update(self, frame: Any, ignore: Any = None) -> Tensor:
        """Align the next frame.

        Args:
            frame: An array `(H, W, C)` or `(H, W)`, or a tensor `(C, H, W)`; grey or RGB, of any number type.
            ignore: Pixels not to use: a boolean `(H, W)`, or boxes `(N, 4)` as `x1, y1, x2, y2`.

        Returns:
            `(3, 3)` float64 on the CPU, from this frame's pixels to the common coordinates of its segment.
        """
        return self._update(frame, ignore, bgr=False)

    def _update(self, frame: Any, ignore: Any, *, bgr: bool) -> Tensor:
        pixels = as_frames(frame, single=True)
        with exact_arithmetic(), torch.inference_mode():
            clip = self._clip_for(pixels)
            scaling, ignored = clip.scaling, None
            if ignore is not None:
                per_clip = as_tensor(ignore) if is_mask(ignore, scaling.size) else [ignore]
                ignored = Ignored(per_clip, scaling, "the frame")
            block = Block(live_grey(pixels, scaling.resized, bgr=bgr), np.zeros(1))
            answer = clip.align_frame(Window.from_block(block, scaling, ignored, clip.keymap.device, start=0))
        self.segment, self.measured = answer.segment, answer.measured
        return scaling.in_input_pixels(answer.pose)

    def _clip_for(self, pixels: Tensor) -> LiveClip:  # [1, C, H, W]
        """A frame of another size is another video."""
        if self._clip is None or self._clip.scaling.size != size_of(pixels):
            first_segment = 0 if self._clip is None else self._clip.segments.last_label + 1
            scaling = Scaling.plan(size_of(pixels), self._config.work_size)
            device = resolve_device(self._device, home=pixels.device)
            self._clip = LiveClip(scaling, self._config, device, first_segment)
        return self._clip


@exact_arithmetic()
def align_online(
    clip: Clip, config: Config, device: torch.device, ignore: Any, advance: Callable[[int], object]
) -> Alignment:
    """A whole clip, as `OnlineAligner` would answer it."""
    scaling = Scaling.plan(clip.size, config.work_size)
    answers, times = [], []
    with torch.inference_mode(), ExitStack() as readers:
        live = LiveClip(scaling, config, device)
        for piece in read_frames(clip, scaling, ignore, device, readers, ahead=CPU_FRAMES_AHEAD):
            for position in range(len(piece)):  # each answer depends on the one before
                answer = live.align_frame(piece[position : position + 1])
                answers.append(answer._replace(pose=answer.pose.numpy()))  # type: ignore[arg-type]
            times.append(piece.times)
            advance(len(piece))
    poses, labels, measured, errors = (torch.from_numpy(np.array(column)) for column in zip(*answers, strict=True))
    return Alignment(
        homographies=scaling.in_input_pixels(poses),
        segments=(labels.diff(prepend=labels[:1]) != 0).cumsum(0),
        frames=torch.arange(len(answers)),
        measured=measured,
        errors=torch.where(measured, errors * scaling.unit, torch.nan),
        times=torch.from_numpy(np.concatenate(times)),
        size=clip.size,
        _evidence=Evidence(notes={"config": asdict(config), "detector": "hessian", "online": True}),
        _camera=live.keymap.camera.rescaled(scaling.from_unit),
    )
