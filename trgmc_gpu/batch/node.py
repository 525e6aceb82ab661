"""One Ray task, on its node: checking what the node can reach, then doing the jobs in child processes."""

from __future__ import annotations

import os
import tempfile
import time
import warnings
from contextlib import closing
from dataclasses import dataclass, field
from typing import NamedTuple

from ..errors import FileAccessError, TrgmcError, TrgmcWarning, unreadable
from ..runtime.files import PARTIAL, writing
from ..runtime.process import most_workers
from .job import Job, Record, Settings
from .pool import Pool

_MARKER_SECONDS = 5.0  # for a new file to show on another machine; NFS caches a folder for 3 by default
_MARKER_POLL_SECONDS = 0.25  # brief beside that


class _CachedPool(NamedTuple):
    purpose: object  # what it was started for
    pool: Pool


_cached: _CachedPool | None = None  # in each Ray worker, kept between tasks


@dataclass
class Report:
    """What came of a task. A job that is in none of these was not reached."""

    node: str  # Ray's id
    records: list[Record] = field(default_factory=list)  # which another node would not change
    unreachable: dict[str, str] = field(default_factory=dict)  # causes, by input
    crashed: dict[str, str] = field(default_factory=dict)  # likewise, with hangs and GPU errors
    warnings: list[str] = field(default_factory=list)
    error: TrgmcError | None = None  # why the node can do no job at all


def run_task(jobs: list[Job], settings: Settings, timeout: float, marker: str, cores: int) -> Report:
    """`marker` is a file that the caller has put in the output folder."""
    import ray

    report = Report(ray.get_runtime_context().get_node_id())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TrgmcWarning)
        try:
            _check_output(marker)
            report.unreachable = {job.input: cause for job in jobs if (cause := _why_unreachable(job))}
            reachable = [job for job in jobs if job.input not in report.unreachable]
            if reachable:
                _run(reachable, _pool_for(settings, timeout, cores), report)
        except TrgmcError as error:
            close_pool()
            report.error = error
    report.warnings = [str(warning.message) for warning in caught if issubclass(warning.category, TrgmcWarning)]
    return report


def close_pool() -> None:
    global _cached
    if _cached is not None:
        with closing(_cached.pool):
            _cached = None


def _run(jobs: list[Job], pool: Pool, report: Report) -> None:
    for record in pool.run(jobs):
        if record["input"] in pool.crashed:
            report.crashed[record["input"]] = record["cause"]
        else:
            report.records.append(record)


def _pool_for(settings: Settings, timeout: float, cores: int) -> Pool:
    """Ray names each task's card in the environment, which a child reads only as it starts."""
    global _cached
    cards = {name: value for name, value in os.environ.items() if name.endswith("_VISIBLE_DEVICES")}
    purpose = settings, settings.digest, timeout, cores, cards
    if _cached is None or _cached.purpose != purpose:
        close_pool()
        workers = most_workers(cores)
        _cached = _CachedPool(purpose, Pool(settings, workers, timeout, cores=cores, fit_gpus=True))
    return _cached.pool


def _check_output(marker: str) -> None:
    out = os.path.dirname(marker)
    deadline = time.monotonic() + _MARKER_SECONDS
    while not os.path.exists(marker):
        if time.monotonic() > deadline:
            raise FileAccessError(f"{out}: the output folder is not shared with the machine that started the run")
        time.sleep(_MARKER_POLL_SECONDS)
    with writing(out):
        tempfile.TemporaryFile(prefix=PARTIAL, dir=out).close()


def _why_unreachable(job: Job) -> str | None:
    try:
        os.stat(job.input)
    except OSError as error:
        return str(unreadable(job.shown, error))
    return None if os.access(job.input, os.R_OK) else f"{job.shown}: cannot be read: Permission denied"
