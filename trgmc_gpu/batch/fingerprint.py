"""Telling whether a file or a folder has changed."""

from __future__ import annotations

import hashlib
import json
import os
import stat

from ..media.sources import is_pipe_mode, names_descriptor

PIPE, MISSING = "pipe", "missing"  # fingerprints that say nothing of the content


def fingerprint(path: str) -> str:
    """Changes when the clip does: the sizes and times of its files."""
    if names_descriptor(path):
        return PIPE
    try:
        status = os.stat(path)
        if is_pipe_mode(status.st_mode):
            return PIPE
        if not stat.S_ISDIR(status.st_mode):
            return f"{status.st_size}:{status.st_mtime_ns}"
        with os.scandir(path) as entries:
            files = sorted((e.name, fingerprint(e.path)) for e in entries if e.is_file() or e.name == "img1")
        return hashlib.sha256(json.dumps(files).encode()).hexdigest()[:16]
    except OSError:
        return MISSING
