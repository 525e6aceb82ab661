"""What the command prints."""

from __future__ import annotations

import os
import sys

from ..batch.job import Job, Record, Settings

_FAILURES_SHOWN = 20  # lines of each kind; the manifest has the rest


def describe_clip(job: Job, record: Record) -> list[str]:
    headline, *remarks = record["summary"]
    unsaid = [remark for remark in remarks if not any(remark in warning for warning in record["warnings"])]
    return [f"{job.shown}: {headline}", *unsaid]


def describe_files(job: Job, settings: Settings, out: str, *, already_done: bool) -> str:
    files = (job.files(kind, settings.drawing.options_of(kind)) for kind in settings.write)
    names = ", ".join(path.name for paths in files for path in paths)
    folder = os.path.join(out, os.path.relpath(job.output, out), "")
    return f"Already done: {names} in {folder} (see --overwrite)" if already_done else f"Wrote {names} in {folder}"


def describe_dataset(records: list[Record], out: str, *, aligned: int, already_done: int, failed: int) -> list[str]:
    done = [record for record in records if record["status"] == "done"]
    with_cuts = sum(record["shots"] > 1 for record in done)
    with_restarts = sum(record["segments"] > record["shots"] for record in done)
    with_gaps = sum(record["measured"] < 1 for record in done)
    with_flaws = sum(bool(record["poor_pictures"]) for record in done)
    clips = "clip" if aligned == 1 else "clips"
    return [
        f"{aligned} {clips} aligned, {already_done} already done, {failed} failed.",
        f"With cuts: {with_cuts}. With a new segment inside a shot: {with_restarts}.",
        f"With frames that could not be measured: {with_gaps}."
        + f" With a poor picture: {with_flaws}." * bool(with_flaws),
        f"Each has a line in {os.path.join(out, 'manifest.jsonl')}",
    ]


def report_trouble(records: list[Record]) -> int:
    """Print warnings and causes of failure, and give the number of failures."""
    causes = [record["cause"] for record in records if record["status"] == "failed"]
    warnings = [text for record in records for text in record["warnings"]]
    for kind, messages in (("warning", warnings), ("error", causes)):
        for message in messages[:_FAILURES_SHOWN]:
            complain(kind, message)
        if len(messages) > _FAILURES_SHOWN:
            complain(kind, f"and {len(messages) - _FAILURES_SHOWN} more, which the manifest lists")
    return len(causes)


def complain(kind: str, message: object) -> None:
    text = "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in str(message))
    print(f"trgmc: {kind}: {text}", file=sys.stderr)
