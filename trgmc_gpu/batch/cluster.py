"""The same jobs on a Ray cluster whose nodes share the input and output paths."""

from __future__ import annotations

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..errors import InputError, TrgmcError
from ..runtime.files import remove, write_text
from .dispatch import Dispatcher
from .job import Job, Record, Settings


class MissingRayError(TrgmcError, ImportError):
    """The optional extra is not installed."""


def run_on_ray(jobs: list[Job], out: str, settings: Settings, address: str, timeout: float) -> Iterator[Record]:
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    try:
        import ray
    except ImportError:
        raise MissingRayError("Ray is not installed; add it with: pip install 'ray>=2.40'") from None
    ours = not ray.is_initialized()
    if ours:
        try:
            ray.init(address, log_to_driver=False, logging_level="error", **_local_options(address))
        except (ConnectionError, ValueError, RuntimeError) as error:
            raise InputError(f"no Ray cluster at {address!r}: {str(error).splitlines()[0]}") from None
    try:
        with _marker(out) as marker:
            dispatcher = Dispatcher(ray, settings, timeout, marker)
            yield from dispatcher.run([job._replace(shown=job.input) for job in jobs])
    finally:
        if ours:
            ray.shutdown()


def _local_options(address: str) -> dict[str, Any]:
    return {"include_dashboard": False} if address == "local" else {}


@contextmanager
def _marker(out: str) -> Iterator[str]:
    """A file that a node can see only if it shares the output folder."""
    path = Path(os.path.abspath(out), f".ray-{secrets.token_hex(8)}")
    try:
        write_text(path, "")
        yield str(path)
    finally:
        remove(path)
