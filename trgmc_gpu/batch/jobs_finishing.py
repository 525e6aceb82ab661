"""From an aligned clip to its output files and its record."""

from __future__ import annotations

import os
import re
import time
import warnings
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path

import torch

from ..alignment import Alignment
from ..errors import TrgmcWarning
from ..media.clip import Clip
from ..media.codecs import Encoding
from ..media.span import WHOLE
from ..render.summary import summarise
from ..runtime.arithmetic import exact_arithmetic
from ..runtime.files import PARTIAL, remove
from ..runtime.progress import OpenProgress
from ..runtime.threads import thread_pool
from .folders import Drawn, write_stamp
from .job import Job, Record, Settings, new_record
from .jobs_ignoring import IgnoredRegions
from .jobs_integrity import stored_bytes
from .writers import Outputs


@dataclass
class OpenJob:
    """A job whose clip has opened and whose folder is claimed."""

    job: Job
    clip: Clip
    part: Clip  # the frames of it to align
    fingerprint: str  # of the input, from before it was read
    up_to_date: Drawn  # by an earlier run
    alignment: Alignment | None  # None until it is loaded or computed
    encoding: Encoding
    seconds: float = 0.0  # its share of the time that its batch took to align


def finish(
    opened: OpenJob, settings: Settings, device: torch.device, ignored: IgnoredRegions, progress: OpenProgress
) -> Record:
    """Write the outputs that are lacking. Each is stamped as it is done, so that an interrupted run can resume."""
    began = time.perf_counter()
    job, alignment = opened.job, opened.alignment
    assert alignment is not None
    if ignored.tracks is not None and settings.span.end == WHOLE.end:
        ignored.tracks.check_length(int(alignment.frames[-1]) + 1)

    done = dict(opened.up_to_date)
    stamp = partial(write_stamp, job, opened.fingerprint, settings)
    stamp(done, None)
    for leftover in Path(job.output).glob(f"{PARTIAL}*"):
        remove(leftover)

    outputs = Outputs(opened.clip, alignment, device, ignored, settings.drawing, opened.encoding)
    lacking = [kind for kind in settings.write if kind not in opened.up_to_date]
    for kinds in outputs.passes(lacking):
        with progress(", ".join(kinds), len(alignment)) as advance, exact_arithmetic(), thread_pool(device):
            written = outputs.write({kind: Path(settings.file(job, kind)) for kind in kinds}, advance)
        done |= {
            kind: replace(each, size=stored_bytes(job.files(kind, each.options))) for kind, each in written.items()
        }
        stamp(done, None)
    _warn_of_stale_files(job, done)

    summary = summarise(alignment)
    poor = {kind: each.remarks for kind, each in done.items() if each.remarks}
    # Outputs on different canvases have backgrounds of their own, which differ only in the figures.
    flaws = {re.sub(r"[0-9]", "", line): line for line in chain(*poor.values())}
    record = new_record(job, "done") | {
        "frames": len(alignment),
        "segments": len(alignment.segments.unique()),
        "measured": round(float(alignment.measured.double().mean()), 4),
        "seconds": round(opened.seconds + time.perf_counter() - began, 3),
        "summary": [
            summary.headline,
            *summary.remarks,
            *dict.fromkeys(note for each in done.values() for note in each.notes),
            *flaws.values(),
            *outputs.ground_summary(),
        ],
        "shots": len(alignment.shots.unique()),
        "poor_pictures": list(poor),
    }
    stamp(done, record)
    return record


def _warn_of_stale_files(job: Job, done: Drawn) -> None:
    current = [job.file(kind, written.options) for kind, written in done.items()]
    others = [path for path in job.possible_files() if path not in current]
    stale = [os.path.basename(path) for path in others if os.path.exists(path)]
    if stale:
        cause = "left from other settings or an older input; name them in --write to redo them"
        warnings.warn(f"{job.shown}: {', '.join(stale)}: {cause}", TrgmcWarning, stacklevel=1)
