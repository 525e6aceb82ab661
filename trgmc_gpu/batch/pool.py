"""Worker processes that start once. A crash, a hang or a GPU error costs the clip that caused it, and no other."""

import math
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
from typing import NamedTuple

from ..errors import TrgmcError, TrgmcWarning
from ..media.names import is_pipe
from ..runtime.machine import usable_cores
from .job import Job, Record, Settings, new_record

_BATCHES_PER_TASK = 4  # so that a worker can decode one batch while it aligns another
_MIN_START_SECONDS = 60.0  # to import torch and compile for a GPU, however short the timeout for clips
_START_TRIES = 2  # in a row, since something else may have killed or stalled the first
_MAX_CARDS = 4  # that are tried in turn for the first worker, before the settings are blamed
_STOP_SECONDS = 3  # before a kill; longer than a worker gives itself to remove its temporary files
_POLL_SECONDS = 0.25  # between looks for a worker that is overdue
_WORKER = "trgmc_gpu.batch.worker"


class Team(NamedTuple):
    """How many workers share how many cores."""

    workers: int
    cores: int
    max_threads: int  # of each

    @property
    def threads(self) -> int:
        return max(1, min(self.cores // self.workers, self.max_threads))


class Start(NamedTuple):
    """The pool's first message. After it, the pool sends only lists of jobs."""

    settings: Settings
    number: int  # the worker's, which chooses its GPU
    team: Team
    may_shrink: bool  # whether it is to cut the team down to what the GPUs' memory holds


class Ready(NamedTuple):
    """The worker has started, and takes jobs."""

    batch_size: int  # clips
    warnings: list[str]
    workers: int = 1  # in the team


class Heartbeat(NamedTuple):
    """The worker is making progress, so its timeout starts again."""


class Finished(NamedTuple):
    """One job is done, or has failed."""

    record: Record


class Fatal(NamedTuple):
    """An error that a new worker would meet too, such as a full disk."""

    error: TrgmcError


class Lost(NamedTuple):
    """The worker must be replaced. The pool says this itself for one that has died or hung."""

    cause: str | None = None  # the worker's last error, if it could send one
    hung: bool = False


Message = Ready | Heartbeat | Finished | Fatal | Lost  # from a worker


class _Worker:
    """A fresh interpreter, which inherits no CUDA state.

    `multiprocessing` would need a `__main__` guard. loky and pebble start no process from a daemonic one, and neither
    can time a task out by its last progress.
    """

    def __init__(self, start: Start, inbox: "_Inbox") -> None:
        self.number = start.number
        self.batch_size = 0  # until it is ready
        self.last_heard = time.monotonic()
        self.jobs: dict[str, Job] = {}  # unfinished, by input
        environment = os.environ | {"OMP_NUM_THREADS": str(start.team.threads), "PYTHONPATH": os.pathsep.join(sys.path)}
        self._process = subprocess.Popen(
            [sys.executable, "-m", _WORKER], stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment,
            start_new_session=True,
        )  # fmt: skip
        threading.Thread(target=self._relay, args=(inbox,), daemon=True).start()
        self._send(start)

    @property
    def is_ready(self) -> bool:
        return self.batch_size > 0

    def give(self, jobs: list[Job]) -> None:
        self.jobs = {job.input: job for job in jobs}
        self.last_heard = time.monotonic()
        self._send(jobs)

    def dismiss(self) -> None:
        assert self._process.stdin is not None
        with suppress(OSError):
            self._process.stdin.close()

    def stop(self) -> int:
        self.dismiss()
        try:
            return self._process.wait(timeout=_STOP_SECONDS)
        except subprocess.TimeoutExpired:
            self._process.kill()
            return -9  # as `wait` reports a SIGKILL

    def _send(self, message: Start | list[Job]) -> None:
        assert self._process.stdin is not None
        with suppress(OSError):  # `_relay` reports its death
            pickle.dump(message, self._process.stdin)
            self._process.stdin.flush()

    def _relay(self, inbox: "_Inbox") -> None:
        assert self._process.stdout is not None
        with suppress(EOFError, pickle.UnpicklingError), self._process.stdout as stream:
            while True:
                inbox.put((self, pickle.load(stream)))
        inbox.put((self, Lost()))


_Inbox = queue.SimpleQueue[tuple[_Worker, Message]]


class Pool:
    """Hands jobs to its workers, and replaces any that dies or makes no progress for `timeout` seconds."""

    def __init__(
        self, settings: Settings, workers: int, timeout: float, *, cores: int | None = None, fit_gpus: bool = False
    ) -> None:
        """With `fit_gpus`, the first worker starts alone and says how many of the `workers` the GPUs have room for."""
        self._settings, self._timeout = settings, timeout
        self._start_timeout = max(timeout, _MIN_START_SECONDS)
        cores, limit = cores or usable_cores(), os.environ.get("OMP_NUM_THREADS", "")
        self._team = Team(workers, cores, int(limit) if limit.isdecimal() else cores)
        self._may_shrink = fit_gpus and settings.device != "cpu"
        self._inbox: _Inbox = queue.SimpleQueue()
        self._workers = list(map(self._start, range(1 if self._may_shrink else workers)))
        self._warnings: dict[str, bool] = {}  # whether each was issued; they wait until some worker has started
        self._false_starts = Counter[int]()  # by worker number

    def close(self) -> None:
        for worker in self._workers:
            worker.dismiss()  # so that they end side by side
        for worker in self._workers:
            worker.stop()

    def run(self, jobs: list[Job]) -> Iterator[Record]:
        # A pipe cannot be read again, so it goes alone, where no other clip's crash can cost it.
        pipes = {job.input for job in jobs if job.data is None and is_pipe(job.input)}
        waiting = deque(job for job in jobs if job.input not in pipes)
        alone = deque(job for job in jobs if job.input in pipes)
        last_try = set(pipes)
        while waiting or alone or any(worker.jobs for worker in self._workers):
            self._hand_out(waiting, alone)
            worker, message = self._next_message()
            match message:
                case Finished(record):
                    worker.jobs.pop(record["input"])
                    self._issue_warnings()
                    yield record
                case Ready(batch_size, start_warnings, workers):
                    worker.batch_size = batch_size
                    if self._may_shrink:
                        self._team, self._may_shrink = self._team._replace(workers=workers), False
                        self._workers += map(self._start, range(worker.number + 1, worker.number + workers))
                    self._false_starts[worker.number] = 0
                    self._warnings = dict.fromkeys(start_warnings, False) | self._warnings
                    self._issue_warnings()
                case Fatal(error):
                    if worker.is_ready:
                        raise error
                    self._retire(worker, error)
                case Lost():
                    cause = self._replace(worker, message)
                    lost = list(worker.jobs.values())
                    # Run each again by itself. One death is not proof: something else may have killed the worker.
                    if len(lost) == 1 and (message.hung or lost[0].input in last_try):
                        yield new_record(lost[0], "failed", f"{lost[0].shown}: {cause}")
                    else:
                        alone.extend(lost)
                        last_try.update(job.input for job in lost)

    def _start(self, number: int) -> _Worker:
        return _Worker(Start(self._settings, number, self._team, self._may_shrink), self._inbox)

    def _hand_out(self, waiting: deque[Job], alone: deque[Job]) -> None:
        for worker in self._workers:
            if not worker.is_ready or worker.jobs:
                continue
            if alone:
                worker.give([alone.popleft()])
            elif waiting:
                # Tasks shrink towards the end, so that workers finish together.
                half_share = math.ceil(len(waiting) / (2 * len(self._workers)))
                size = min(_BATCHES_PER_TASK * worker.batch_size, half_share)
                worker.give([waiting.popleft() for _ in range(size)])

    def _next_message(self) -> tuple[_Worker, Message]:
        while True:
            if self._inbox.empty():
                for worker in self._workers:
                    if self._is_overdue(worker):
                        return worker, Lost(hung=True)
            try:
                worker, message = self._inbox.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                continue
            if worker in self._workers:
                worker.last_heard = time.monotonic()
                return worker, message

    def _is_overdue(self, worker: _Worker) -> bool:
        silence = time.monotonic() - worker.last_heard
        if not worker.is_ready:
            return silence > self._start_timeout
        return bool(worker.jobs) and silence > self._timeout

    def _replace(self, worker: _Worker, loss: Lost) -> str:
        """Start another in its place, and say what happened to it."""
        status = worker.stop()
        if loss.hung:
            seconds = self._timeout if worker.is_ready else self._start_timeout
            cause = f"timed out: no progress for {seconds:g} seconds"
        elif worker.is_ready:
            cause = loss.cause or f"crashed its worker process (status {status})"
        else:
            cause = loss.cause or f"ended with status {status}"
        self._false_starts[worker.number] += not worker.is_ready
        if self._false_starts[worker.number] >= _START_TRIES:
            self._retire(worker, TrgmcError(f"a worker process cannot start: {cause}"))
        else:
            self._workers[self._workers.index(worker)] = self._start(worker.number)
        return cause

    def _retire(self, worker: _Worker, error: TrgmcError) -> None:
        """Go on without a worker that cannot start, as on a broken card. It is an error only if none can."""
        worker.stop()
        self._workers.remove(worker)
        if self._may_shrink and worker.number + 1 < min(self._team.workers, _MAX_CARDS):  # the next may be sound
            self._workers.append(self._start(worker.number + 1))
        if not self._workers:
            raise error
        self._warnings[f"going on without worker {worker.number}: {error}"] = False

    def _issue_warnings(self) -> None:
        for message, is_issued in self._warnings.items():
            if not is_issued:
                self._warnings[message] = True
                warnings.warn(message, TrgmcWarning, stacklevel=1)
