"""Decoding the command's one clip while torch is imported, which would leave all cores but one idle."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from typing import TYPE_CHECKING

from ..batch.job import Job, Settings
from ..errors import TrgmcError
from ..estimation.features.sizing import working_sizes
from ..media.names import stack_format
from ..media.span import WHOLE
from ..runtime.process import importing_torch, usable_cores

if TYPE_CHECKING:
    from ..media.clip import Clip

_PIXELS_AHEAD = 64 << 20  # less than a window, so that these frames have gone before the memory peaks


@contextmanager
def head_start(job: Job, settings: Settings) -> Iterator[Clip | None]:
    """Gives the job's clip if it is being decoded."""
    if "torch" in sys.modules:  # the command runs inside some other program
        yield None
        return
    with ExitStack() as readers:
        with importing_torch():
            clip = None
            with suppress(TrgmcError):  # the job opens the file again, and reports the cause
                clip = _decoding(job, settings, readers)
            import_module("..batch.running", __package__)
        yield clip


def _decoding(job: Job, settings: Settings, readers: ExitStack) -> Clip | None:
    from ..media.sources import open_clip
    from ..media.video import VideoFile
    from ..runtime.queues import read_ahead

    threads = _threads()
    is_aligned = not settings.overwrite and os.path.exists(job.file("alignment"))
    if threads == 1 or is_aligned or settings.span != WHOLE or not os.path.isfile(job.shown):
        return None
    if settings.hwaccel or stack_format(job.shown):
        return None
    clip = open_clip(job.shown, fps=settings.fps, channel=settings.channel)
    if not isinstance(clip, VideoFile):
        return None
    size, _ = working_sizes(clip.size, settings.config.work_size)
    depth = _PIXELS_AHEAD // (size[0] * size[1])
    clip.start_decoding(size, threads, lambda frames: readers.enter_context(read_ahead(frames, depth)))
    return clip


def _threads() -> int:
    """As many as torch will use."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, int(asked)) if asked.isdecimal() else usable_cores()
