"""What the parts of the check share: the device, the drawn clips, and the form of a result."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor

from ...kernels.forms import forget_choices
from ...runtime.devices import resolve_device
from ..methods import images
from ..scenes import MOVES, SportsScene

PASSED, FAILED, SKIPPED, MEASURED = "passed", "failed", "skipped", "measured"
CPU = torch.device("cpu")
ACTION_SIZE, ACTION_FRAMES = (320, 240), 16  # as in UCF101, and as most models take them
Result = dict[str, Any]  # a status, figures and a detail
Checks = Iterator[tuple[str, Callable[[], Result]]]  # by name; one that raises has failed


def outcome(status: str, detail: str = "", **figures: float) -> Result:
    """JSON has no NaN, so such a figure goes into the detail."""
    detail += "".join(f"{name} is {value}" for name, value in figures.items() if not math.isfinite(value))
    finite = {name: float(value) for name, value in figures.items() if math.isfinite(value)}
    return {"status": status, "figures": finite, "detail": detail}


def within(limit: float, **figures: float) -> Result:
    return outcome(PASSED if all(value <= limit for value in figures.values()) else FAILED, "", **figures, limit=limit)


@contextmanager
def using_forms(choice: str) -> Iterator[None]:
    """Work as if `TRGMC_KERNELS` had been set to this."""
    with patch.dict(os.environ, TRGMC_KERNELS=choice):
        forget_choices()
        try:
            yield
        finally:
            forget_choices()


@dataclass
class Bench:
    device_name: str
    frames: int  # of the main clip; the other sizes follow from it
    folder: Path  # for clips, which all parts share
    out: Path

    def arguments(self) -> tuple[str, int, Path, Path]:
        return self.device_name, self.frames, self.folder, self.out

    @cached_property
    def device(self) -> torch.device:
        return resolve_device(self.device_name)

    @cached_property
    def scene(self) -> SportsScene:
        return SportsScene("pan", self.frames)

    def clip(self, scene: SportsScene) -> Path:
        return scene.saved_in(self.folder)

    def action_files(self) -> list[Path]:
        """A short clip of each camera move."""
        length = max(2 * ACTION_FRAMES, self.frames * 5 // 6)
        return [self.clip(SportsScene(move, length, ACTION_SIZE, seed)) for seed, move in enumerate(MOVES)]

    def action_batch(self, count: int) -> Tensor:  # [count, 16, 3, 240, 320] uint8
        """Every other frame, from different places in those clips."""
        videos = [np.stack(list(images(path, "rgb24"))) for path in self.action_files()]
        starts = np.linspace(0, len(videos[0]) - 2 * ACTION_FRAMES, count).astype(int)
        clips = [videos[number % len(videos)][start::2][:ACTION_FRAMES] for number, start in enumerate(starts)]
        return torch.from_numpy(np.stack(clips)).permute(0, 1, 4, 2, 3).contiguous()

    def other_side(self) -> AbstractContextManager[None]:
        """For the CPU's answer. If the device is the CPU too, the torch forms give it, so that it can differ."""
        return using_forms("torch") if self.device == CPU else nullcontext()
