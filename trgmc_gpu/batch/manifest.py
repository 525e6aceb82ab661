"""`manifest.jsonl`: a record of each clip, which shards may write at the same time."""

import json
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import TrgmcWarning
from ..runtime.files import write_text, writing
from .job import Record

_LEASE_SECONDS = 60.0  # that a run which was killed on another machine holds the others up; a live one renews its lease


class Manifest:
    def __init__(self, out: str) -> None:
        self.path = Path(out, "manifest.jsonl")

    def read(self, *, warn: bool = False) -> dict[str, Record]:
        """The latest record of each clip, by its input. A line that a kill tore is passed over."""
        latest, _, damaged = self._latest()
        if warn and damaged:
            cause = f"line {damaged[0]} is no record, so its clip may be missing; preprocess again to mend it"
            warnings.warn(f"{self.path}: {cause}", TrgmcWarning, stacklevel=1)
        return {clip: record for clip, (record, _) in latest.items()}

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
            latest, lines, _ = self._latest()
            if lines != len(latest):
                write_text(self.path, "".join(line + "\n" for _, line in latest.values()))

    def _latest(self) -> tuple[dict[str, tuple[Record, str]], int, list[int]]:
        """Each clip's record and its text; how many lines there are; and the numbers of those that are damaged."""
        latest, lines, damaged = {}, 0, []
        with suppress(FileNotFoundError), open(self.path, encoding="utf-8-sig", errors="replace") as file:
            for line in file:
                lines += 1
                try:
                    record = json.loads(line)
                    latest[record["input"]] = record, line.rstrip("\n")
                except (ValueError, KeyError, TypeError):
                    damaged += [lines] if line.strip() else []
        return latest, lines, damaged

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """Take turns through a marker file. `flock` does not reach other machines on every shared file system."""
        from filelock import SoftFileLease

        with writing(self.path):
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with SoftFileLease(self.path.with_name(".manifest.lease"), lease_duration=_LEASE_SECONDS):
                yield
