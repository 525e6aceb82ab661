"""A clip's output folder: whose it is, and what in it is up to date."""

from __future__ import annotations

import hashlib
import json
import os
from typing import Any

from ..files import write_text
from .jobs import OUTPUT_FILES, Job, Record, Settings

STAMP = ".trgmc.json"
Stamp = dict[str, Any]


def fingerprint(path: str) -> str:
    """Changes when the clip does: the sizes and times of its files."""
    try:
        if not os.path.isdir(path):
            status = os.stat(path)
            return f"{status.st_size}:{status.st_mtime_ns}"
        with os.scandir(path) as entries:
            files = sorted((e.name, fingerprint(e.path)) for e in entries if e.is_file() or e.name == "img1")
        return hashlib.sha256(json.dumps(files).encode()).hexdigest()[:16]
    except OSError:
        return "missing"


def read_stamp(folder: str) -> Stamp | None:
    try:
        with open(folder + os.sep + STAMP, "rb", buffering=0) as file:
            stamp = json.loads(file.read())
        return stamp if isinstance(stamp["input"], str) and isinstance(stamp["outputs"], list) else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def write_stamp(job: Job, content: str, settings: Settings, outputs: list[str], record: Record | None) -> None:
    """`content` is the input's fingerprint from before it was read."""
    stamp = {"input": job.input, "content": content, "settings": settings.digest, "outputs": outputs, "record": record}
    write_text(os.path.join(job.output, STAMP), json.dumps(stamp))


def claim(job: Job, taken: set[str]) -> tuple[Job, Stamp | None]:
    """The job with a folder that is its own, and that folder's stamp. `taken` holds the folders given out so far."""
    stamp = read_stamp(job.output)
    if job.output.casefold() in taken or not (_owns(job, stamp) if stamp else _is_vacant(job)):
        suffix = hashlib.sha256(os.fsencode(job.input)).hexdigest()[:8]
        return claim(job._replace(output=f"{job.output}-{suffix}"), taken)
    taken.add(job.output.casefold())
    return job, stamp


def current_outputs(job: Job, stamp: Stamp | None, settings: Settings) -> list[str]:
    """The outputs that need not be made again."""
    if stamp is None or settings.overwrite:
        return []
    if (stamp.get("settings"), stamp.get("content")) != (settings.digest, fingerprint(job.input)):
        return []
    return [kind for kind in stamp["outputs"] if kind in OUTPUT_FILES and os.path.exists(job.file(kind))]


def _owns(job: Job, stamp: Stamp) -> bool:
    owner = stamp["input"]
    if owner == job.input:
        return True
    if os.path.exists(owner):
        return os.path.realpath(owner) == os.path.realpath(job.input)
    return stamp.get("content") == fingerprint(job.input)  # the dataset has moved


def _is_vacant(job: Job) -> bool:
    """Without a stamp, a folder is ours only if nothing in it would be overwritten."""
    if not os.path.lexists(job.output):
        return True
    holds_ours = any(os.path.lexists(job.file(kind)) for kind in OUTPUT_FILES)
    return os.path.isdir(job.output) and job.output != job.input and not holds_ours
