"""From arguments to work, and from its records to an exit status."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Sequence
from dataclasses import fields
from typing import NamedTuple

from ..batch.datasets_finding import find_clips
from ..batch.job import Job, Settings, parse_outputs
from ..batch.outputs import Drawing
from ..batch.preprocessing import Plan, make_plan, parse_shard, run_here, run_plan, warn_of_unused_options
from ..config import as_config
from ..errors import FileAccessError, InputError, TrgmcError
from ..media.span import WHOLE, check_rate, parse_span
from ..runtime.compiled import advice_on_speed
from .arguments import parse_arguments
from .head_start import head_start
from .messages import complain, describe_clip, describe_dataset, describe_files, report_trouble
from .process import as_a_command

DONE, FAILED, WRONG_CALL, INTERRUPTED = 0, 1, 2, 130
_SINGLE_CLIP_OUTPUTS = "alignment,background,panorama"
_DEMO_OUTPUTS = f"{_SINGLE_CLIP_OUTPUTS},stabilized,report"


class _Inputs(NamedTuple):
    clips: list[tuple[str, str]]  # each one's path, and the name of its folder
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
    config = as_config(arguments.config)
    shard = parse_shard(arguments.shard)
    write = None if arguments.write is None else parse_outputs(arguments.write)
    span = parse_span(arguments.start, arguments.end)
    fps = None if arguments.fps is None else check_rate(arguments.fps)
    drawing = Drawing(**{option.name: getattr(arguments, option.name) for option in fields(Drawing)})
    if arguments.demo and span != WHOLE:
        raise InputError("--demo scores its whole clip, so it takes no --start or --end")
    if arguments.workers != "auto" and arguments.workers < 1:
        raise InputError(f"--workers must be at least 1, not {arguments.workers}")
    if arguments.online and config.method == "paper":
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
    if arguments.boxes:
        write += ("tracks",)
    if arguments.landmarks:
        from ..trackers.landmarks import read_landmarks

        read_landmarks(arguments.landmarks)  # so that a wrong file fails before the clip is aligned
        write += ("top_view", "trajectories") if arguments.boxes else ("top_view",)

    settings = Settings(
        config=config,
        write=write,
        device=arguments.device,
        ignore=arguments.ignore and os.path.abspath(arguments.ignore),
        boxes=arguments.boxes and os.path.abspath(arguments.boxes),
        online=arguments.online,
        overwrite=arguments.overwrite,
        span=span,
        fps=fps,
        drawing=drawing,
        channel=arguments.channel,
        hwaccel=arguments.hwaccel,
    )
    warn_of_unused_options(settings)
    advice = advice_on_speed()
    plan = make_plan(inputs.clips, arguments.out, settings, shard)
    if advice and plan.pending and not arguments.quiet:
        complain("note", advice)
    if inputs.single and arguments.ray is None and arguments.shard is None:
        return _one_clip(plan, settings, arguments)
    return _many_clips(plan, settings, arguments, inputs.unusable)


def _find_inputs(arguments: argparse.Namespace) -> _Inputs:
    """An input that holds no clip is reported, and does not stop the others."""
    clips: list[tuple[str, str]] = []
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
        lines.append(f"Open panorama{settings.drawing.encoding().suffix} first.")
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
    already_done = len(plan.finished)
    failed = report_trouble(records[already_done:])
    if not arguments.quiet:
        aligned = len(plan.pending) - failed
        lines = describe_dataset(
            records, arguments.out, aligned=aligned, already_done=already_done, failed=failed + unusable
        )
        print("\n  ".join(lines))
    return FAILED if failed or unusable else DONE
