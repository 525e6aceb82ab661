"""From arguments to work, and from its records to messages and an exit status."""

from __future__ import annotations

import argparse
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ..config import as_config
from ..datasets.finding import find_clips
from ..datasets.preprocessing import Plan, make_plan, parse_shard, run_plan
from ..errors import FileAccessError, InputError, TrgmcError, TrgmcWarning
from ..jobs.job import Job, Record, Settings, parse_outputs
from ..runtime.progress import progress_bar
from .arguments import build_parser

DONE, FAILED, WRONG_CALL, INTERRUPTED = 0, 1, 2, 130
_SINGLE_CLIP_OUTPUTS = "alignment,background,panorama"
_FAILURES_SHOWN = 20


def main(argv: Sequence[str] | None = None) -> int:
    parser = build_parser()
    argv = list(sys.argv[1:] if argv is None else argv)
    split = argv.index("--") if "--" in argv else len(argv)
    # Kinetics has names that begin with a dash; a file that exists is an input, not a flag.
    flags = [os.path.join(os.curdir, a) if a.startswith("-") and os.path.isfile(a) else a for a in argv[:split]]
    arguments = parser.parse_intermixed_args(flags)
    arguments.inputs += argv[split + 1 :]
    if bool(arguments.inputs) == arguments.demo:
        parser.error("give an INPUT or --demo" + (", not both" if arguments.demo else ""))
    with _as_a_command():
        try:
            return _run(arguments)
        except TrgmcError as error:
            _complain("error", error)
            return FAILED if isinstance(error, FileAccessError) else WRONG_CALL
        except KeyboardInterrupt:
            _complain("interrupted", "finished files are kept; run it again to go on")
            return INTERRUPTED


def _run(arguments: argparse.Namespace) -> int:
    config, shard = as_config(arguments.config), parse_shard(arguments.shard)
    write = None if arguments.write is None else parse_outputs(arguments.write)
    if arguments.workers < 1:
        raise InputError(f"--workers must be at least 1, not {arguments.workers}")
    if arguments.online and config.method == "paper":
        raise InputError("--online works with the default and fast presets, not with the paper's method")
    if arguments.demo:
        from ..evaluation.demo import draw_demo

        arguments.inputs = [draw_demo(arguments.out, progress=not arguments.quiet)]
        write = parse_outputs(("alignment", *(write or f"{_SINGLE_CLIP_OUTPUTS},stabilized,report".split(","))))

    clips: list[tuple[str, str]] = []
    single, unusable = len(arguments.inputs) == 1, 0
    for source in arguments.inputs:
        try:
            found = find_clips(source, arguments.out, arguments.root)
            clips, single = clips + found.clips, single and found.single
        except TrgmcError as error:
            _complain("error", error)
            unusable += 1
    if not clips:
        return FAILED if unusable else DONE
    if arguments.boxes is not None and not single:
        raise InputError("--boxes describes one clip, so give one video or one folder of images")
    write = (write or parse_outputs(_SINGLE_CLIP_OUTPUTS if single else "alignment")) + ("tracks",) * bool(
        arguments.boxes
    )
    ignore, boxes = (path and os.path.abspath(path) for path in (arguments.ignore, arguments.boxes))
    settings = Settings(config, write, arguments.device, ignore, boxes, arguments.online, arguments.overwrite)
    plan = make_plan(clips, arguments.out, settings, shard)
    if single and arguments.ray is None and arguments.shard is None:
        return _one_clip(plan, settings, arguments)
    return _many_clips(plan, settings, arguments, unusable)


def _one_clip(plan: Plan, settings: Settings, arguments: argparse.Namespace) -> int:
    records = plan.finished
    if plan.pending:
        from ..jobs.running import Runner
        from ..runtime.devices import resolve_device

        shown = not arguments.quiet
        runner = Runner(
            settings, resolve_device(settings.device), lambda label, total: progress_bar(label, total, shown)
        )
        records = list(runner.run(plan.pending))
    (record,) = records
    if _report_trouble(records):
        return FAILED
    job = Job(record["input"], record["output"], arguments.inputs[0])
    lines = [f"{job.shown}: {record['summary'][0]}", *record["summary"][1:]]
    if arguments.demo:
        from ..evaluation.demo import demo_score

        lines.append(demo_score(job.file("alignment")))
    names = ", ".join(os.path.basename(job.file(kind)) for kind in settings.write)
    folder = os.path.join(arguments.out, os.path.relpath(job.output, arguments.out), "")
    lines.append(
        f"Wrote {names} in {folder}" if plan.pending else f"Already done: {names} in {folder} (see --overwrite)"
    )
    if arguments.demo and "panorama" in settings.write:
        lines.append("Open panorama.mp4 first.")
    if not arguments.quiet:
        print("\n  ".join(lines))
    return DONE


def _many_clips(plan: Plan, settings: Settings, arguments: argparse.Namespace, unusable: int) -> int:
    """`unusable` inputs held no clip, and have been reported."""
    options = {name: getattr(arguments, name) for name in ("workers", "ray", "timeout")}
    records = run_plan(plan, arguments.out, settings, progress=not arguments.quiet, **options)
    failed = _report_trouble(records[len(plan.finished) :])
    if not arguments.quiet:
        done = [record for record in records if record["status"] == "done"]
        aligned = len(plan.pending) - failed
        clips = f"{aligned} clip{'s' * (aligned != 1)}"
        print(f"{clips} aligned, {len(plan.finished)} already done, {failed + unusable} failed.")
        cut, gaps = sum(record["segments"] > 1 for record in done), sum(record["measured"] < 1 for record in done)
        print(f"  With cuts: {cut}. With frames that could not be measured: {gaps}.")
        print(f"  Each has a line in {os.path.join(arguments.out, 'manifest.jsonl')}")
    return FAILED if failed or unusable else DONE


def _report_trouble(records: list[Record]) -> int:
    """Print warnings and causes of failure, and give the number of failures."""
    causes = [record["cause"] for record in records if record["status"] == "failed"]
    for kind, messages in (("warning", [text for record in records for text in record["warnings"]]), ("error", causes)):
        for message in messages[:_FAILURES_SHOWN]:
            _complain(kind, message)
        if len(messages) > _FAILURES_SHOWN:
            _complain(kind, f"and {len(messages) - _FAILURES_SHOWN} more, which the manifest lists")
    return len(causes)


def _complain(kind: str, message: object) -> None:
    text = "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in str(message))
    print(f"trgmc: {kind}: {text}", file=sys.stderr)


@contextmanager
def _as_a_command() -> Iterator[None]:
    """Warnings take one line, any file name can be printed, and a scheduler's SIGTERM cleans up as Ctrl-C does."""

    def show(message: Warning | str, *_: Any) -> None:
        _complain("warning", message)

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
