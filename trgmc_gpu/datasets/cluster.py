"""The same jobs on a Ray cluster whose nodes share the input and output paths."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ..errors import InputError, TrgmcError
from .jobs import Job, Record, Settings, new_record
from .pool import Pool

_MAX_TASK = 32  # clips
_TASKS_PER_SLOT = 2  # in flight
_RETRIES = 3  # of a task whose Ray worker or node is lost
_pool: tuple[Settings, Pool] | None = None  # in each Ray worker, kept between tasks


class MissingRayError(TrgmcError, ImportError):
    """The optional extra is not installed."""


def run_on_ray(jobs: list[Job], settings: Settings, address: str, timeout: float) -> Iterator[Record]:
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    try:
        import ray
    except ImportError:
        raise MissingRayError("Ray is not installed; add it with: pip install 'ray>=2.40'") from None
    ours = not ray.is_initialized()
    if ours:
        try:
            ray.init(address, log_to_driver=False, logging_level="error", **_local_options(address))
        except (ConnectionError, ValueError, RuntimeError) as error:
            raise InputError(f"no Ray cluster at {address!r}: {str(error).splitlines()[0]}") from None
    try:
        yield from _dispatch(ray, [job._replace(shown=job.input) for job in jobs], settings, timeout)
    finally:
        if ours:
            ray.shutdown()


def _local_options(address: str) -> dict[str, Any]:
    return {"include_dashboard": False} if address == "local" else {}


def _dispatch(ray: Any, jobs: list[Job], settings: Settings, timeout: float) -> Iterator[Record]:
    on_gpus = settings.device != "cpu" and ray.cluster_resources().get("GPU", 0) > 0
    if on_gpus:
        settings = replace(settings, device="cuda")  # Ray shows each task its own card alone
    # Ray ends a worker after each GPU task unless `max_calls` says otherwise.
    task = ray.remote(num_cpus=1, num_gpus=int(on_gpus), max_retries=_RETRIES, max_calls=0)(_run_task)
    flying: dict[Any, list[Job]] = {}
    start = 0
    while start < len(jobs) or flying:
        limit = _TASKS_PER_SLOT * max(1, int(ray.cluster_resources().get("GPU" if on_gpus else "CPU", 1)))
        while start < len(jobs) and len(flying) < limit:
            part = jobs[start : start + min(_MAX_TASK if on_gpus else 4, -(-(len(jobs) - start) // limit))]
            flying[task.remote(part, settings, timeout)] = part
            start += len(part)
        for finished in ray.wait(list(flying), timeout=10)[0]:
            part = flying.pop(finished)
            try:
                result = ray.get(finished)
            except ray.exceptions.RayError as error:
                result = [
                    new_record(job, "failed", f"{job.shown}: lost by Ray: {type(error).__name__}") for job in part
                ]
            if isinstance(result, TrgmcError):
                raise result
            yield from result


def _run_task(jobs: list[Job], settings: Settings, timeout: float) -> list[Record] | TrgmcError:
    """A child process does the work, so that crashes and hangs are handled as on one machine."""
    global _pool
    try:
        if _pool is None or _pool[0] != settings:
            if _pool is not None:
                _pool[1].close()
            _pool = settings, Pool(settings, 1, timeout, threads=1)
        return list(_pool[1].run(jobs))
    except TrgmcError as error:
        _pool = None
        return error
