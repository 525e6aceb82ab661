"""From an aligned clip to its output files and its record."""

from __future__ import annotations

import os
import time
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch

from ..alignment import Alignment
from ..errors import TrgmcWarning
from ..runtime.arithmetic import exact_arithmetic
from ..runtime.files import PARTIAL, remove
from ..runtime.lanes import lanes
from ..runtime.progress import OpenProgress
from ..summary import summarise
from ..video.clip import Clip
from .folders import write_stamp
from .ignoring import IgnoredRegions
from .job import OUTPUT_FILES, Job, Record, Settings, new_record
from .outputs import Outputs


@dataclass
class OpenJob:
    """A job whose clip has opened and whose folder is claimed."""

    job: Job
    clip: Clip
    fingerprint: str  # of the input, from before it was read
    up_to_date: list[str]  # kinds of output that an earlier run has made
    alignment: Alignment | None  # None until it is loaded or computed
    seconds: float = 0.0  # its share of the time that its batch took to align


def finish(
    opened: OpenJob, settings: Settings, device: torch.device, ignored: IgnoredRegions, progress: OpenProgress
) -> Record:
    """Write the outputs that are lacking. Each is stamped as it is done, so that an interrupted run can resume."""
    began = time.perf_counter()
    job, alignment = opened.job, opened.alignment
    assert alignment is not None
    if ignored.tracks is not None:
        ignored.tracks.check_length(len(alignment))

    done = list(opened.up_to_date)
    stamp = partial(write_stamp, job, opened.fingerprint, settings)
    stamp(done, None)
    for leftover in Path(job.output).glob(f"{PARTIAL}*"):
        remove(leftover)

    outputs = Outputs(opened.clip, alignment, device, ignored)
    lacking = [kind for kind in settings.write if kind not in opened.up_to_date]
    for kind in lacking:
        write = getattr(outputs, f"write_{kind}")
        with progress(kind, len(alignment)) as advance, exact_arithmetic(), lanes(device):
            write(Path(job.file(kind)), advance)
        done.append(kind)
        stamp(done, None)
    _warn_of_stale_files(job, done)

    summary = summarise(alignment)
    record = new_record(job, "done") | {
        "frames": len(alignment),
        "segments": len(alignment.segments.unique()),
        "measured": round(float(alignment.measured.double().mean()), 4),
        "seconds": round(opened.seconds + time.perf_counter() - began, 3),
        "summary": [summary.headline, *summary.remarks],
        "shots": len(alignment.shots.unique()),
    }
    stamp(done, record)
    return record


def _warn_of_stale_files(job: Job, done: list[str]) -> None:
    others = [job.file(kind) for kind in OUTPUT_FILES if kind not in done]
    stale = [os.path.basename(path) for path in others if os.path.exists(path)]
    if stale:
        cause = "left from other settings or an older input; name them in --write to redo them"
        warnings.warn(f"{job.shown}: {', '.join(stale)}: {cause}", TrgmcWarning, stacklevel=1)
