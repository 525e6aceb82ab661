"""Worker processes that start once. A crash or a hang costs the clip that caused it, and no other."""

from __future__ import annotations

import os
import pickle
import queue
import subprocess
import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from ..cores import usable_cores
from ..errors import TrgmcError, TrgmcWarning
from .jobs import Job, Record, Settings, new_record

_BATCHES_PER_TASK = 4  # so that a worker can decode one batch while it aligns another
_WORKER = "trgmc_gpu.datasets.worker"


class _Worker:
    """A fresh interpreter, not a fork or a spawn: it needs no `__main__` guard, and inherits no CUDA state."""

    def __init__(self, settings: Settings, number: int, threads: int, inbox: queue.SimpleQueue[Any]) -> None:
        self.number, self.batch_size, self.heard = number, 0, time.monotonic()
        self.jobs: dict[str, Job] = {}
        environment = os.environ | {"OMP_NUM_THREADS": str(threads), "PYTHONPATH": os.pathsep.join(sys.path)}
        self._process = subprocess.Popen(
            [sys.executable, "-m", _WORKER], stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment,
            start_new_session=True,
        )  # fmt: skip
        threading.Thread(target=self._relay, args=(inbox,), daemon=True).start()
        self._send((settings, number, threads))

    def give(self, jobs: list[Job]) -> None:
        self.jobs, self.heard = {job.input: job for job in jobs}, time.monotonic()
        self._send(jobs)

    def stop(self) -> int:
        assert self._process.stdin is not None
        with suppress(OSError):
            self._process.stdin.close()
        try:
            return self._process.wait(timeout=3)
        except subprocess.TimeoutExpired:
            self._process.kill()
            return -9

    def _send(self, message: object) -> None:
        assert self._process.stdin is not None
        with suppress(OSError):  # `_relay` reports its death
            pickle.dump(message, self._process.stdin)
            self._process.stdin.flush()

    def _relay(self, inbox: queue.SimpleQueue[Any]) -> None:
        assert self._process.stdout is not None
        with suppress(EOFError, pickle.UnpicklingError), self._process.stdout as stream:
            while True:
                inbox.put((self, *pickle.load(stream)))
        inbox.put((self, "died", None))


class Pool:
    def __init__(self, settings: Settings, workers: int, timeout: float, threads: int | None = None) -> None:
        self._settings, self._timeout = settings, timeout
        self._threads = threads or _threads_each(workers)
        self._inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._workers = [_Worker(settings, number, self._threads, self._inbox) for number in range(workers)]
        self._told: set[str] = set()
        self._false_starts = 0

    def close(self) -> None:
        for worker in self._workers:
            worker.stop()

    def run(self, jobs: list[Job]) -> Iterator[Record]:
        waiting, suspects = deque(jobs), deque[Job]()
        tried_alone: set[str] = set()
        while waiting or suspects or any(worker.jobs for worker in self._workers):
            for worker in self._workers:
                if worker.batch_size and not worker.jobs and (waiting or suspects):
                    # Tasks shrink towards the end, so that workers finish together.
                    size = min(_BATCHES_PER_TASK * worker.batch_size, -(-len(waiting) // (2 * len(self._workers))))
                    worker.give([suspects.popleft()] if suspects else [waiting.popleft() for _ in range(size)])
            worker, kind, value = self._next_event()
            if kind == "record":
                worker.jobs.pop(value["input"])
                yield value
            elif kind in ("died", "hung"):
                cause, lost = self._replace(worker, kind), list(worker.jobs.values())
                # Run each again by itself. One death is not proof, since something else may have killed the worker.
                if len(lost) == 1 and (kind == "hung" or lost[0].input in tried_alone):
                    yield new_record(lost[0], "failed", f"{lost[0].shown}: {cause}")
                else:
                    suspects.extend(lost)
                    tried_alone.update(job.input for job in lost)

    def _next_event(self) -> tuple[_Worker, str, Any]:
        while True:
            for worker in self._workers if self._inbox.empty() else ():
                if worker.jobs and time.monotonic() - worker.heard > self._timeout:
                    return worker, "hung", None
            try:
                worker, kind, value = self._inbox.get(timeout=0.25)
            except queue.Empty:
                continue
            if worker not in self._workers:
                continue
            worker.heard = time.monotonic()
            if kind == "fatal":
                raise value
            if kind == "ready":
                worker.batch_size, self._false_starts = value[0], 0
                for message in set(value[1]) - self._told:
                    warnings.warn(message, TrgmcWarning, stacklevel=1)
                self._told.update(value[1])
            return worker, kind, value

    def _replace(self, worker: _Worker, kind: str) -> str:
        """Start another in its place, and say what happened to it."""
        status = worker.stop()
        self._false_starts += not worker.batch_size
        if self._false_starts > 2 * len(self._workers):
            raise TrgmcError(f"worker processes end as they start, with status {status}")
        self._workers[worker.number] = _Worker(self._settings, worker.number, self._threads, self._inbox)
        if kind == "hung":
            return f"timed out: no progress for {self._timeout:g} seconds"
        return f"crashed its worker process (status {status})"


def _threads_each(workers: int) -> int:
    cores = usable_cores()
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores // workers, int(limit) if limit.isdecimal() else cores))
