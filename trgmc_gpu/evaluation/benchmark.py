"""The benchmark's parts. Each prints a Markdown table."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import cycle, islice
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor

from ..alignment import Alignment
from ..batch.finding import Listed
from ..batch.job import Job, Settings
from ..batch.preprocessing import make_plan, preprocess, run_here
from ..batch.writers import OutputWriter
from ..config import Config
from ..errors import TrgmcError
from ..estimation.clips import align
from ..estimation.streams import OnlineAligner
from ..media.sources import open_clip
from ..runtime.threads import exact_arithmetic
from ..transform import Compensate
from . import methods, metrics
from .methods import Method, Timed, images, side_by_side
from .scenes import FPS, SportsScene
from .stand_in import STAND_IN, Counter

_BRE_FRAMES = 5  # as in the paper
_COMMANDS = ("alignment", "alignment,background,panorama", "masks", "clean", "stabilized")  # values of `--write`
_COUNTED = ("background", "panorama", "mosaic", "masks", "detections", "strobe", "clean", "stabilized", "report")


@dataclass
class Benchmark:
    device: torch.device
    compared: dict[str, Method]
    scenes: list[SportsScene]
    repeats: int
    folder: Path  # for clips
    out: Path  # for plots
    results: dict[str, list[Tensor]] = field(default_factory=dict)

    def clip(self, scene: SportsScene) -> Path:
        return scene.saved_in(self.folder)

    def accuracy(self) -> None:
        """Medians over the scenes. BRE is over that of the true homographies."""
        for method in self.compared.values():
            method(self.clip(SportsScene(length=20, size=self.scenes[0].size)))
        rows: dict[str, list[list[float]]] = {name: [] for name in self.compared}
        for scene in self.scenes:
            path, bre = self.clip(scene), self._bre(scene)
            runs = {name: partial(method, path) for name, method in self.compared.items()}
            for name, (seconds, poses) in side_by_side(runs, self.device, self.repeats).items():
                scored = poses, scene.truth, scene.size
                rows[name].append([metrics.drift(*scored), metrics.jitter(*scored), bre(poses), scene.length / seconds])
                self.results.setdefault(name, []).append(poses)
        print_table(
            ("method", "drift, px", "jitter, px", "BRE ratio", "frames/s", "host MB", "device MB"),
            (
                (name, *np.nanmedian(figures, 0), *methods.peak_memory(name, self.clip(self.scenes[0]), self.device))
                for name, figures in rows.items()
            ),
        )

    def stages(self) -> None:
        """The default preset on the first scene."""
        scene = self.scenes[0]
        run = partial(align, self.clip(scene), device=self.device)
        run()
        with methods.stage_times(self.device) as seconds:
            total = side_by_side({"all": run}, self.device, 1)["all"].seconds
        seconds["waiting for the decoder, and the rest"] = total - sum(seconds.values())
        print_table(("stage", "ms/frame"), ((name, 1e3 * spent / scene.length) for name, spent in seconds.items()))

    def transform(self) -> None:
        """`Compensate(fill="zeros")` and the OpenCV recipe, on one CPU thread and 32 frames of 340x256."""
        import cv2

        clip = np.stack(list(images(self.clip(SportsScene(length=32, size=(340, 256))), "rgb24")))
        tensor = torch.from_numpy(clip).permute(0, 3, 1, 2).contiguous()
        torch_threads = torch.get_num_threads()
        opencv_threads = cv2.getNumThreads()
        runs = {
            "Compensate": partial(Compensate(fill="zeros"), tensor),
            "OpenCV recipe": partial(methods.chained_transform, clip),
        }
        try:
            torch.set_num_threads(1)
            cv2.setNumThreads(1)
            self._compare(runs, len(clip), 5 * self.repeats)
        finally:
            torch.set_num_threads(torch_threads)
            cv2.setNumThreads(opencv_threads)

    def stabiliser(self) -> None:
        """Aligning and writing `stabilized.mp4`, and FFmpeg's two vid.stab passes."""
        scene = self.scenes[0]
        path = self.clip(scene)
        runs = {"trgmc": partial(self._write_stabilised, path)}
        vidstab = {"vid.stab": partial(methods.vidstab_video, path)} if methods.has_vidstab() else {}
        self._compare({**runs, **vidstab}, scene.length, self.repeats)

    def command(self) -> None:
        """The whole command on the first scene, start-up included, and an FFmpeg transcode where that is installed."""
        path = self.clip(self.scenes[0])
        command = [sys.executable, "-m", "trgmc_gpu", "--quiet", "--overwrite", "--device", str(self.device), str(path)]
        runs: dict[str, Callable[[], object]] = {
            f"--write {kinds}": partial(
                subprocess.run, [*command, "--write", kinds, "-o", str(self.folder / kinds)], check=True
            )
            for kinds in _COMMANDS
        }
        if shutil.which("ffmpeg"):
            runs["transcode"] = partial(methods.transcode, path, self.folder / "transcoded.mp4")
        timed = side_by_side(runs, self.device, self.repeats)
        limit = timed["transcode"].seconds if "transcode" in timed else np.nan
        rows = ((name, run.seconds, run.seconds / limit) for name, run in timed.items())
        print_table(("run", "seconds", "over a transcode"), rows)

    def launches(self) -> None:
        """Each output of the first scene on a stand-in for a GPU, with the background that it needs."""
        path = self.clip(self.scenes[0])
        alignment = align(path, device=self.device)
        rows = ((kind, *count_output(kind, path, alignment, self.folder / "counted")) for kind in _COUNTED)
        print_table(("output", "launches/frame", "waits/frame"), rows)

    def delay(self, frames: int = 30_000) -> None:
        """`OnlineAligner.update` on the first scene, played back and forth."""
        clip = list(images(self.clip(self.scenes[0]), "rgb24"))
        aligner, delays = OnlineAligner(device=self.device), []
        for image in islice(cycle(clip + clip[::-1]), frames):
            start = time.perf_counter()
            aligner.update(image)
            delays.append(1e3 * (time.perf_counter() - start))
        parts = {"first tenth": delays[: frames // 10], "last tenth": delays[-frames // 10 :]}
        print_table(
            ("frames", "median, ms", "99th percentile, ms"),
            ((n, *np.percentile(d, [50, 99])) for n, d in parts.items()),
        )

    def workers(self, clips: int = 120) -> None:
        """`preprocess` on 320x240 clips of 150 frames, start-up included, with one thread a worker."""
        source = self.clip(SportsScene(length=150, size=(320, 240)))
        tree = Path(tempfile.mkdtemp(dir=self.folder))
        for number in range(clips):
            shutil.copy(source, tree / f"{number}.mp4")
        run = partial(preprocess, tree, self.folder / "many", device=self.device, overwrite=True)
        with patch.dict(os.environ, OMP_NUM_THREADS="1"):
            self._compare({f"{n} workers": partial(run, workers=n) for n in (2, 1)}, 150 * clips, 1)

    def plots(self) -> None:
        """The paper's two plots."""
        try:
            from .metrics import plot_error_over_time, plot_keyframe_step
        except ImportError:
            print("Skipped: the plots need matplotlib.\n")
            return
        scene, curves, steps = self.scenes[0], {}, {}
        pairs = metrics.spread_pairs(scene.length)
        for name, method in self.compared.items():
            poses = self.results[name][0] if name in self.results else method(self.clip(scene))
            curves[name] = metrics.pair_errors(poses, scene.truth, scene.size, pairs).numpy()
        print(plot_error_over_time(pairs.diff()[:, 0].numpy() / FPS, curves, self.out))
        runs = {
            str(n): partial(align, self.clip(scene), config=Config(keyframe_step=n), device=self.device)
            for n in (2, 5, 10, 16, 24, 32)
        }
        timed: dict[str, Timed[Alignment]] = side_by_side(runs, self.device, self.repeats)
        for step, (seconds, result) in timed.items():
            steps[int(step)] = metrics.drift(result.homographies, scene.truth, scene.size), 1e3 * seconds / scene.length
        print(plot_keyframe_step(steps, self.out), end="\n\n")

    def _write_stabilised(self, path: Path) -> None:
        """What the command does for one clip."""
        settings = Settings(Config(), ("stabilized",), str(self.device), overwrite=True)
        plan = make_plan([Listed(str(path), path.stem)], str(self.folder / "out"), settings)
        record = run_here(plan.pending[0], settings)
        if record["status"] == "failed":
            raise TrgmcError(record["cause"])

    def _bre(self, scene: SportsScene) -> partial[float]:
        chosen = np.linspace(0, scene.length - 1, _BRE_FRAMES).astype(int)
        both = zip(images(self.clip(scene), "gray"), scene.shots(), strict=True)
        kept = [(grey / 255, shot.mask) for time, (grey, shot) in enumerate(both) if time in chosen]
        greys, masks = (torch.from_numpy(np.stack(column)).float()[:, None] for column in zip(*kept, strict=True))
        score = partial(metrics.background_region_error, truth=scene.truth[chosen], greys=greys, foregrounds=masks)
        return partial(lambda floor, poses: score(poses[chosen]) / floor, score(scene.truth[chosen]))

    def _compare(self, runs: dict, frames: int, repeats: int) -> None:
        if repeats > 1:
            side_by_side(runs, self.device, 1)
        timed = side_by_side(runs, self.device, repeats)
        last = [*timed.values()][-1].seconds
        rows = [(name, 1e3 * run.seconds / frames, run.seconds / last) for name, run in timed.items()]
        print_table(("method", "ms/frame", "ratio"), rows)


def count_output(kind: str, path: Path, alignment: Alignment, folder: Path) -> tuple[float, float]:
    """Launches and waits a frame, to write one output into `folder`. They include the background that it needs."""
    writer, counter = OutputWriter(open_clip(path), alignment, STAND_IN, Settings(Config(), (kind,))), Counter()
    with exact_arithmetic(), counter:
        list(writer.write(Job(str(path), str(folder), str(path)), [kind]))
    return counter.launches / len(alignment), counter.waits / len(alignment)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    def cell(value: object) -> str:
        return value if isinstance(value, str) else f"{value:.0f}" if value >= 100 else f"{value:.3g}"  # type: ignore[operator]

    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(cell, row)) + " |")
    print(flush=True)
