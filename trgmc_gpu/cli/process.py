"""What the command changes in its process while it runs."""

from __future__ import annotations

import io
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..errors import TrgmcWarning
from .messages import complain


@contextmanager
def as_a_command() -> Iterator[None]:
    """Warnings take one line, any file name can be printed, and a scheduler's SIGTERM cleans up as Ctrl-C does."""

    def show(message: Warning | str, *_: Any) -> None:
        complain("warning", message)

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    in_main = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler) if in_main else None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", TrgmcWarning)
            warnings.showwarning = show  # type: ignore[assignment]
            yield
    finally:
        if previous is not None:
            signal.signal(signal.SIGTERM, previous)
