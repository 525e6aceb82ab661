"""What a pool and its workers tell each other. After `Start`, the pool sends only lists of jobs."""

from __future__ import annotations

from typing import NamedTuple

from ..errors import TrgmcError
from .job import Record, Settings


class Team(NamedTuple):
    """How many workers share how many cores."""

    workers: int
    cores: int
    max_threads: int  # of each

    @property
    def threads(self) -> int:
        return max(1, min(self.cores // self.workers, self.max_threads))


class Start(NamedTuple):
    """The pool's first message."""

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
