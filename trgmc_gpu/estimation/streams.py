"""`OnlineAligner`: from a caller's frames, or a whole clip's, to the online method."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..alignment import Alignment, Evidence
from ..config import Config, ConfigLike, as_config
from ..errors import InputError
from ..geometry import checked_points, identities, invert, normalise
from ..geometry.camera import PINHOLE
from ..geometry.motion_field import BackgroundMotion
from ..media.clip import Block, Clip
from ..media.memory import as_frames, as_tensor
from ..media.pixels import size_of, to_grey
from ..runtime.devices import DeviceLike, resolve_device
from ..runtime.threads import exact_arithmetic, one_thread
from .clips import CPU_FRAMES_AHEAD, numbered_as_source, read_frames
from .features import Ignored, Scaling, Window, is_mask
from .live_poses import IdealPose, through_last_lenses
from .online import Answer, LiveClip
from .stages.parallax import measure_parallax, motion_fields, with_motion_field
from .stages.segments import optics_of
from .stages.steps import Steps


class Update(NamedTuple):
    """All that one frame gave, for the tracker adapters."""

    answer: Answer
    clip: LiveClip

    @property
    def last_step(self) -> Steps:
        return self.answer.steps.at(slice(-1, None))

    def parallax(self, *, subjects: bool = False) -> np.ndarray:  # [1, 2 or 4, m, n]
        return measure_parallax(self.clip.keymap, self.answer.steps, self.answer.motion, subjects=subjects)[-1:]

    def motion(self, step: Tensor) -> BackgroundMotion:  # [3, 3] pixels
        """Return this step and the field beyond it, as one row."""
        plain, error = BackgroundMotion(step[None], None, None, self.clip.scaling.size), np.array([self.answer.error])
        fields = motion_fields(plain, np.zeros(1, np.int64), self.last_step, self.parallax(), error, self.clip.scaling)
        return plain._replace(fields=fields)


@contextmanager
def live_arithmetic() -> Iterator[None]:
    with exact_arithmetic(), torch.inference_mode(), one_thread():
        yield


class OnlineAligner:
    """Answers each frame at once, from past frames only, in bounded memory.

    Args:
        config: A `Config`, a preset's name, or a path to a TOML file.
        device: `"auto"` works where the frames are, so on the CPU for arrays; or anything that `torch.device` takes.

    Attributes:
        segment: The label of the last frame's coordinates.
        shot: The label of its shot, which changes only at a cut.
        step: `(3, 3)` float64, from the pixels of the frame before to its own; the identity where that is not known.
        measured: Whether that frame was aligned; if not, it kept the place of the one before.
    """

    def __init__(self, config: ConfigLike = None, device: DeviceLike = "auto") -> None:
        self._config = as_config(config)
        if self._config.method == "paper":
            raise InputError("the paper's method needs later frames; align online with the default or fast preset")
        self._device = None if device == "auto" else resolve_device(device)
        self.reset()

    def reset(self) -> None:
        """Forget everything: the next frame starts segment 0."""
        self.segment, self.shot, self.measured = 0, 0, False
        self.step = identities()
        self._clip: LiveClip | None = None
        self._last: Update | None = None

    @cached_property
    def step(self) -> Tensor:
        """Worked out only for a caller who asks."""
        assert self._last is not None
        return _step_in_pixels(self._last.answer, self._last.clip.scaling)

    def update(self, frame: Any, ignore: Any = None) -> Tensor:
        """Align the next frame.

        Args:
            frame: An array `(H, W, C)` or `(H, W)`, or a tensor `(C, H, W)`; grey or RGB, of any number type.
            ignore: Pixels not to use: a boolean `(H, W)`, or boxes `(N, 4)` as `x1, y1, x2, y2`.

        Returns:
            `(3, 3)` float64 on the CPU, from this frame's pixels to the common coordinates of its segment.
        """
        with live_arithmetic():
            update = self._update(frame, ignore, bgr=False)
        return update.clip.scaling.in_input_pixels(update.answer.pose)

    def carry_points(self, points: Any) -> Tensor:
        """Move background points `(..., 2)` of the frame before into the last one, with parallax, as float64.

        They stay where they are if `step` is not known.
        """
        points = checked_points(points, 2)
        if self._last is None or self._last.answer.step is None:
            return points.clone()
        step = self.step  # made outside of inference mode, since the caller may read it too
        with live_arithmetic():
            carried = self._last.motion(step).forwards(np.zeros(1, np.int64), points.reshape(1, -1, 2))
        return carried.reshape(points.shape).clone()

    def _update(self, frame: Any, ignore: Any, *, bgr: bool) -> Update:
        """Align the next frame. It must run under `live_arithmetic`."""
        pixels = as_frames(frame, single=True)
        clip = self._clip_for(pixels)
        scaling, ignored = clip.scaling, None
        if ignore is not None:
            per_clip = as_tensor(ignore) if is_mask(ignore, scaling.size) else [ignore]
            ignored = Ignored(per_clip, scaling, "the frame")
        block = Block(to_grey(pixels, scaling.resized, bgr=bgr), np.zeros(1))
        answer = clip.align_frame(Window.from_block(block, scaling, ignored, clip.keymap.device, start=0))
        self.segment, self.shot, self.measured = answer.segment, answer.shot, answer.measured
        vars(self).pop("step", None)
        self._last = Update(answer, clip)
        return self._last

    def _clip_for(self, pixels: Tensor) -> LiveClip:  # [1, C, H, W]
        """Return the current video, or start another for a frame of another size."""
        if self._clip is None or self._clip.scaling.size != size_of(pixels):
            scaling = Scaling.plan(size_of(pixels), self._config.work_size)
            device = self._device or live_device(pixels.device)
            self._clip = LiveClip(scaling, self._config, device, after=self._clip)
        return self._clip


def live_device(home: torch.device | None) -> torch.device:
    """Resolve `"auto"` to where the frames are. One frame is too little work to pay for a GPU's launches."""
    return home or torch.device("cpu")


@exact_arithmetic()
def align_online(
    clip: Clip, config: Config, device: torch.device, ignore: Any, advance: Callable[[int], object]
) -> Alignment:
    """Align a whole clip as `OnlineAligner` would answer it."""
    scaling = Scaling.plan(clip.size, config.work_size)
    rows, times, motions = [], [], []
    ideal: list[IdealPose] = []
    with torch.inference_mode(), ExitStack() as readers:
        live = LiveClip(scaling, config, device, pixel_aspect=float(clip.pixel_aspect))
        for piece in read_frames(clip, scaling, ignore, device, readers, ahead=CPU_FRAMES_AHEAD):
            for position in range(len(piece)):  # each answer depends on the one before
                with one_thread():
                    answer = live.align_frame(piece[position : position + 1])
                    update = Update(answer, live)
                    motions.append((update.parallax(subjects=True), *update.last_step))
                matrices = answer.pose, _step_in_pixels(answer, scaling).numpy()
                rows.append((*matrices, answer.segment, answer.shot, answer.measured, answer.error))
                ideal.append(live.ideal_pose if answer.measured or not ideal else ideal[-1])
            times.append(piece.times)
            advance(len(piece))
    columns = (torch.from_numpy(np.array(column)) for column in zip(*rows, strict=True))
    poses, steps, segments, shots, measured, errors = columns
    segments, shots = _renumbered(segments), _renumbered(shots)
    poses = normalise(invert(poses[torch.searchsorted(segments, segments)]) @ poses)  # for those that came back
    optics = None
    if any(each.camera != PINHOLE for each in ideal):
        in_units = scaling.to_unit() @ steps @ scaling.from_unit
        cameras, *in_order = through_last_lenses(ideal, in_units, segments.numpy(), shots.numpy(), scaling.raster)
        ideal_poses, ideal_steps = map(scaling.in_input_pixels, in_order)
        optics = optics_of(cameras, ideal_poses, ideal_steps, scaling)
    alignment = Alignment(
        homographies=scaling.in_input_pixels(poses),
        segments=segments,
        frames=torch.arange(len(rows)),
        measured=measured,
        errors=errors * scaling.unit,
        times=torch.from_numpy(np.concatenate(times)),
        size=clip.size,
        shots=shots,
        steps=steps,
        _evidence=Evidence(notes={"config": asdict(config), "detector": "hessian", "online": True}),
        _optics=optics,
    )
    parallax, *fields = map(np.concatenate, zip(*motions, strict=True))
    return numbered_as_source(with_motion_field(alignment, Steps(*fields), parallax, scaling), clip)


def _step_in_pixels(answer: Answer, scaling: Scaling) -> Tensor:  # [3, 3]
    return identities() if answer.step is None else scaling.in_input_pixels(answer.step)


def _renumbered(labels: Tensor) -> Tensor:  # [T]
    """Make the labels rise, as an alignment's must. A live one can come back after a brief cutaway."""
    return (labels.diff(prepend=labels[:1]) != 0).cumsum(0)
