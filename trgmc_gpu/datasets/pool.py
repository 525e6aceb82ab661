"""Worker processes that start once. A crash, a hang or a GPU error costs the clip that caused it, and no other."""

from __future__ import annotations

import os
import pickle
import queue
import subprocess
import sys
import threading
import time
import warnings
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from ..errors import TrgmcError, TrgmcWarning
from ..jobs.job import Job, Record, Settings, new_record
from ..jobs.pipes import is_pipe
from ..runtime.cores import usable_cores

_BATCHES_PER_TASK = 4  # so that a worker can decode one batch while it aligns another
_MIN_START_SECONDS = 30.0  # importing torch can take this long, however short the timeout for clips
_START_TRIES = 2  # in a row, since something else may have killed or stalled the first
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
        self.crashed: set[str] = set()  # inputs of the latest run that failed by ending or hanging their worker
        self._settings, self._timeout = settings, timeout
        self._start_timeout = max(timeout, _MIN_START_SECONDS)
        self._threads = threads or _threads_each(workers)
        self._inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._workers = [_Worker(settings, number, self._threads, self._inbox) for number in range(workers)]
        self._told: set[str] = set()
        self._untold: list[str] = []
        self._false_starts = Counter[int]()  # by worker number

    def close(self) -> None:
        for worker in self._workers:
            worker.stop()

    def run(self, jobs: list[Job]) -> Iterator[Record]:
        # A pipe cannot be read again, so it goes alone, where no other clip's crash can cost it.
        pipes = {job.input for job in jobs if is_pipe(job.input)}
        waiting = deque(job for job in jobs if job.input not in pipes)
        alone = deque(job for job in jobs if job.input in pipes)
        last_try = set(pipes)
        self.crashed = set()
        while waiting or alone or any(worker.jobs for worker in self._workers):
            self._hand_out(waiting, alone)
            worker, kind, value = self._next_event()
            if kind == "record":
                worker.jobs.pop(value["input"])
                self._tell()
                yield value
            elif kind == "ready":
                worker.batch_size, messages = value
                self._false_starts[worker.number] = 0
                self._untold += messages
                self._tell()
            elif kind == "fatal" and worker.batch_size:
                raise value
            elif kind == "fatal":
                self._retire(worker, value)
            elif kind in ("died", "hung", "broken"):
                cause, lost = self._replace(worker, kind, value), list(worker.jobs.values())
                # Run each again by itself. One death is not proof, since something else may have killed the worker.
                if len(lost) == 1 and (kind == "hung" or lost[0].input in last_try):
                    self.crashed.add(lost[0].input)
                    yield new_record(lost[0], "failed", f"{lost[0].shown}: {cause}")
                else:
                    alone.extend(lost)
                    last_try.update(job.input for job in lost)

    def _hand_out(self, waiting: deque[Job], alone: deque[Job]) -> None:
        for worker in self._workers:
            if worker.batch_size and not worker.jobs and (waiting or alone):
                # Tasks shrink towards the end, so that workers finish together.
                size = min(_BATCHES_PER_TASK * worker.batch_size, -(-len(waiting) // (2 * len(self._workers))))
                worker.give([alone.popleft()] if alone else [waiting.popleft() for _ in range(size)])

    def _next_event(self) -> tuple[_Worker, str, Any]:
        while True:
            for worker in self._workers if self._inbox.empty() else ():
                if self._is_overdue(worker):
                    return worker, "hung", None
            try:
                worker, kind, value = self._inbox.get(timeout=0.25)
            except queue.Empty:
                continue
            if worker in self._workers:
                worker.heard = time.monotonic()
                return worker, kind, value

    def _is_overdue(self, worker: _Worker) -> bool:
        silence = time.monotonic() - worker.heard
        if not worker.batch_size:
            return silence > self._start_timeout
        return bool(worker.jobs) and silence > self._timeout

    def _replace(self, worker: _Worker, kind: str, error: str | None) -> str:
        """Start another in its place, and say what happened to it."""
        status = worker.stop()
        if kind == "hung":
            seconds = self._timeout if worker.batch_size else self._start_timeout
            cause = f"timed out: no progress for {seconds:g} seconds"
        elif worker.batch_size:
            cause = error or f"crashed its worker process (status {status})"
        else:
            cause = error or f"ended with status {status}"
        self._false_starts[worker.number] += not worker.batch_size
        if self._false_starts[worker.number] >= _START_TRIES:
            self._retire(worker, TrgmcError(f"a worker process cannot start: {cause}"))
        else:
            successor = _Worker(self._settings, worker.number, self._threads, self._inbox)
            self._workers[self._workers.index(worker)] = successor
        return cause

    def _retire(self, worker: _Worker, error: TrgmcError) -> None:
        """Go on without a worker that cannot start, as on a broken card. It is an error only if none can."""
        worker.stop()
        self._workers.remove(worker)
        if not self._workers:
            raise error
        self._untold.append(f"going on without worker {worker.number}: {error}")

    def _tell(self) -> None:
        while self._untold:
            message = self._untold.pop(0)
            if message not in self._told:
                self._told.add(message)
                warnings.warn(message, TrgmcWarning, stacklevel=1)


def _threads_each(workers: int) -> int:
    cores = usable_cores()
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores // workers, int(limit) if limit.isdecimal() else cores))
