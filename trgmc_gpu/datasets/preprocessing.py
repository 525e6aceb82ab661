"""Many clips: finding them, skipping what is done, and keeping the manifest."""

from __future__ import annotations

import os
import re
import zlib
from collections.abc import Generator, Iterable
from contextlib import closing, nullcontext, suppress
from typing import NamedTuple

from ..config import ConfigLike, as_config
from ..errors import DiskFullError, InputError
from ..jobs.folders import choose_folder, current_outputs
from ..jobs.job import Job, Record, Settings, parse_outputs
from ..jobs.pipes import is_pipe, leads_to_descriptor
from ..runtime.files import PathLike
from ..runtime.progress import progress_bar
from .finding import find_clips
from .manifest import Manifest
from .pool import Pool

TIMEOUT = 300.0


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
    ignore: PathLike | None = None,
    online: bool = False,
    workers: int = 1,
    shard: str | tuple[int, int] | None = None,
    ray: str | None = None,
    root: PathLike | None = None,
    timeout: float = TIMEOUT,
    overwrite: bool = False,
    progress: bool = False,
) -> list[Record]:
    """Align every clip below `inputs` into a folder of its own under `out`, and give the manifest's records.

    A clip that fails has `status == "failed"` and a `cause`; only a wrong call or a full disk raises. The options
    are the command's flags, which `docs/command.md` describes.
    """
    sources = [os.fspath(source) for source in ([inputs] if isinstance(inputs, str | os.PathLike) else inputs)]
    mask, name = (
        None if ignore is None else os.path.abspath(ignore),
        f"cuda:{device}" if isinstance(device, int) else str(device),
    )
    settings = Settings(as_config(config), parse_outputs(write), name, mask, online=online, overwrite=overwrite)
    out, base = os.fspath(out), None if root is None else os.fspath(root)
    clips = [clip for source in sources for clip in find_clips(source, out, base).clips]
    plan = make_plan(clips, out, settings, parse_shard(shard))
    return run_plan(plan, out, settings, workers=workers, ray=ray, timeout=timeout, progress=progress)


def parse_shard(shard: str | tuple[int, int] | None) -> tuple[int, int]:
    text = "0/1" if shard is None else shard if isinstance(shard, str) else "/".join(map(str, shard))
    match = re.fullmatch(r"\s*([0-9]+)\s*/\s*([0-9]+)\s*", text)
    if match is None or int(match[1]) >= int(match[2]):
        raise InputError(f"a shard is I/N with I from 0 to N-1, such as 0/4, not {shard!r}")
    return int(match[1]), int(match[2])


def make_plan(clips: list[tuple[str, str]], out: str, settings: Settings, shard: tuple[int, int] = (0, 1)) -> Plan:
    plan, taken, seen = Plan([], []), set[str](), set[str]()
    here, folder = os.getcwd(), os.path.join(os.path.abspath(out), "")
    for path, name in clips:
        whole = os.path.normpath(os.path.join(here, path))
        # By name, so that clips which want one folder fall to one shard, and new clips move no old ones.
        if whole in seen or zlib.crc32(os.fsencode(name.casefold())) % shard[1] != shard[0]:
            continue
        seen.add(whole)
        job, stamp = choose_folder(Job(whole, folder + name, path), taken)
        if stamp and stamp.get("record") and set(settings.write) <= set(current_outputs(job, stamp, settings)):
            plan.finished.append(stamp["record"] | {"input": job.input, "output": job.output})
        else:
            plan.pending.append(job)
    return plan


def run_plan(
    plan: Plan, out: str, settings: Settings, *, workers: int, ray: str | None, timeout: float, progress: bool
) -> list[Record]:
    if not isinstance(workers, int) or not 1 <= workers <= 1024:
        raise InputError(f"workers must be a whole number from 1 to 1024, not {workers!r}")
    if not timeout > 0:
        raise InputError(f"timeout must be a positive number of seconds, not {timeout!r}")
    manifest = Manifest(out)
    recorded = manifest.read() if plan.finished else {}
    records = [recorded.get(record["input"], {}) for record in plan.finished]
    # A kill can fall between a clip's last file and its line in the manifest.
    records = [
        old if old.get("status") == "done" and old.get("output") == new["output"] else new
        for old, new in zip(records, plan.finished, strict=True)
    ]
    lacking = [record for record in records if recorded.get(record["input"]) is not record]
    manifest.append(lacking)
    try:
        bar = progress_bar("clips", len(plan.pending), progress and bool(plan.pending), "clip")
        results = _results(plan.pending, out, settings, workers=workers, ray=ray, timeout=timeout)
        with bar as advance, closing(results):
            for record in results:
                manifest.append([record])
                records.append(record)
                advance(1)
    finally:
        with suppress(DiskFullError):
            manifest.compact()
    return records


def _results(
    jobs: list[Job], out: str, settings: Settings, *, workers: int, ray: str | None, timeout: float
) -> Generator[Record, None, None]:
    if not jobs:
        return
    settings.digest  # noqa: B018  # a missing mask is a wrong call, and every worker gets the same digest
    here: list[Job] = []
    on_workers: list[Job] = []
    on_cluster: list[Job] = []
    for job in jobs:
        if leads_to_descriptor(job.input):  # no other process can reach it
            here.append(job)
        elif ray is None or is_pipe(job.input):  # a named pipe joins the processes of one machine only
            on_workers.append(job)
        else:
            on_cluster.append(job)
    if here:
        yield from _run_here(here, settings)
    if on_workers:
        with closing(Pool(settings, min(workers, len(on_workers)), timeout)) as pool:
            yield from pool.run(on_workers)
    if ray is not None and on_cluster:
        from .cluster import run_on_ray

        yield from run_on_ray(on_cluster, out, settings, ray, timeout)


def _run_here(jobs: list[Job], settings: Settings) -> Generator[Record, None, None]:
    from ..jobs.running import Runner
    from ..runtime.devices import resolve_device

    runner = Runner(settings, resolve_device(settings.device), lambda label, total: nullcontext(lambda frames: None))
    for job in jobs:
        yield from list(runner.run([job]))  # whole, so that it does not catch the caller's warnings
