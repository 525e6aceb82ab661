"""Doing jobs in this process: aligning clips in shared batches, and writing what is asked for."""

from __future__ import annotations

import gc
import os
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..aligners.clips import ClipBatch
from ..aligners.streams import align_online
from ..alignment import Alignment
from ..errors import DiskFullError, InputError, TrgmcError, TrgmcWarning
from ..features.raster import Scaling
from ..runtime.arithmetic import exact_arithmetic
from ..runtime.files import PARTIAL, remove
from ..runtime.lanes import lanes
from ..summary import summarise
from ..trackers.mot import read_tracks
from ..video.clip import Clip
from ..video.folder import read_image
from ..video.sources import open_clip
from .faults import spoils_process
from .folders import claim, current_outputs, fingerprint, write_stamp
from .job import OUTPUT_FILES, Job, Record, Settings, new_record
from .outputs import Advance, Outputs

Stage = Callable[[str, int | None], AbstractContextManager[Advance]]  # opens a progress report: label, frames
_GPU_BATCH = 8  # clips; a CPU gains nothing from sharing


@dataclass
class _Opened:
    job: Job
    clip: Clip
    content: str
    current: list[str]
    alignment: Alignment | None
    seconds: float = 0.0


class _Batch:
    """Clips that are being decoded. Once aligned or failed, it holds none of their frames."""

    def __init__(self, clips: list[_Opened]) -> None:
        self.clips = clips
        self.readers = ExitStack()
        self.align: Callable[[Advance], list[Alignment]] | None = None

    def close(self) -> None:
        self.align = None
        self.readers.close()


class Runner:
    def __init__(
        self, settings: Settings, device: torch.device, stage: Stage, *, raise_device_faults: bool = False
    ) -> None:
        """`raise_device_faults` is for a process that can be replaced: a GPU error ends it, and blames no clip."""
        self._raise_device_faults = raise_device_faults
        self._settings, self._device, self._stage = settings, device, stage
        self._tracks = None if settings.boxes is None else read_tracks(Path(settings.boxes))
        self._mask = None if settings.ignore is None else _read_mask(Path(settings.ignore))
        self.batch_size = 1 if device.type == "cpu" or settings.online else _GPU_BATCH

    def run(self, jobs: list[Job]) -> Iterator[Record]:
        """A record for each job, not in their order. No fault of a clip raises; a full disk does."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", TrgmcWarning)
            for job, record in self._outcomes(jobs):
                # Reading runs ahead, so a warning that names another clip waits for that clip's record.
                others = tuple(f"{other.shown}: " for other in jobs if other.input != job.input)
                mine = [
                    w for w in caught if issubclass(w.category, TrgmcWarning) and not str(w.message).startswith(others)
                ]
                caught[:] = [warning for warning in caught if warning not in mine]
                record["warnings"] = list(dict.fromkeys(str(warning.message) for warning in mine))
                yield record

    def _outcomes(self, jobs: list[Job]) -> Iterator[tuple[Job, Record]]:
        groups: dict[object, list[_Opened]] = {}
        for job in jobs:
            try:
                opened = self._open(job)
            except Exception as error:
                yield job, self._failure(job, error)
                continue
            raster = Scaling.plan(opened.clip.size, self._settings.config.work_size).raster
            groups.setdefault(raster if opened.alignment is None else None, []).append(opened)
        for opened in groups.pop(None, []):
            yield opened.job, self._finish(opened)
        size = self.batch_size
        batches = [group[start : start + size] for group in groups.values() for start in range(0, len(group), size)]
        with ExitStack() as readers:
            started = [self._start(batch, readers) for batch in batches[:1]]
            for number in range(len(batches)):
                started += [self._start(later, readers) for later in batches[number + 1 : number + 2]]
                yield from self._align(started.pop(0), readers)

    def _open(self, job: Job) -> _Opened:
        content = fingerprint(job.input)
        clip = open_clip(job.shown)  # first, so that what is not a clip gets no folder
        job, stamp = claim(job, content, self._settings)
        current, alignment = current_outputs(job, stamp, self._settings), None
        if "alignment" in current:
            with suppress(TrgmcError):
                alignment = Alignment.load(job.file("alignment"))
        return _Opened(job, clip, content, [] if alignment is None and "alignment" in current else current, alignment)

    def _ignore(self, clip: Clip) -> Any:
        if self._mask is not None and self._mask.shape != clip.size[::-1]:
            sizes = "{1}x{0}".format(*self._mask.shape), "{}x{}".format(*clip.size)
            raise InputError(
                f"{clip.name}: the mask {self._settings.ignore} is {sizes[0]}, but the frames are {sizes[1]}"
            )
        if self._tracks is None:
            return self._mask
        boxes = self._tracks.by_frame()
        boxes.mask = self._mask
        return boxes

    def _start(self, opened: list[_Opened], readers: ExitStack) -> _Batch:
        """Begin to decode. Any error waits until the batch is aligned."""
        batch = _Batch(opened)
        readers.callback(batch.close)
        clips, config = [each.clip for each in opened], self._settings.config
        try:
            ignores = [self._ignore(clip) for clip in clips]
            if self._settings.online:
                batch.align = lambda advance: [align_online(clips[0], config, self._device, ignores[0], advance)]
            else:
                batch.align = batch.readers.enter_context(ClipBatch(clips, config, self._device, ignores)).align
        except Exception as error:
            batch.align = partial(_raise, error)
        return batch

    def _align(self, batch: _Batch, readers: ExitStack) -> Iterator[tuple[Job, Record]]:
        assert batch.align is not None
        first, failure, began = batch.clips[0], None, time.perf_counter()
        try:
            with self._stage("aligning", first.clip.expected_frames) as advance, lanes(self._device):
                alignments = batch.align(advance)
        except Exception as error:
            failure = self._failure(first.job, error)
        batch.close()
        # Only here, past the `except` block, has the traceback let go of the batch's tensors.
        if failure is not None:
            gc.collect()  # an error that passed through a future or a queue is in a cycle
            if len(batch.clips) == 1:
                yield first.job, failure
            else:  # find the clip that is to blame, or fit in less memory
                for opened in batch.clips:
                    yield from self._align(self._start([opened], readers), readers)
            return
        seconds_per_frame = (time.perf_counter() - began) / sum(map(len, alignments))
        for opened, alignment in zip(batch.clips, alignments, strict=True):
            opened.alignment, opened.seconds = alignment, seconds_per_frame * len(alignment)
            yield opened.job, self._finish(opened)

    def _finish(self, opened: _Opened) -> Record:
        job, alignment, done, began = opened.job, opened.alignment, list(opened.current), time.perf_counter()
        assert alignment is not None
        stamp = partial(write_stamp, job, opened.content, self._settings)
        try:
            if self._tracks is not None:
                self._tracks.check_length(len(alignment))
            stamp(done, None)
            for leftover in Path(job.output).glob(f"{PARTIAL}*"):
                remove(leftover)
            outputs = Outputs(opened.clip, alignment, self._device, self._tracks)
            for kind in (kind for kind in self._settings.write if kind not in opened.current):
                with self._stage(kind, len(alignment)) as advance, exact_arithmetic(), lanes(self._device):
                    getattr(outputs, f"write_{kind}")(Path(job.file(kind)), advance)
                done.append(kind)
                stamp(done, None)
            if stale := [os.path.basename(job.file(kind)) for kind in OUTPUT_FILES if _is_stale(job, kind, done)]:
                cause = "left from other settings or an older input; name them in --write to redo them"
                warnings.warn(f"{job.shown}: {', '.join(stale)}: {cause}", TrgmcWarning, stacklevel=1)
            summary = summarise(alignment)
            record = new_record(job, "done") | {
                "frames": len(alignment),
                "segments": len(alignment.segments.unique()),
                "measured": round(float(alignment.measured.double().mean()), 4),
                "seconds": round(opened.seconds + time.perf_counter() - began, 3),
                "summary": [summary.headline, *summary.remarks],
            }
            stamp(done, record)
            return record
        except Exception as error:
            return self._failure(job, error)

    def _failure(self, job: Job, error: Exception) -> Record:
        """The record of a clip that failed. An error that every later clip would meet is raised instead."""
        if isinstance(error, DiskFullError) or (self._raise_device_faults and spoils_process(error)):
            raise error
        cause = str(error) if isinstance(error, TrgmcError) else f"{job.shown}: {type(error).__name__}: {error}"
        return new_record(job, "failed", " ".join(cause.splitlines()))


def _is_stale(job: Job, kind: str, done: list[str]) -> bool:
    return kind not in done and os.path.exists(job.file(kind))


def _read_mask(path: Path) -> np.ndarray:  # [H, W] bool
    """Bright pixels are ignored, whether the file holds 0 and 255, 0 and 1, or a JPEG's noise around them."""
    levels = np.asarray(read_image(path).convert("F"))
    return levels > levels.max() / 2


def _raise(error: Exception, advance: Advance) -> list[Alignment]:
    raise error
