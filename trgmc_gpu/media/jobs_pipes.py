"""Telling inputs that can be read only once, without opening them."""

from __future__ import annotations

import os
import re
import stat

_DESCRIPTOR = re.compile(r"/dev/stdin|(/dev|/proc/self|/proc/thread-self)/fd/[0-9]+")
_MAX_LINKS = 40  # in a chain; Linux follows no more


def names_descriptor(path: str) -> bool:
    """Whether this absolute path means another file in each process, as `/dev/stdin` does."""
    return path.startswith(("/dev/", "/proc/")) and _DESCRIPTOR.fullmatch(path) is not None


def leads_to_descriptor(path: str) -> bool:
    """`names_descriptor`, through any links."""
    for _ in range(_MAX_LINKS):
        if names_descriptor(path):
            return True
        try:
            target = os.readlink(path)
        except OSError:  # not a link
            return False
        path = os.path.normpath(os.path.join(os.path.dirname(path), target))
    return False


def is_pipe_mode(mode: int) -> bool:
    """Whether a file with this `st_mode` gives its bytes only once."""
    return stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode) or stat.S_ISCHR(mode)


def is_pipe(path: str) -> bool:
    """Wider than `video.pipes.is_pipe`: a character device is not copied, but cannot be read twice either."""
    try:
        return is_pipe_mode(os.stat(path).st_mode)
    except OSError:  # opening it will give the cause
        return False
