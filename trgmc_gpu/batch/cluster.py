"""Running jobs on a Ray cluster whose nodes share the input and output paths. Ray places and retries the tasks."""

import math
import os
import platform
import re
import secrets
import time
import warnings
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import DiskFullError, FileAccessError, InputError, TrgmcError, TrgmcWarning
from ..media.names import is_shard
from ..runtime.files import remove, write_text
from ..runtime.machine import most_workers
from .job import Job, Record, Settings, new_record
from .pool import Pool
from .shards import run_jobs
from .stores import is_url

_TAKES_GPU = re.compile(r"auto|cuda(:[0-9]+)?")
_GPU_TASK = 32  # clips at most for each of its cores: four batches of a worker, so that decoding runs ahead
_CPU_TASK = 4  # clips at most, since each is slow and they share nothing
_TASKS_PER_SLOT = 2  # in flight, so that no slot waits for the driver, and an autoscaler sees demand
_RETRIES = 3  # of a task whose node is lost or cannot do it
_POLL_SECONDS = 10  # between looks at the cluster's size, while no task ends
_MARKER_SECONDS = 5.0  # for a new file to show on another machine; NFS caches a folder for 3 by default
_MARKER_POLL_SECONDS = 0.25  # brief beside that


class MissingRayError(TrgmcError, ImportError):
    """The optional extra is not installed."""


class _Slot(NamedTuple):
    """What a task asks Ray for."""

    num_cpus: int
    num_gpus: int


_CORE = _Slot(1, 0)
_kept_pool: tuple[object, Pool] | None = None  # in each Ray worker between its tasks, with what it was started for


def run_on_ray(jobs: list[Job], out: str, settings: Settings, address: str, timeout: float) -> Iterator[Record]:
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    try:
        import ray
    except ImportError:
        raise MissingRayError("Ray is not installed; add it with: pip install 'ray>=2.40'") from None
    with ExitStack() as cleanup:
        if not ray.is_initialized():
            local: dict[str, Any] = {"include_dashboard": False} if address == "local" else {}
            try:
                ray.init(address, log_to_driver=False, logging_level="error", **local)
            except (ConnectionError, ValueError, RuntimeError) as error:
                raise InputError(f"no Ray cluster at {address!r}: {str(error).splitlines()[0]}") from None
            cleanup.callback(ray.shutdown)
        marker = None if is_url(out) else Path(out, f".ray-{secrets.token_hex(8)}")  # seen only where `out` is shared
        if marker:
            cleanup.callback(remove, marker)
            write_text(marker, "")
        yield from _dispatch(ray, deque(job._replace(shown=job.input) for job in jobs), settings, timeout, marker)


def _dispatch(
    ray: Any, waiting: deque[Job], settings: Settings, timeout: float, marker: Path | None
) -> Iterator[Record]:
    """Keep a few tasks in flight for each slot. Ray ends a worker after each GPU task unless `max_calls` is 0."""
    task = ray.remote(max_retries=_RETRIES, retry_exceptions=[TrgmcError], max_calls=0)(_run_task)
    in_flight: dict[Any, tuple[_Slot, list[Job]]] = {}
    has_worked = False
    try:
        while waiting or in_flight:
            room = _room(ray.nodes(), settings.device)
            for reference in [reference for reference, (slot, _) in in_flight.items() if slot not in room]:
                ray.cancel(reference)  # its kind of slot has gone, as when the last GPU leaves
                waiting.extend(in_flight.pop(reference)[1])
            for slot, limit in room.items():
                free = limit - sum(taken == slot for taken, _ in in_flight.values())
                largest = _GPU_TASK * slot.num_cpus if slot.num_gpus else _CPU_TASK
                for _ in range(min(free, len(waiting))):
                    size = min(largest, math.ceil(len(waiting) / sum(room.values())))
                    jobs = [waiting.popleft() for _ in range(1 if size and is_shard(waiting[0].input) else size)]
                    in_flight[task.options(**slot._asdict()).remote(jobs, settings, timeout, marker, slot)] = slot, jobs
            for reference in ray.wait(list(in_flight), timeout=_POLL_SECONDS)[0]:
                _, jobs = in_flight.pop(reference)
                try:
                    records, messages = ray.get(reference)
                    has_worked = True
                except ray.exceptions.RayError as error:
                    records, messages = _failures(jobs, getattr(error, "cause", error), has_worked), []
                for message in messages:
                    warnings.warn(message, TrgmcWarning, stacklevel=1)
                yield from records
    finally:
        for reference in in_flight:
            ray.cancel(reference)


def _room(nodes: list[dict[str, Any]], device: str) -> dict[_Slot, int]:
    """Return how many tasks to keep in flight in each kind of slot. A GPU's task gets its share of the node's cores."""
    resources = [node["Resources"] for node in nodes if node["Alive"] and node["Resources"].get("CPU")]
    with_gpus = [each for each in resources if each.get("GPU") and _TAKES_GPU.fullmatch(device)]
    other_cores = int(sum(each["CPU"] for each in resources if each not in with_gpus))
    if not with_gpus:
        return {_CORE: _TASKS_PER_SLOT * max(1, other_cores)}
    cores = max(1, int(min(each["CPU"] // each["GPU"] for each in with_gpus)))
    on_gpus = _TASKS_PER_SLOT * math.ceil(sum(each["GPU"] for each in with_gpus))
    # Spare tasks without a GPU would take the cores that the GPUs need for decoding.
    return {_Slot(cores, 1): on_gpus, _CORE: other_cores if device == "auto" else 0}


def _failures(jobs: list[Job], error: Exception, has_worked: bool) -> list[Record]:
    """Fail the clips of a task that Ray has given up. A full disk, or settings that never worked, stop the run."""
    if isinstance(error, DiskFullError) or (isinstance(error, InputError) and not has_worked):
        raise error from None
    last_line = str(error).strip().rpartition("\n")[2]
    cause = str(error) if isinstance(error, TrgmcError) else f"lost by Ray: {type(error).__name__}: {last_line}"
    return [new_record(job, "failed", f"{job.shown}: {cause}") for job in jobs]


def _run_task(
    jobs: list[Job], settings: Settings, timeout: float, marker: Path | None, slot: _Slot
) -> tuple[list[Record], list[str]]:
    """Do the jobs in child processes of a Ray worker. Return their records and any warnings, which name the node."""
    on_node = f", on node {platform.node()}"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TrgmcWarning)
        try:
            _wait_for(marker)
            records = list(run_jobs(_pool_for(_settings_in(slot, settings), timeout, slot.num_cpus), jobs, settings))
        except TrgmcError as error:
            _close_pool()
            raise type(error)(f"{error}{on_node}") from None
    for record in records:
        record["cause"] = record["cause"] and record["cause"] + on_node
    return records, [f"{warning.message}{on_node}" for warning in caught if issubclass(warning.category, TrgmcWarning)]


def _settings_in(slot: _Slot, settings: Settings) -> Settings:
    """Ray shows a task its own card alone. One that asked for none must leave the node's cards to others."""
    if not _TAKES_GPU.fullmatch(settings.device):
        return settings
    if not slot.num_gpus and settings.device != "auto":
        warnings.warn("the cluster has no GPU, so clips run on CPUs until one joins", TrgmcWarning, stacklevel=1)
    return replace(settings, device="cuda" if slot.num_gpus else "cpu")


def _wait_for(marker: Path | None) -> None:
    deadline = time.monotonic() + _MARKER_SECONDS
    while marker and not os.path.exists(marker):
        if time.monotonic() > deadline:
            cause = "the output folder is not shared with the machine that started the run"
            raise FileAccessError(f"{marker.parent}: {cause}")
        time.sleep(_MARKER_POLL_SECONDS)


def _pool_for(settings: Settings, timeout: float, cores: int) -> Pool:
    """Ray names each task's card in the environment, which a child reads only as it starts."""
    global _kept_pool
    cards = {name: value for name, value in os.environ.items() if name.endswith("_VISIBLE_DEVICES")}
    purpose = settings, settings.digest, timeout, cores, cards
    if _kept_pool is None or _kept_pool[0] != purpose:
        _close_pool()
        _kept_pool = purpose, Pool(settings, most_workers(cores), timeout, cores=cores, fit_gpus=True)
    return _kept_pool[1]


def _close_pool() -> None:
    global _kept_pool
    if _kept_pool is not None:
        _kept_pool[1].close()
    _kept_pool = None
