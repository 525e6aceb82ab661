"""Clocks and peak memory. Run as a module, it aligns one file by one method and prints the peak."""

from __future__ import annotations

import platform
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

import torch

from .methods import available_methods

_Result = TypeVar("_Result")


class Timed(NamedTuple, Generic[_Result]):
    seconds: float
    result: _Result


def wait_for(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)


def side_by_side(
    runs: Mapping[str, Callable[[], _Result]], device: torch.device, repeats: int
) -> dict[str, Timed[_Result]]:
    """Each one's median seconds and its result. They take turns, so that a busy machine slows all alike."""
    seconds: dict[str, list[float]] = {name: [] for name in runs}
    results = {}
    for _ in range(repeats):
        for name, run in runs.items():
            wait_for(device)
            start = time.perf_counter()
            results[name] = run()
            wait_for(device)
            seconds[name].append(time.perf_counter() - start)
    return {name: Timed(statistics.median(seconds[name]), results[name]) for name in runs}


def peak_memory(method: str, path: Path, device: torch.device) -> tuple[float, float]:
    """Megabytes on the host and on the device, in a process of its own."""
    command = [sys.executable, "-m", __spec__.name, method, str(path), str(device)]
    host, on_device = subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()[-2:]
    return float(host), float(on_device)


def hardware(device: torch.device) -> str:
    processor = _from_system("/proc/cpuinfo", r"model name\s*: (.*)") or platform.processor() or platform.machine()
    card = f", {torch.cuda.get_device_name(device)}" if device.type == "cuda" else ""
    return f"{processor}, {torch.get_num_threads()} threads{card}; torch {torch.__version__}, device {device}"


def _from_system(path: str, pattern: str) -> str | None:
    with suppress(OSError):
        match = re.search(pattern, Path(path).read_text())
        return match and match[1]
    return None


if __name__ == "__main__":
    chosen = torch.device(sys.argv[3])
    available_methods(chosen)[sys.argv[1]](Path(sys.argv[2]))
    # `ru_maxrss` would not do: a process inherits it from its parent.
    kilobytes = float(_from_system("/proc/self/status", r"VmHWM:\s*(\d+)") or "nan")
    print(kilobytes / 1024, torch.cuda.max_memory_allocated(chosen) / 2**20 if chosen.type == "cuda" else 0)
