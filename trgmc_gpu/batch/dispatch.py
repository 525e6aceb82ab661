"""Handing jobs to a Ray cluster, and moving them off the nodes that cannot do them."""

from __future__ import annotations

import math
import re
import warnings
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from ..errors import DiskFullError, InputError, TrgmcWarning
from .job import Job, Record, Settings, new_record
from .node import Report, run_task
from .placement import Node, Nodes

_GPU_TASK = 32  # clips at most for each of its cores: four batches of a worker, so that decoding runs ahead
_CPU_TASK = 4  # clips at most, since each is slow and they share nothing
_TASKS_PER_SLOT = 2  # in flight, so that no slot waits for the driver
_RETRIES = 3  # by Ray, of a task whose worker or node is lost
_MAX_CRASHES = 3  # nodes on which a clip may crash or hang before the clip is to blame
_POLL_SECONDS = 10  # between looks for new nodes, while no task ends
_CAUSES_SHOWN = 3  # in one message, which must stay readable on a large cluster


@dataclass
class _Attempts:
    """A job, and how it has fared."""

    job: Job
    causes: dict[str, str] = field(default_factory=dict)  # of failure, by node
    crashes: int = 0
    lost: bool = False  # by Ray, on a node that it does not name


@dataclass
class _Task:
    clips: list[_Attempts]  # they travel together, so all have failed on the same nodes
    on_gpu: bool
    node: str | None  # None where Ray chooses


class Dispatcher:
    """Ray places tasks itself until a node gives trouble, so that it can share the cluster out and make it grow."""

    def __init__(self, ray: Any, settings: Settings, timeout: float, marker: str) -> None:
        self._ray, self._settings, self._timeout, self._marker = ray, settings, timeout, marker
        self._wants_gpu = re.fullmatch(r"auto|cuda(:[0-9]+)?", settings.device) is not None
        self._nodes = Nodes(self._wants_gpu, shuns_cpu=settings.device != "auto")
        # Ray ends a worker after each GPU task unless `max_calls` says otherwise.
        self._remote = ray.remote(max_retries=_RETRIES, max_calls=0)(run_task)
        self._waiting = deque[Job]()
        self._returned = deque[list[_Attempts]]()
        self._in_flight: dict[Any, _Task] = {}
        self._any_record = False
        self._warned_of_cpu = False

    def run(self, jobs: list[Job]) -> Iterator[Record]:
        self._waiting.extend(jobs)
        try:
            while self._waiting or self._returned or self._in_flight:
                self._nodes.update(self._ray.nodes())
                self._recall_stranded()
                yield from self._hand_out()
                if self._in_flight:
                    finished, _ = self._ray.wait(list(self._in_flight), timeout=_POLL_SECONDS)
                    for reference in finished:
                        yield from self._collect(reference)
        finally:
            for reference in self._in_flight:
                self._ray.cancel(reference)
        self._nodes.warn_of_barred()

    def _recall_stranded(self) -> None:
        """A task that asks for a GPU would wait for ever once the last one has left."""
        if not any(node.on_gpu for node in self._nodes.alive):
            for reference in [reference for reference, task in self._in_flight.items() if task.on_gpu]:
                self._ray.cancel(reference)
                self._returned.append(self._in_flight.pop(reference).clips)

    def _hand_out(self) -> Iterator[Record]:
        best = self._nodes.best()
        limit = _TASKS_PER_SLOT * max(1, sum(node.slots for node in best))
        while (self._returned or self._waiting) and len(self._in_flight) < limit:
            if self._returned:
                clips = self._returned.popleft()
            else:
                on_gpus = (_GPU_TASK * node.cores for node in self._idler_kind(best) if node.on_gpu)
                largest = min(on_gpus, default=_CPU_TASK)
                size = min(largest, math.ceil(len(self._waiting) / limit))
                clips = [_Attempts(self._waiting.popleft()) for _ in range(size)]
            candidates = self._idler_kind(self._nodes.best(clips[0].causes))
            if candidates or not self._nodes.alive:  # an empty cluster may grow
                self._submit(clips, candidates)
            else:
                self._raise_if_hopeless()
                yield from map(self._failure, clips)

    def _idler_kind(self, nodes: list[Node]) -> list[Node]:
        """Those with a GPU or those without, whichever have fewer tasks for each slot."""
        tasks = Counter(task.on_gpu for task in self._in_flight.values())
        kinds = [alike for on_gpu in (True, False) if (alike := [node for node in nodes if node.on_gpu == on_gpu])]
        return min(kinds, key=lambda alike: tasks[alike[0].on_gpu] / sum(node.slots for node in alike), default=[])

    def _submit(self, clips: list[_Attempts], candidates: list[Node]) -> None:
        from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

        task = _Task(clips, on_gpu=any(node.on_gpu for node in candidates), node=None)
        options: dict[str, Any] = {"num_gpus": int(task.on_gpu)}
        # Ray would also put a task without a GPU on the cores that a GPU needs for decoding.
        is_aside = not task.on_gpu and any(node.on_gpu for node in self._nodes.alive)
        if candidates and (is_aside or clips[0].causes or clips[0].lost or not self._nodes.all_sound()):
            load = Counter(other.node for other in self._in_flight.values())
            candidates = [min(candidates, key=lambda node: load[node.id] / node.slots)]
            task.node = candidates[0].id
            options["scheduling_strategy"] = NodeAffinitySchedulingStrategy(task.node, soft=False)
        jobs, settings = [clip.job for clip in clips], self._settings_for(task)
        cores = min((node.cores for node in candidates), default=1)
        reference = self._remote.options(num_cpus=cores, **options).remote(
            jobs, settings, self._timeout, self._marker, cores
        )
        self._in_flight[reference] = task

    def _settings_for(self, task: _Task) -> Settings:
        """Ray shows a task its own card alone. One that asked for none must leave the node's cards to others."""
        if not self._wants_gpu:
            return self._settings
        if not task.on_gpu and self._settings.device != "auto" and not self._warned_of_cpu:
            self._warned_of_cpu = True
            message = "the cluster has no GPU that can be used, so clips run on CPUs until one joins"
            warnings.warn(message, TrgmcWarning, stacklevel=1)
        return replace(self._settings, device="cuda" if task.on_gpu else "cpu")

    def _collect(self, reference: Any) -> Iterator[Record]:
        task = self._in_flight.pop(reference)
        try:
            report = self._ray.get(reference)
        except self._ray.exceptions.RayError as error:
            self._note_loss(task, error)
        else:
            yield from self._settle(task, report)

    def _note_loss(self, task: _Task, error: Exception) -> None:
        last_line = str(error).strip().rpartition("\n")[2]
        for clip in task.clips:
            clip.lost = True
            if task.node is not None:
                clip.causes[task.node] = f"{clip.job.shown}: lost by Ray: {type(error).__name__}: {last_line}"
        self._returned.append(task.clips)

    def _settle(self, task: _Task, report: Report) -> Iterator[Record]:
        for message in report.warnings:
            self._nodes.warn_once(report.node, message, message)
        if report.error is not None:
            self._nodes.bar(report.node, report.error)
        clips = {clip.job.input: clip for clip in task.clips}
        for record in report.records:
            self._any_record = True
            self._nodes.warn_of_barred()  # only now is it known that the call itself is sound
            self._rate_nodes(clips.pop(record["input"]), record, report.node)
            yield record
        again = []
        for path, cause in (report.unreachable | report.crashed).items():
            clip = clips.pop(path)
            clip.causes[report.node] = cause
            clip.crashes += path in report.crashed
            if clip.crashes < _MAX_CRASHES:
                again.append(clip)
            else:
                yield self._failure(clip)
        not_reached = list(clips.values())
        self._returned.extend(group for group in (again, not_reached) if group)

    def _rate_nodes(self, clip: _Attempts, record: Record, node: str) -> None:
        if record["status"] == "done":
            self._nodes.note_success(node)
            for other, cause in clip.causes.items():
                self._nodes.note_failure(other, cause)

    def _raise_if_hopeless(self) -> None:
        """Settings that every node refuses are a wrong call, and a disk that is full for all stops the run."""
        if self._nodes.best():
            return
        errors = self._nodes.barred
        message = self._describe({node: str(error) for node, error in errors.items()})
        if any(isinstance(error, DiskFullError) for error in errors.values()):
            raise DiskFullError(message)
        if not self._any_record and all(isinstance(error, InputError) for error in errors.values()):
            raise InputError(message)

    def _failure(self, clip: _Attempts) -> Record:
        barred = {node: f"{clip.job.shown}: {error}" for node, error in self._nodes.barred.items()}
        return new_record(clip.job, "failed", self._describe(clip.causes | barred))

    def _describe(self, causes: dict[str, str]) -> str:
        """Each distinct cause, with the first node that gave it."""
        nodes_by_cause: dict[str, list[str]] = {}
        for node, cause in causes.items():
            nodes_by_cause.setdefault(cause, []).append(node)
        parts = []
        for cause, nodes in list(nodes_by_cause.items())[:_CAUSES_SHOWN]:
            others = f" and {len(nodes) - 1} more" if len(nodes) > 1 else ""
            parts.append(f"{cause}, on {self._nodes.name(nodes[0])}{others}")
        return "; ".join(parts)
