"""The parts of the check that time a device beside the same machine's CPU on all its cores, and profile it."""

import cProfile
import io
import pstats
import shutil
import subprocess
import sys
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch
from torch.autograd import DeviceType
from torch.utils.data import DataLoader

from ... import render
from ...batch.job import Job, Settings
from ...batch.preprocessing import preprocess
from ...batch.running import Runner
from ...config import Config
from ...estimation.clips import align
from ...media.clip import PixelFormat
from ...media.hardware import DeviceFile
from ...media.video import VideoFile
from ...runtime.files import write_text
from ...runtime.machine import usable_cores
from ...runtime.progress import progress_bar
from ...transform import Compensate
from ..methods import side_by_side, stage_times, wait_for
from ..scenes import SportsScene
from .bench import CPU, FAILED, MEASURED, SKIPPED, Bench, Checks, Result, outcome

_REPEATS = 3  # after one run that compiles, plans and fills caches
_BATCH = 32  # clips for the transform, unless `--frames` is small
_CLIPS_PER_CORE_AND_FRAME, _MAX_CLIPS = 1 / 3, 1000  # about half a minute of the CPU, which hides its start-up
_FULL_HD = (1920, 1080)
_PROFILE_ROWS = 30


def check_video(bench: Bench) -> Checks:
    """Time the use on one video: the whole command, and then its parts."""
    path = bench.clip(bench.scene)
    alignment = align(path, device=CPU)

    def command(device: torch.device) -> None:
        flags = "--quiet", "--overwrite", "--device", str(device), "-o", str(bench.folder / "command")
        subprocess.run([sys.executable, "-m", "trgmc_gpu", *flags, str(path)], check=True)

    def over_decoding() -> Result:
        if bench.device.type != "cuda":
            return outcome(SKIPPED, "it needs a CUDA device")
        large = bench.clip(SportsScene("pan", bench.frames, _FULL_HD))
        clip = DeviceFile.checked(VideoFile(large), bench.device)
        runs = {
            "aligning": partial(align, clip, device=bench.device),
            "decoding": lambda: _drain(clip.read(form=PixelFormat.YUV)),
        }
        aligning, decoding = _seconds(runs, bench.device, _REPEATS).values()
        return outcome(MEASURED, seconds=aligning, decoding_seconds=decoding, over_decoding=aligning / decoding)

    yield "the README's command", partial(_beside_cpu, bench, command, 1)
    yield "align", partial(_beside_cpu, bench, lambda device: align(path, device=device))
    yield "masks", partial(_beside_cpu, bench, lambda on: _drain(render.foreground(path, alignment, device=on)), 1)
    yield "panorama", partial(_beside_cpu, bench, lambda on: _drain(render.panorama(path, alignment, device=on)), 1)
    yield "align at 1080p with NVDEC", over_decoding


def check_dataset(bench: Bench) -> Checks:
    """Time `preprocess` with `workers="auto"`, start-up included."""
    count = min(_MAX_CLIPS, round(_CLIPS_PER_CORE_AND_FRAME * usable_cores() * bench.frames))
    sources, tree = bench.action_files(), bench.folder / "dataset"
    tree.mkdir()
    for number in range(count):
        shutil.copy(sources[number % len(sources)], tree / f"{number}.mp4")
    causes: list[str] = []

    def run(device: torch.device) -> None:
        records = preprocess(tree, bench.folder / "aligned", device=device, workers="auto", overwrite=True)
        causes.extend(record["cause"] for record in records if record["status"] != "done")

    def timed() -> Result:
        result = _beside_cpu(bench, run, 0)
        return outcome(FAILED, f"{len(causes)} clips failed, such as {causes[0]}") if causes else result

    yield f"preprocess, {count} clips", timed


def check_transform(bench: Bench) -> Checks:
    """Time `Compensate` on a batch on the device, and clip by clip in a DataLoader's worker on each core."""

    clips = _batch(bench)

    def timed() -> Result:
        samples: Any = list(clips)
        loader = DataLoader(samples, None, num_workers=usable_cores(), collate_fn=_compensated, persistent_workers=True)
        on_device = partial(Compensate(), clips.to(bench.device))
        return _beside_cpu(bench, lambda device: _drain(loader) if device == CPU else on_device())

    yield f"Compensate, {len(clips)} clips", timed


def check_profile(bench: Bench) -> Checks:
    """Write where each use spends its time to `profile.txt`: by stage, by torch's operation and by Python function."""
    sections: list[str] = []
    device, path = bench.device, bench.clip(bench.scene)

    def profiled(name: str, work: Callable[[], object]) -> Result:
        work()
        with stage_times(device) as stages:
            work()
        with torch.profiler.profile() as operations:
            work()
            wait_for(device)
        functions, text = cProfile.Profile(), io.StringIO()
        functions.runcall(work)
        pstats.Stats(functions, stream=text).strip_dirs().sort_stats("cumulative").print_stats(2 * _PROFILE_ROWS)
        averages = operations.key_averages()
        order = "self_device_time_total" if device.type == "cuda" else "self_cpu_time_total"
        by_stage = "".join(f"{1e3 * seconds:9.1f} ms  {stage}\n" for stage, seconds in stages.items())
        sections.append(f"# {name}\n\n{by_stage}\n{averages.table(order, _PROFILE_ROWS)}\n{text.getvalue()}")
        write_text(bench.out / "profile.txt", "\n".join(sections))
        kernels = [each for each in averages if each.device_type == DeviceType.CUDA]
        busy = sum(each.self_device_time_total for each in kernels) / 1e6
        figures = {"launches": sum(each.count for each in kernels), "busy_seconds": busy} if kernels else {}
        return outcome(MEASURED, "see profile.txt", **figures)

    def write(sources: list, kinds: tuple[str, ...]) -> None:
        jobs = [Job(str(source), str(bench.folder / "profiled" / source.stem), str(source)) for source in sources]
        settings = Settings(Config(), kinds, str(device), overwrite=True)
        runner = Runner(settings, device, lambda label, total: progress_bar(label, total, False))
        if causes := [record["cause"] for record in runner.run(jobs) if record["status"] != "done"]:
            raise RuntimeError(causes[0])

    uses = {
        "one video": partial(write, [path], ("alignment", "background", "panorama")),
        "a dataset's worker": partial(write, bench.action_files(), ("alignment",)),
        "the transform": partial(Compensate(), _batch(bench).to(device)),
    }
    for name, work in uses.items():
        yield name, partial(profiled, name, work)


def _batch(bench: Bench) -> torch.Tensor:
    return bench.action_batch(min(_BATCH, bench.frames // 4))


def _compensated(clip: Any) -> int:
    """The clip is not sent back, since a container's shared memory may not hold one for each core."""
    return len(Compensate()(clip))


def _beside_cpu(bench: Bench, work: Callable[[torch.device], object], repeats: int = _REPEATS) -> Result:
    if bench.device == CPU:
        return outcome(MEASURED, "", **_seconds({"cpu_seconds": partial(work, CPU)}, CPU, repeats))
    runs = {"seconds": partial(work, bench.device), "cpu_seconds": partial(work, CPU)}
    times = _seconds(runs, bench.device, repeats)
    return outcome(MEASURED, "", **times, times_as_fast=times["cpu_seconds"] / times["seconds"])


def _seconds(runs: dict, device: torch.device, repeats: int) -> dict[str, float]:
    """Return the medians of `repeats` turns after a first one; or with no repeats, the first."""
    timed = side_by_side(runs, device, 1)
    if repeats:
        timed = side_by_side(runs, device, repeats)
    return {name: run.seconds for name, run in timed.items()}


def _drain(items: Iterable[object]) -> None:
    deque(items, maxlen=0)
