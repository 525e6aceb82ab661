"""Many clips: finding them, skipping what is done, and keeping the manifest."""

from __future__ import annotations

import os
import re
import warnings
import zlib
from collections.abc import Generator, Iterable
from contextlib import closing, suppress
from typing import TYPE_CHECKING, NamedTuple

from ..config import ConfigLike
from ..errors import DiskFullError, InputError, TrgmcWarning
from ..media.names import is_descriptor, is_pipe, is_shard
from ..runtime.files import PathLike
from ..runtime.machine import most_workers, usable_cores
from ..runtime.progress import progress_bar
from . import stores
from .finding import Listed, find_clips
from .folders import Manifest, choose_folder, current_outputs, update_record
from .job import OUTPUTS, WRITABLE, Job, OutputOptions, Record, Settings, parse_outputs, upgraded
from .pool import Pool
from .shards import finished_records, run_jobs, write_manifest

if TYPE_CHECKING:
    from ..media.clip import Clip

TIMEOUT = 300.0  # seconds without progress, after which a clip counts as hung
_MAX_WORKERS = 1024  # processes


class Shard(NamedTuple):
    """Part `number`, from 0, of a dataset that is cut into `total` parts."""

    number: int
    total: int

    def holds(self, name: str) -> bool:
        """By name, so that clips which want one folder fall to one shard, and new clips move no old ones."""
        return zlib.crc32(os.fsencode(name.casefold())) % self.total == self.number


_WHOLE = Shard(0, 1)


class Plan(NamedTuple):
    pending: list[Job]
    finished: list[Record]  # from earlier runs


def preprocess(
    inputs: PathLike | Iterable[PathLike],
    out: PathLike,
    *,
    write: str | Iterable[str] = "alignment",
    config: ConfigLike = None,
    device: object = "auto",
    hwaccel: bool = False,
    ignore: PathLike | None = None,
    reference: PathLike | None = None,
    online: bool = False,
    start: float | str | None = None,
    end: float | str | None = None,
    fps: float | None = None,
    channel: int | None = None,
    smoothing: float = OutputOptions.smoothing,
    border: str = OutputOptions.border,
    crop: float | None = None,
    locked: bool = False,
    projection: str = OutputOptions.projection,
    max_size: int | None = None,
    codec: str = OutputOptions.codec,
    crf: float | None = None,
    sensitivity: float = OutputOptions.sensitivity,
    shadows: bool = False,
    min_size: float | None = None,
    every: float | None = None,
    remove: PathLike | None = None,
    workers: int | str = 1,
    shard: str | tuple[int, int] | None = None,
    ray: str | None = None,
    root: PathLike | None = None,
    timeout: float = TIMEOUT,
    overwrite: bool = False,
    progress: bool = False,
) -> list[Record]:
    """Align every clip below `inputs` into a folder of its own under `out`, and give the manifest's records.

    A clip that fails has `status == "failed"` and a `cause`; only a wrong call or a full disk raises.

    Args:
        inputs: Videos, folders of images, trees of these, list files, or WebDataset shards, which may be URLs.
        out: The folder for the results and `manifest.jsonl`. For shards it may be a URL.
        write: The outputs, as for the command's `--write`.
        config: A `Config`, a preset's name or a TOML file.
        device: `"auto"`, `"cpu"`, `"cuda"` or one GPU. Workers take the GPUs in turn unless one is named.
        hwaccel: Decode and encode video on an NVIDIA GPU, where that is found to work.
        ignore: A mask, or a video of mattes, that marks the pixels not to use.
        reference: A picture on which every clip is placed.
        online: Align each frame from past frames only.
        start, end, fps, channel: As for `align`, in every clip.
        smoothing, border, crop, locked: As for `render.stabilize`.
        projection, max_size: As for `render.background` and `render.panorama`.
        codec, crf: As for the command's `--codec` and `--crf`.
        sensitivity, shadows, min_size, every: As for `render.foreground` and `render.strobe`.
        remove: As for the command's `--remove`, in every clip.
        workers: How many processes to start, or `"auto"` for as many as the cores and the memory allow.
        shard: Do only part `I` of `N`, counting from 0, given as `"I/N"` or `(I, N)`.
        ray: A Ray cluster to run on: `"auto"`, `"local"` or `"HOST:PORT"`.
        root: Where the paths in a list file start.
        timeout: Seconds without progress before a clip is given up.
        overwrite: Redo what an earlier run has done.
        progress: Show a bar on standard error.
    """
    settings = Settings.from_arguments(locals(), parse_outputs(write))
    sources = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    warn_of_unused_options(settings)
    out = stores.absolute(os.fspath(out))
    root = None if root is None else os.fspath(root)
    clips = [clip for source in sources for clip in find_clips(os.fspath(source), out, root).clips]
    plan = make_plan(clips, out, settings, parse_shard(shard))
    return run_plan(plan, out, settings, workers=workers, ray=ray, timeout=timeout, progress=progress)


def warn_of_unused_options(settings: Settings) -> None:
    for name in settings.options.unused(settings.write):
        choices = ", ".join(kind for kind in WRITABLE[:-1] if name in OUTPUTS[kind].options) or "boxes on the ground"
        warnings.warn(f"{name} changes none of the outputs to write; it is for: {choices}", TrgmcWarning, stacklevel=3)


def parse_shard(shard: str | tuple[int, int] | None) -> Shard:
    if shard is None:
        return _WHOLE
    text = shard if isinstance(shard, str) else "/".join(map(str, shard))
    match = re.fullmatch(r"\s*([0-9]+)\s*/\s*([0-9]+)\s*", text)
    if match is None or int(match[1]) >= int(match[2]):
        raise InputError(f"a shard is I/N with I from 0 to N-1, such as 0/4, not {shard!r}")
    return Shard(int(match[1]), int(match[2]))


def make_plan(clips: list[Listed], out: str, settings: Settings, shard: Shard = _WHOLE) -> Plan:
    """Give each clip a folder, and set aside those that an earlier run has finished."""
    plan = Plan(pending=[], finished=[])
    taken: set[str] = set()  # outputs
    seen: dict[str, str | None] = {}  # the label of each input
    out = stores.absolute(out)
    for clip in clips:
        whole = stores.absolute(clip.path) if is_shard(clip.path) else os.path.abspath(clip.path)
        if clip.label and (first := seen.get(whole)) and first != clip.label:
            message = f"{clip.path}: is listed as {clip.label} too, but keeps the label {first}"
            warnings.warn(message, TrgmcWarning, stacklevel=1)
        if whole in seen or not shard.holds(clip.name):
            continue
        seen[whole] = clip.label
        job = Job(whole, stores.joined(out, clip.name), clip.path, clip.label, clip.listed_in)
        job, records = (_plan_shard if is_shard(whole) else _plan_clip)(job, settings, taken)
        if records:
            plan.finished.extend(records)
        else:
            plan.pending.append(job)
    return plan


def _plan_clip(job: Job, settings: Settings, taken: set[str]) -> tuple[Job, list[Record] | None]:
    """Return the job in its folder, and its record if it is finished. It keeps a label from an earlier list."""
    if stores.is_url(job.output):
        raise InputError(f"{job.shown}: only shards can be written to a URL; give a folder as the output")
    job, stamp = choose_folder(job, taken)
    if not (record := upgraded(stamp.get("record")) if stamp else None):
        return job, None
    if job.listed_in is None or job.listed_in != record.get("list"):
        job = job._replace(label=job.label or record.get("label"), listed_in=job.listed_in or record.get("list"))
    now = {"input": job.input, "output": job.output, "label": job.label, "list": job.listed_in}
    is_done = set(settings.write) <= set(current_outputs(job, stamp, settings))
    return job, [record | now | {"content": stamp and stamp.get("content")}] if is_done else None


def _plan_shard(job: Job, settings: Settings, taken: set[str]) -> tuple[Job, list[Record] | None]:
    if settings.write != ("alignment",):
        raise InputError(f"{job.shown}: a shard takes only the alignment, not {', '.join(settings.write)}")
    if job.output.casefold() in taken:
        raise InputError(f"{job.shown}: another shard has the same name; give the folder that holds both")
    taken.add(job.output.casefold())
    return job, finished_records(job, settings)


def run_plan(
    plan: Plan, out: str, settings: Settings, *, workers: int | str, ray: str | None, timeout: float, progress: bool
) -> list[Record]:
    if workers != "auto" and not (isinstance(workers, int) and 1 <= workers <= _MAX_WORKERS):
        raise InputError(f"workers must be 'auto' or a whole number from 1 to {_MAX_WORKERS}, not {workers!r}")
    if not timeout > 0:
        raise InputError(f"timeout must be a positive number of seconds, not {timeout!r}")
    out = stores.absolute(out)
    manifest = None if stores.is_url(out) else Manifest(out)
    records = _restore_finished(manifest, plan.finished) if manifest else list(plan.finished)
    total = None if any(is_shard(job.input) for job in plan.pending) else len(plan.pending)
    try:
        bar = progress_bar("clips", total, progress and bool(plan.pending), "clip")
        results = _results(plan.pending, out, settings, workers=workers, ray=ray, timeout=timeout)
        with bar as advance, closing(results):
            for record in results:
                if manifest:
                    manifest.append([record])
                records.append(record)
                advance(1)
    finally:
        if manifest:
            with suppress(DiskFullError):
                manifest.compact()
    if not manifest:
        write_manifest(out, records)
    return records


def _restore_finished(manifest: Manifest, finished: list[Record]) -> list[Record]:
    """The stamps' records replace any line of the manifest that is missing, damaged or from an earlier alignment."""
    recorded = manifest.read() if finished else {}
    records = []
    for record in finished:
        line = upgraded(recorded.get(record["input"]))
        is_same_run = line is not None and all(line.get(key) == record[key] for key in record.keys() - {"warnings"})
        records.append(line if line and is_same_run else record)  # older stamps lack the warnings
        if record.get("list") and not is_same_run:  # a list has given it a label since
            update_record(record)
    manifest.append(record for record in records if record != recorded.get(record["input"]))
    return records


def _results(
    jobs: list[Job], out: str, settings: Settings, *, workers: int | str, ray: str | None, timeout: float
) -> Generator[Record, None, None]:
    if not jobs:
        return
    settings.digest  # noqa: B018  # a missing mask is a wrong call, and every worker gets the same digest
    here: list[Job] = []
    on_workers: list[Job] = []
    on_cluster: list[Job] = []
    for job in jobs:
        if is_descriptor(job.input):  # no other process can reach it
            here.append(job)
        elif ray is None or is_pipe(job.input):  # a named pipe joins the processes of one machine only
            on_workers.append(job)
        else:
            on_cluster.append(job)
    for job in here:
        yield run_here(job, settings)
    if on_workers:
        most = most_workers(usable_cores()) if workers == "auto" else int(workers)
        count = most if any(is_shard(job.input) for job in on_workers) else min(most, len(on_workers))
        with closing(Pool(settings, count, timeout, fit_gpus=workers == "auto")) as pool:
            yield from run_jobs(pool, on_workers, settings)
    if ray is not None and on_cluster:
        from .cluster import run_on_ray

        yield from run_on_ray(on_cluster, out, settings, ray, timeout)


def run_here(job: Job, settings: Settings, *, opened: Clip | None = None, progress: bool = False) -> Record:
    """Do a job in this process, with no timeout. Its clip may have been `opened`."""
    from ..kernels.forms import triton_forms
    from ..runtime.devices import plain_memory_errors, resolve_device
    from .running import Runner

    device = resolve_device(settings.device)
    with plain_memory_errors(job.shown):
        triton_forms(device)  # a fault in these is not the clip's
    runner = Runner(settings, device, lambda label, total: progress_bar(label, total, progress))
    (record,) = runner.run([job], opened)
    return record
