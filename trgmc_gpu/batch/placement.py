"""A cluster's nodes: which are fit for work, and which should get the next task."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Container, Iterable
from dataclasses import dataclass
from typing import Any

from ..errors import TrgmcError, TrgmcWarning

_MAX_FAILURES = 3  # clips in a row that a node failed and another did; one or two may be bad luck


@dataclass(frozen=True)
class Node:
    id: str
    slots: int  # tasks that it can run at once
    on_gpu: bool
    cores: int  # for each task


class Nodes:
    """A node that can do no job is barred. One that fails jobs which others can do is the last resort."""

    def __init__(self, wants_gpu: bool, *, shuns_cpu: bool = False) -> None:
        """With `shuns_cpu`, nodes without a GPU get work only while there is no other."""
        self.alive: list[Node] = []
        self.barred: dict[str, TrgmcError] = {}
        self._wants_gpu, self._shuns_cpu = wants_gpu, shuns_cpu
        self._names: dict[str, str] = {}
        self._failures_in_a_row = Counter[str]()
        self._warned: set[tuple[str, str]] = set()

    def update(self, listed: Iterable[dict[str, Any]]) -> None:
        """Take in `ray.nodes()`, since nodes join and leave during a run."""
        self.alive = []
        for entry in listed:
            identity = entry["NodeID"]
            self._names[identity] = f"node {entry['NodeManagerHostname']} ({identity[:8]})"
            resources = entry["Resources"] if entry["Alive"] else {}
            cpus = int(resources.get("CPU", 0))
            gpus = int(resources.get("GPU", 0)) if self._wants_gpu else 0
            if cpus:
                slots = min(cpus, gpus or cpus)
                self.alive.append(Node(identity, slots, on_gpu=gpus > 0, cores=cpus // slots))

    def name(self, node: str) -> str:
        return self._names.get(node, f"node {node[:8]}")

    def best(self, tried: Container[str] = ()) -> list[Node]:
        """The nodes for a job that has failed on those `tried`. Sound ones come first."""
        usable = [node for node in self.alive if node.id not in self.barred and node.id not in tried]
        sound = [node for node in usable if self._failures_in_a_row[node.id] < _MAX_FAILURES] or usable
        return [node for node in sound if node.on_gpu or not self._shuns_cpu] or sound

    def all_sound(self) -> bool:
        return not any(
            node.id in self.barred or self._failures_in_a_row[node.id] >= _MAX_FAILURES for node in self.alive
        )

    def bar(self, node: str, error: TrgmcError) -> None:
        self.barred.setdefault(node, error)

    def note_failure(self, node: str, cause: str) -> None:
        """Note that another node did a clip which failed on this one."""
        self._failures_in_a_row[node] += 1
        self.warn_once(node, "failure", f"failed a clip that another node did: {cause}")

    def note_success(self, node: str) -> None:
        """Note that this node did a clip."""
        self._failures_in_a_row[node] = 0

    def warn_of_barred(self) -> None:
        for node, error in self.barred.items():
            self.warn_once(node, "barred", f"gets no more work: {error}")

    def warn_once(self, node: str, topic: str, message: str) -> None:
        if (node, topic) not in self._warned:
            self._warned.add((node, topic))
            warnings.warn(f"{self.name(node)}: {message}", TrgmcWarning, stacklevel=1)
