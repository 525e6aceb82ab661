"""One command that checks a device: its answers beside the CPU's, its video engines, its speed and its profile.

Each part runs in a process of its own, since a CUDA error spoils all that follows it and a driver may crash.
"""

import json
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Sequence
from importlib.metadata import distributions
from pathlib import Path

from ... import __version__
from ...runtime.files import write_text, writing
from ...runtime.machine import describe_kernels, usable_cores
from .bench import FAILED, Bench, Result, outcome

_LIBRARIES = ("torch", "triton", "kornia", "av", "numpy")
_PART_SECONDS = 600  # ten times what one should take on a GPU, and enough for a slow CPU
_WORKER = f"{__name__}.part"


def check_device(device: str, parts: Sequence[str], frames: int, out: Path) -> bool:
    """Print each result, keep `out/check.json` up to date, and return whether none failed."""
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
    versions = {each.name: each.version for each in distributions() if each.name in _LIBRARIES}
    system = {"trgmc_gpu": __version__, "python": sys.version.split()[0], **versions, "kernels": describe_kernels()}
    results: list[Result] = []
    seconds, messages = {}, {}
    with tempfile.TemporaryDirectory() as folder:
        for part in parts:
            print(f"\n{part}", flush=True)
            began = time.monotonic()
            found, messages[part] = _run_apart(part, Bench(device, frames, Path(folder), out))
            for result in found:
                figures = ", ".join(f"{name} {value:.3g}" for name, value in result["figures"].items())
                said = "; ".join(filter(None, [figures, result["detail"].strip().rpartition("\n")[2]]))
                print(f"  {result['status']:9}{result['name']}: {said}", flush=True)
                results.append({"part": part} | result)
            seconds[part] = round(time.monotonic() - began, 1)
            passed = part == parts[-1] and all(result["status"] != FAILED for result in results)
            report = {"passed": passed, "device": device, "cores": usable_cores(), "system": system, "seconds": seconds}
            report |= {"results": results, "messages": messages}
            write_text(out / "check.json", json.dumps(report, indent=1) + "\n")
    tally = ", ".join(f"{count} {status}" for status, count in Counter(each["status"] for each in results).items())
    print(f"\n{tally} in {sum(seconds.values()):.0f} s. The details are in {out / 'check.json'}.")
    return passed


def _run_apart(part: str, bench: Bench) -> tuple[list[Result], str]:
    """Return what the part found before it ended, however it ended, and what it wrote to standard error."""
    log, said = bench.folder / f"{part}.jsonl", bench.folder / f"{part}.txt"
    log.write_text("")
    command = [sys.executable, "-m", _WORKER, part, str(log), *map(str, bench.arguments())]
    try:
        with said.open("wb") as errors:
            status = subprocess.run(command, stderr=errors, timeout=_PART_SECONDS).returncode
        fault = f"ended with status {status}; see its messages in check.json" if status else None
    except subprocess.TimeoutExpired:
        fault = f"did not end in {_PART_SECONDS} seconds"
    results = list(map(json.loads, log.read_text().splitlines()))
    if fault:
        results.append({"name": "its process"} | outcome(FAILED, fault))
    return results, said.read_text(errors="replace")
