"""`manifest.jsonl`: a record of each clip, which shards may write at the same time."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..jobs.job import Record
from ..runtime.files import write_text, writing
from .locks import Lock


class Manifest:
    def __init__(self, out: str) -> None:
        self.path = Path(out, "manifest.jsonl")
        self._lock = Lock(Path(out, ".manifest.lock"))

    def read(self) -> dict[str, Record]:
        """The latest record of each clip, by its input. A line that a kill tore is passed over."""
        return {clip: record for clip, (record, _) in self._latest()[0].items()}

    def append(self, records: Iterable[Record]) -> None:
        text = "".join(json.dumps(record) + "\n" for record in records).encode()
        with self._locked(), open(self.path, "a+b") as file:
            if file.tell():
                file.seek(-1, os.SEEK_END)
                text = text if file.read(1) == b"\n" else b"\n" + text
            file.write(text)

    def compact(self) -> None:
        """Leave one line per clip."""
        with self._locked():
            latest, lines = self._latest()
            if lines != len(latest):
                write_text(self.path, "".join(line + "\n" for _, line in latest.values()))

    def _latest(self) -> tuple[dict[str, tuple[Record, str]], int]:
        latest, lines = {}, 0
        with suppress(FileNotFoundError), open(self.path, encoding="utf-8-sig", errors="replace") as file:
            for line in file:
                lines += 1
                with suppress(ValueError, KeyError, TypeError):
                    record = json.loads(line)
                    latest[record["input"]] = record, line.rstrip("\n")
        return latest, lines

    @contextmanager
    def _locked(self) -> Iterator[None]:
        with writing(self.path):
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self._lock.held():
                yield
