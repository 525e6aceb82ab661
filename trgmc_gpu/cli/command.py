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
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

from ..batch.finding import Listed, find_clips
from ..batch.job import OUTPUTS, Job, Record, Settings, parse_outputs
from ..batch.preprocessing import Plan, make_plan, parse_shard, run_here, run_plan, warn_of_unused_options
from ..errors import FileAccessError, InputError, TrgmcError, TrgmcWarning
from ..media.names import is_shard, stack_format
from ..media.options import WHOLE
from ..media.sizing import working_sizes
from ..runtime.machine import advice_on_speed, importing_torch, usable_cores
from .arguments import parse_arguments

if TYPE_CHECKING:
    from ..media.clip import Clip

DONE, FAILED, WRONG_CALL, INTERRUPTED = 0, 1, 2, 130
_SINGLE_CLIP_OUTPUTS = "alignment,background,panorama"
_DEMO_OUTPUTS = f"{_SINGLE_CLIP_OUTPUTS},stabilized,report"

_FAILURES_SHOWN = 20  # lines of each kind; the manifest has the rest

_PIXELS_AHEAD = 64 << 20  # less than a window, so that these frames have gone before the memory peaks


class _Inputs(NamedTuple):
    clips: list[Listed]
    single: bool  # one input, which is itself a clip
    unusable: int  # how many inputs held no clip


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `trgmc` command, and give its exit status."""
    arguments = parse_arguments(sys.argv[1:] if argv is None else argv)
    with as_a_command():
        try:
            return _run(arguments)
        except TrgmcError as error:
            complain("error", error)
            return FAILED if isinstance(error, FileAccessError) else WRONG_CALL
        except KeyboardInterrupt:
            complain("interrupted", "finished files are kept; run it again to go on")
            return INTERRUPTED


def _run(arguments: argparse.Namespace) -> int:
    settings, shard = Settings.from_arguments(vars(arguments)), parse_shard(arguments.shard)
    write = None if arguments.write is None else parse_outputs(arguments.write)
    if arguments.demo and settings.span != WHOLE:
        raise InputError("--demo scores its whole clip, so it takes no --start or --end")
    if arguments.workers != "auto" and arguments.workers < 1:
        raise InputError(f"--workers must be at least 1, not {arguments.workers}")
    if arguments.online and settings.config.method == "paper":
        raise InputError("--online works with the default and fast presets, not with the paper's method")
    if arguments.demo:
        from ..evaluation.demo import draw_demo

        arguments.inputs = [draw_demo(arguments.out, progress=not arguments.quiet)]
        write = write or parse_outputs(_DEMO_OUTPUTS)
        write = parse_outputs(("alignment", *write))  # the score is taken from it

    inputs = _find_inputs(arguments)
    if not inputs.clips:
        return FAILED if inputs.unusable else DONE
    for flag in ("boxes", "landmarks"):
        if getattr(arguments, flag) is not None and not inputs.single:
            raise InputError(f"--{flag} describes one clip, so give one video or one folder of images")
    write = write or parse_outputs(_SINGLE_CLIP_OUTPUTS if inputs.single else "alignment")
    given = {"boxes": arguments.boxes, "ground": _has_ground(arguments, inputs.clips)}
    write += tuple(kind for kind, each in OUTPUTS.items() if each.implied_by and all(map(given.get, each.implied_by)))
    settings = replace(settings, write=write)
    warn_of_unused_options(settings)
    advice = advice_on_speed()
    plan = make_plan(inputs.clips, arguments.out, settings, shard)
    if advice and plan.pending and not arguments.quiet:
        complain("note", advice)
    if inputs.single and arguments.ray is None and arguments.shard is None:
        return _one_clip(plan, settings, arguments)
    return _many_clips(plan, settings, arguments, inputs.unusable)


def _has_ground(arguments: argparse.Namespace, clips: list[Listed]) -> bool:
    """The files are read now, so that a wrong one fails before the clip is aligned."""
    if arguments.landmarks:
        from ..trackers.sites import read_landmarks

        return bool(read_landmarks(arguments.landmarks))
    if arguments.reference:
        from ..media.reference import read_georeference

        return read_georeference(arguments.reference) is not None and not any(is_shard(clip.path) for clip in clips)
    return False


def _find_inputs(arguments: argparse.Namespace) -> _Inputs:
    """An input that holds no clip is reported, and does not stop the others."""
    clips: list[Listed] = []
    single = len(arguments.inputs) == 1
    unusable = 0
    for source in arguments.inputs:
        try:
            found = find_clips(source, arguments.out, arguments.root)
        except TrgmcError as error:
            complain("error", error)
            unusable += 1
        else:
            clips += found.clips
            single = single and found.single
    return _Inputs(clips, single, unusable)


def _one_clip(plan: Plan, settings: Settings, arguments: argparse.Namespace) -> int:
    if plan.finished:
        record = plan.finished[0]
        record["warnings"] = []  # they were given when it was done
    else:
        with head_start(plan.pending[0], settings) as clip:
            record = run_here(plan.pending[0], settings, opened=clip, progress=not arguments.quiet)
    if report_trouble([record]):
        return FAILED
    job = Job(record["input"], record["output"], shown=arguments.inputs[0])
    lines = describe_clip(job, record)
    if arguments.demo:
        from ..evaluation.demo import demo_score

        lines.append(demo_score(job.file("alignment")))
    lines.append(describe_files(job, settings, arguments.out, already_done=not plan.pending))
    if arguments.demo and "panorama" in settings.write:
        lines.append(f"Open panorama{settings.options.encoding().suffix} first.")
    if not arguments.quiet:
        print("\n  ".join(lines))
    return DONE


def _many_clips(plan: Plan, settings: Settings, arguments: argparse.Namespace, unusable: int) -> int:
    """`unusable` inputs held no clip, and have been reported."""
    records = run_plan(
        plan,
        arguments.out,
        settings,
        workers=arguments.workers,
        ray=arguments.ray,
        timeout=arguments.timeout,
        progress=not arguments.quiet,
    )
    earlier, new = records[: len(plan.finished)], records[len(plan.finished) :]
    still_bad = [record for record in earlier if record["status"] == "failed"]  # in finished shards
    failed = report_trouble(still_bad + new)
    if not arguments.quiet:
        aligned, already_done = (sum(record["status"] == "done" for record in part) for part in (new, earlier))
        failed += unusable
        lines = describe_dataset(records, arguments.out, aligned=aligned, already_done=already_done, failed=failed)
        print("\n  ".join(lines))
    return FAILED if failed or unusable else DONE


def describe_clip(job: Job, record: Record) -> list[str]:
    headline, *remarks = record["summary"]
    unsaid = [remark for remark in remarks if not any(remark in warning for warning in record["warnings"])]
    return [f"{job.shown}: {headline}", *unsaid]


def describe_files(job: Job, settings: Settings, out: str, *, already_done: bool) -> str:
    files = (job.files(kind, settings.options_of(kind)) for kind in settings.write)
    names = ", ".join(path.name for paths in files for path in paths if path.exists())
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


@contextmanager
def head_start(job: Job, settings: Settings) -> Iterator[Clip | None]:
    """Gives the job's clip if it is being decoded."""
    if "torch" in sys.modules:  # the command runs inside some other program
        yield None
        return
    with ExitStack() as readers:
        with importing_torch():
            clip = None
            with suppress(TrgmcError):  # the job opens the file again, and reports the cause
                clip = _decoding(job, settings, readers)
            import_module("..batch.running", __package__)
        yield clip


def _decoding(job: Job, settings: Settings, readers: ExitStack) -> Clip | None:
    from ..media.sources import open_clip
    from ..media.video import VideoFile
    from ..runtime.queues import read_ahead

    threads = _threads()
    is_aligned = not settings.overwrite and os.path.exists(job.file("alignment"))
    if threads == 1 or is_aligned or settings.span != WHOLE or not os.path.isfile(job.shown):
        return None
    if settings.hwaccel or stack_format(job.shown):
        return None
    clip = open_clip(job.shown, fps=settings.fps, channel=settings.channel)
    if not isinstance(clip, VideoFile):
        return None
    size, _ = working_sizes(clip.size, settings.config.work_size)
    depth = _PIXELS_AHEAD // (size[0] * size[1])
    clip.start_decoding(size, threads, lambda frames: readers.enter_context(read_ahead(frames, depth)))
    return clip


def _threads() -> int:
    """As many as torch will use."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, int(asked)) if asked.isdecimal() else usable_cores()
