"""Doing jobs in this process: opening clips, aligning them in batches, writing their outputs and containing faults."""

import gc
import io
import os
import re
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from pathlib import Path

import torch

from ..alignment import Alignment
from ..errors import DiskFullError, HardwareError, TrgmcError, TrgmcWarning
from ..estimation.clips import ClipBatch
from ..estimation.features import Scaling
from ..estimation.reference import Picture, placed_on
from ..estimation.streams import align_online, live_device
from ..media.clip import Clip, excerpt
from ..media.hardware import DeviceFile, check_encoder
from ..media.options import WHOLE, Encoding
from ..media.sources import Spool, open_clip
from ..media.video import VideoFile
from ..render.summary import moves_in_words, summarise
from ..runtime.devices import OutOfMemoryError, is_out_of_memory, spoils_process
from ..runtime.files import remove_abandoned
from ..runtime.progress import Advance, OpenProgress
from ..runtime.threads import exact_arithmetic, thread_pool
from .content import content_of
from .folders import Drawn, Written, claim, current_outputs, size_and_count, update_record, write_stamp
from .job import OUTPUTS, Job, Record, Settings, new_record
from .regions import IgnoredRegions
from .shot_records import as_records
from .writers import OutputWriter

_DEVICE_TYPE = "cuda"

_GPU_BATCH = 8  # clips; a CPU gains nothing from sharing


class Accelerators:
    def __init__(self, settings: Settings, device: torch.device) -> None:
        self._settings, self._device = settings, device

    def decoded(self, clip: Clip) -> Clip:
        """Each clip is checked, since a card decodes only some codecs and sizes."""
        if not isinstance(clip, VideoFile) or not self._is_usable:
            return clip
        try:
            return DeviceFile.checked(clip, self._device)
        except HardwareError as error:
            warnings.warn(f"{clip.name}: {error}, so it is decoded in software", TrgmcWarning, stacklevel=1)
            return clip

    @cached_property
    def encoding(self) -> Encoding:
        encoding = self._settings.options.encoding()
        has_videos = any("codec" in OUTPUTS[kind].options for kind in self._settings.write)
        if encoding.is_lossless or not has_videos or not self._is_usable:
            return encoding
        try:
            check_encoder(encoding.codec, self._device)
        except HardwareError as error:
            warnings.warn(f"{error}, so videos are encoded in software", TrgmcWarning, stacklevel=1)
            return encoding
        return replace(encoding, on_gpu=True)

    @cached_property
    def _is_usable(self) -> bool:
        if self._settings.hwaccel and self._device.type != _DEVICE_TYPE:
            message = f"hwaccel needs a CUDA device, not {self._device}, so video is decoded and encoded in software"
            warnings.warn(message, TrgmcWarning, stacklevel=1)
        return self._settings.hwaccel and self._device.type == _DEVICE_TYPE


@dataclass
class OpenJob:
    """A job whose clip has opened and whose folder is claimed."""

    job: Job
    clip: Clip
    part: Clip  # the frames of it to align
    content: str  # of the input, from before it was read
    up_to_date: Drawn  # by an earlier run
    alignment: Alignment | None  # None until it is loaded or computed
    encoding: Encoding
    seconds: float = 0.0  # its share of the time that its batch took to align


def finish(
    opened: OpenJob, settings: Settings, device: torch.device, ignored: IgnoredRegions, progress: OpenProgress
) -> Record:
    """Write the outputs that are lacking. Each is stamped as it is done, so that an interrupted run can resume."""
    began = time.perf_counter()
    job, alignment = opened.job, opened.alignment
    assert alignment is not None
    if job.data is not None:
        alignment.save(file := io.BytesIO())
        return _record(opened, alignment, began) | {"alignment": file.getvalue()}
    if ignored.tracks is not None and settings.span.end == WHOLE.end:
        ignored.tracks.check_length(int(alignment.frames[-1]) + 1)

    done = dict(opened.up_to_date)
    stamp = partial(write_stamp, job, opened.content, settings)
    stamp(done, None)
    remove_abandoned(Path(job.output))

    writer = OutputWriter(opened.clip, alignment, device, settings, ignored, opened.encoding)
    lacking = [kind for kind in settings.write if kind not in opened.up_to_date]
    if "top_view" in lacking and not writer.site.patches:
        warnings.warn(f"{job.shown}: is not on the map, so it has no top view or trajectories", TrgmcWarning, 1)
        lacking = [kind for kind in lacking if "ground" not in OUTPUTS[kind].implied_by]
    with exact_arithmetic(), thread_pool(device), closing(writer.write(job, lacking, progress)) as written:
        for kind in written:
            options = settings.options_of(kind)
            stored = size_and_count(job.files(kind, options))
            done[kind] = Written(options, writer.remarks[kind], writer.notes[kind], *stored)
            stamp(done, None)
    done = {kind: done[kind] for kind in OUTPUTS if kind in done}
    _warn_of_stale_files(job, done)

    poor = {kind: each.remarks for kind, each in done.items() if each.remarks}
    # Outputs on different canvases have backgrounds of their own, which differ only in the figures.
    flaws = {re.sub(r"[0-9]", "", line): line for line in chain(*poor.values())}
    record = _record(opened, alignment, began) | {"poor_pictures": list(poor)}
    record["summary"] += [
        *dict.fromkeys(note for each in done.values() for note in each.notes),
        *flaws.values(),
        *([writer.site.patches[0].ground._residuals_text()] if settings.options.landmarks else []),
    ]
    stamp(done, record)
    return record


def _record(opened: OpenJob, alignment: Alignment, began: float) -> Record:
    summary, shots = summarise(alignment), alignment.describe()
    return new_record(opened.job, "done") | {
        "frames": len(alignment),
        "segments": len(alignment.segments.unique()),
        "measured": round(float(alignment.measured.double().mean()), 4),
        "seconds": round(opened.seconds + time.perf_counter() - began, 3),
        "summary": [summary.headline, *summary.remarks, *moves_in_words(alignment, shots)],
        "shots": len(alignment.shots.unique()),
        "content": opened.content or None,
        "moves": as_records(shots),
    }


def _warn_of_stale_files(job: Job, done: Drawn) -> None:
    current = [job.file(kind, written.options) for kind, written in done.items()]
    stale = [os.path.basename(path) for path in job.possible_files() if path not in current and os.path.exists(path)]
    implied = [output.file for output in OUTPUTS.values() if output.implied_by]
    for is_implied, remedy in ((False, "name them in --write"), (True, "give their boxes, landmarks or map again")):
        if names := [name for name in stale if (name in implied) == is_implied]:
            cause = f"left from other settings or an older input; {remedy} to redo them"
            warnings.warn(f"{job.shown}: {', '.join(names)}: {cause}", TrgmcWarning, stacklevel=1)


class _Batch:
    """Clips that are being decoded. Once aligned or failed, it holds none of their frames."""

    def __init__(self, clips: list[OpenJob]) -> None:
        self.clips = clips
        self.readers = ExitStack()
        self.align: Callable[[Advance], list[Alignment]] | None = None

    def close(self) -> None:
        self.align = None
        self.readers.close()


class Runner:
    def __init__(
        self, settings: Settings, device: torch.device, progress: OpenProgress, *, raise_device_faults: bool = False
    ) -> None:
        """`raise_device_faults` is for a process that can be replaced: a GPU error ends it, and blames no clip."""
        self._raise_device_faults = raise_device_faults
        self._settings = settings
        self._device = device
        self._progress = progress
        self._ignored = IgnoredRegions(settings)
        self._picture = None if settings.reference is None else Picture(settings.reference, device)
        self._accelerators = Accelerators(settings, device)
        self._clips: dict[str, Clip] = {}  # that are under way, by input, as the software decodes them
        self._for_software: set[str] = set()  # inputs on which a video engine has failed
        self.batch_size = 1 if device.type == "cpu" or settings.online else _GPU_BATCH

    def run(self, jobs: list[Job], opened: Clip | None = None) -> Iterator[Record]:
        """A record for each job, not in their order. No fault of a clip raises; a full disk does.

        `opened` is the clip of the only job, if the caller has opened it.
        """
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", TrgmcWarning)
            for job, record in self._outcomes(jobs, opened):
                if job.input in self._for_software:
                    ((job, record),) = self._outcomes([job], self._clips[job.input])
                self._for_software.discard(job.input)
                self._clips.pop(job.input, None)
                record["warnings"] = _take_warnings(caught, job, jobs)
                if record["warnings"] and record["status"] == "done" and job.data is None:
                    update_record(record)
                yield record

    def _outcomes(self, jobs: list[Job], clip: Clip | None) -> Iterator[tuple[Job, Record]]:
        aligned: list[OpenJob] = []  # by an earlier run
        by_raster: dict[object, list[OpenJob]] = {}  # only clips of one raster can share a batch
        for job in jobs:
            try:
                opened = self._open(job, clip)
            except Exception as error:
                yield job, self._failure(job, error)
                continue
            raster = Scaling.plan(opened.clip.size, self._settings.config.work_size).raster
            if opened.alignment is None:
                by_raster.setdefault(raster, []).append(opened)
            else:
                aligned.append(opened)
        for opened in aligned:
            yield opened.job, self._finish(opened)

        size = self.batch_size
        batches = [group[start : start + size] for group in by_raster.values() for start in range(0, len(group), size)]
        if not batches:
            return
        with ExitStack() as readers:
            current = self._start(batches[0], readers)
            for batch in batches[1:]:
                following = self._start(batch, readers)  # it decodes while the current one is aligned
                yield from self._align(current, readers)
                current = following
            yield from self._align(current, readers)

    def _open(self, job: Job, clip: Clip | None) -> OpenJob:
        content = content_of(job.input) if job.data is None else ""
        source = job.shown if job.data is None else Spool.of_data(job.data, job.shown)
        # First, so that what is no clip gets no folder.
        clip = clip or open_clip(source, fps=self._settings.fps, channel=self._settings.channel)
        self._clips[job.input], encoding = clip, self._settings.options.encoding()
        if job.input not in self._for_software:
            clip, encoding = self._accelerators.decoded(clip), self._accelerators.encoding
        part = excerpt(clip, self._settings.span)
        job, stamp = claim(job, content, self._settings) if job.data is None else (job, None)
        up_to_date = current_outputs(job, stamp, self._settings, warn=True)
        alignment = None
        if "alignment" in up_to_date:
            try:
                alignment = Alignment.load(job.file("alignment"))
            except TrgmcError:
                up_to_date = {}  # the rest was drawn from an alignment that is lost
        return OpenJob(job, clip, part, content, up_to_date, alignment, encoding)

    def _start(self, opened: list[OpenJob], readers: ExitStack) -> _Batch:
        """Begin to decode. Any error waits until the batch is aligned."""
        batch = _Batch(opened)
        readers.callback(batch.close)
        clips = [each.part for each in opened]
        config = self._settings.config
        try:
            ignores = [self._ignored.for_clip(clip) for clip in clips]
            if self._settings.online:
                device = live_device(clips[0].home) if self._settings.device == "auto" else self._device
                batch.align = lambda advance: [align_online(clips[0], config, device, ignores[0], advance)]
            else:
                batch.align = batch.readers.enter_context(ClipBatch(clips, config, self._device, ignores)).align
        except Exception as error:
            batch.align = partial(_raise, error)
        return batch

    def _align(self, batch: _Batch, readers: ExitStack) -> Iterator[tuple[Job, Record]]:
        assert batch.align is not None
        first = batch.clips[0]
        failure = None
        began = time.perf_counter()
        try:
            with self._progress("aligning", first.part.expected_frames) as advance, thread_pool(self._device):
                alignments = list(map(self._placed, batch.clips, batch.align(advance)))
        except Exception as error:
            failure = self._failure(first.job, error, is_to_blame=len(batch.clips) == 1)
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
            opened.alignment = alignment
            opened.seconds = seconds_per_frame * len(alignment)
            yield opened.job, self._finish(opened)

    def _placed(self, opened: OpenJob, alignment: Alignment) -> Alignment:
        if self._picture is None:
            return alignment
        with exact_arithmetic():
            ignore = self._ignored.for_clip(opened.part)
            return placed_on(self._picture, alignment, opened.part, self._settings.config, ignore)

    def _finish(self, opened: OpenJob) -> Record:
        try:
            return finish(opened, self._settings, self._device, self._ignored, self._progress)
        except Exception as error:
            return self._failure(opened.job, error)

    def _failure(self, job: Job, error: Exception, *, is_to_blame: bool = True) -> Record:
        """The record of a clip that failed. An error that every later clip would meet is raised instead."""
        if isinstance(error, DiskFullError) or (self._raise_device_faults and spoils_process(error)):
            raise error
        if isinstance(error, HardwareError) and is_to_blame:
            warnings.warn(f"{job.shown}: {error}, so it is done again in software", TrgmcWarning, stacklevel=1)
            self._for_software.add(job.input)
        error = OutOfMemoryError(job.shown) if is_out_of_memory(error) else error
        cause = str(error) if isinstance(error, TrgmcError) else f"{job.shown}: {type(error).__name__}: {error}"
        return new_record(job, "failed", " ".join(cause.splitlines()))


def _take_warnings(caught: list[warnings.WarningMessage], job: Job, jobs: list[Job]) -> list[str]:
    """Remove this job's warnings from `caught`. Reading runs ahead, so one that names another clip stays."""
    other_names = tuple(f"{other.shown}: " for other in jobs if other.input != job.input)
    ours = [warning for warning in caught if issubclass(warning.category, TrgmcWarning)]
    taken = [warning for warning in ours if not str(warning.message).startswith(other_names)]
    caught[:] = [warning for warning in caught if warning not in taken]
    return list(dict.fromkeys(str(warning.message) for warning in taken))


def _raise(error: Exception, advance: Advance) -> list[Alignment]:
    raise error
