"""The process of one part of the check. It appends each result to a log, as a line of JSON."""

import json
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path

from ...runtime.threads import exact_arithmetic
from . import agreement, speed
from .bench import FAILED, Bench, Result, outcome


def run_part(part: str, bench: Bench) -> Iterator[Result]:
    for name, check in getattr(agreement if hasattr(agreement, f"check_{part}") else speed, f"check_{part}")(bench):
        try:
            with exact_arithmetic():
                result = check()
        except Exception:
            result = outcome(FAILED, traceback.format_exc())
        yield {"name": name} | result


if __name__ == "__main__":
    part, log, device, frames, folder, out = sys.argv[1:]
    with open(log, "a") as file:
        for result in run_part(part, Bench(device, int(frames), Path(folder), Path(out))):
            print(json.dumps(result), file=file, flush=True)
