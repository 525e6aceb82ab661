"""Telling whether an input is still the one that was aligned, also after it has been copied."""

import hashlib
import json
import os
import stat
from pathlib import Path

from ..errors import TrgmcError
from ..media.names import is_descriptor, is_mot_sequence, is_pipe, sequence_info

PIPE, MISSING = "pipe", "missing"  # fingerprints that say nothing of the content
_BLOCK = 4096  # bytes
_BLOCKS = 16  # spread over a video. Cutting or encoding it again changes nearly all of them
_BLOCKS_OF_IMAGE = 3  # a folder has many


def content_of(path: str) -> str:
    """Return what a stamp stores of its input: the sizes and times, and after `#`, a digest of samples."""
    times = _times(path)
    return times if times in (PIPE, MISSING) else f"{times}#{_digest(path)}"


def is_unchanged(path: str, content: object) -> bool:
    """Compare an input with a stored `content`. Those of formats 1 to 3 have only the sizes and times."""
    times, _, digest = str(content).partition("#")
    if times in (PIPE, MISSING) or (now := _times(path)) in (PIPE, MISSING):
        return False
    if not digest:
        return now.partition("+")[0] == times
    return (os.path.isdir(path) and now == times) or _digest(path) == digest != MISSING


def may_be(path: str, content: object) -> bool:
    """Tell whether `path` exists, with the size in `content` if that gives one. It reads nothing."""
    size, is_file, _ = str(content).partition(":")
    try:
        return os.stat(path).st_size == int(size) if is_file else os.path.exists(path)
    except (OSError, ValueError):
        return False


def fingerprint(path: str) -> str:
    """Return a text that changes when the file or the folder does, from its sizes and times."""
    if is_descriptor(path) or is_pipe(path):
        return PIPE
    try:
        status = os.stat(path)
        if not stat.S_ISDIR(status.st_mode):
            return f"{status.st_size}:{status.st_mtime_ns}"
        with os.scandir(path) as entries:
            files = sorted((e.name, fingerprint(e.path)) for e in entries if e.is_file() or e.name == "img1")
        return hashlib.sha256(json.dumps(files).encode()).hexdigest()[:16]
    except OSError:
        return MISSING


def _times(path: str) -> str:
    return "+".join(map(fingerprint, _parts(path)))


def _parts(path: str) -> list[str]:
    """Return the input, and the folder that a MOTChallenge sequence keeps its frames in."""
    try:
        return [path, str(sequence_info(Path(path))[0])] if is_mot_sequence(Path(path)) else [path]
    except TrgmcError:  # opening the clip gives the cause
        return [path]


def _digest(path: str) -> str:
    try:
        if not os.path.isdir(path):
            return _sampled(path, _BLOCKS)
        files = [file for part in _parts(path) for file in sorted(Path(part).glob("[!.]*")) if file.is_file()]
        samples = [(file.name, _sampled(str(file), _BLOCKS_OF_IMAGE)) for file in files]
        return hashlib.sha256(json.dumps(samples).encode()).hexdigest()[:16]
    except OSError:
        return MISSING


def _sampled(path: str, blocks: int) -> str:
    with open(path, "rb", buffering=0) as file:
        size = file.seek(0, os.SEEK_END)
        digest = hashlib.sha256(str(size).encode())
        for start in sorted({max(0, size - _BLOCK) * number // (blocks - 1) for number in range(blocks)}):
            file.seek(start)
            digest.update(file.read(_BLOCK))
    return digest.hexdigest()[:16]
