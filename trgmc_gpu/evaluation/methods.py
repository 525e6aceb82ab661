"""The benchmark's methods and clocks. Run as a module, it aligns one file by one method and prints the peak memory."""

import os
import platform
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor

from ..config import PRESETS
from ..estimation import offline
from ..estimation.clips import align
from ..estimation.streams import OnlineAligner
from ..geometry import chain, identities, invert, normalise
from ..media.decoding import decode
from ..media.encoding import encoder_options
from ..runtime.threads import codec_threads

_STAGES = (
    "measure_steps",
    "measure_parallax",
    "link_chain",
    "find_loops",
    "congeal_latest",
    "learn_lenses",
    "place_frames",
    "with_shutters",
)
Method = Callable[[Path], Tensor]

_Result = TypeVar("_Result")


def available_methods(device: torch.device) -> dict[str, Method]:
    methods: dict[str, Method] = {preset: partial(_preset, preset, device) for preset in PRESETS}
    methods |= {"online": partial(_online, device), "chained": chained}
    peers = {"norfair": _norfair, "ultralytics": _ultralytics}
    methods |= {name: method for name, method in peers.items() if find_spec(name)}
    return methods | ({"vidstab": _vidstab} if has_vidstab() else {})


def images(path: Path, layout: str) -> Iterator[np.ndarray]:
    return (frame.to_ndarray(format=layout) for frame, _ in decode(path, threads=codec_threads()))


def _preset(name: str, device: torch.device, path: Path) -> Tensor:
    return align(path, config=name, device=device).homographies


def _online(device: torch.device, path: Path) -> Tensor:
    aligner = OnlineAligner(device=device)
    return torch.stack([aligner.update(image) for image in images(path, "rgb24")])


def _accumulated(steps: Iterable[np.ndarray | None]) -> Tensor:
    """Chain each frame's motion from the one before; a step that failed counts as none."""
    stacked = torch.from_numpy(np.stack([np.eye(3) if step is None else step for step in steps])).double()
    stacked[0] = identities()
    return chain(normalise(invert(stacked)), torch.zeros(len(stacked), dtype=torch.bool))


def chain_greys(greys: Iterable[np.ndarray]) -> Tensor:
    """The usual OpenCV recipe: 200 corners, optical flow and `findHomography`, from frame to frame."""
    import cv2

    def steps() -> Iterator[np.ndarray | None]:
        previous: np.ndarray | None = None
        for grey in greys:
            corners = None if previous is None else cv2.goodFeaturesToTrack(previous, 200, 0.01, 8)
            step = None
            if corners is not None:
                moved, found, _ = cv2.calcOpticalFlowPyrLK(previous, grey, corners, None)
                if found.sum() >= 8:
                    step = cv2.findHomography(corners[found == 1], moved[found == 1], cv2.RANSAC, 3.0)[0]
            previous = grey
            yield step

    return _accumulated(steps())


def chained(path: Path) -> Tensor:
    return chain_greys(images(path, "gray"))


def chained_transform(clip: np.ndarray) -> np.ndarray:  # [T, H, W, 3]
    """That recipe as a transform, with `warpPerspective` onto the middle frame."""
    import cv2

    poses = chain_greys(cv2.cvtColor(frame, cv2.COLOR_RGB2GRAY) for frame in clip)
    warps = (invert(poses[len(clip) // 2]) @ poses).numpy()
    warped = [cv2.warpPerspective(frame, warp, frame.shape[1::-1]) for frame, warp in zip(clip, warps, strict=True)]
    return np.stack(warped)


def _norfair(path: Path) -> Tensor:
    from norfair.camera_motion import MotionEstimator

    estimator, poses = MotionEstimator(), [np.eye(3)]
    for image in images(path, "bgr24"):
        motion: Any = estimator.update(image)
        poses.append(poses[-1] if motion is None else motion.inverse_homography_matrix)
    return normalise(torch.from_numpy(np.stack(poses[1:])))


def _ultralytics(path: Path) -> Tensor:
    os.environ["YOLO_OFFLINE"] = "1"
    from ultralytics.trackers.utils.gmc import GMC

    compensator = GMC("sparseOptFlow")
    return _accumulated(np.vstack([compensator.apply(image), [0, 0, 1]]) for image in images(path, "bgr24"))


def has_vidstab() -> bool:
    if shutil.which("ffmpeg") is None:
        return False
    return b"vidstabdetect" in subprocess.run(["ffmpeg", "-filters"], capture_output=True, check=False).stdout


def _two_passes(path: Path, folder: str, second: list[str]) -> None:
    for arguments in (["-vf", "vidstabdetect", "-f", "null", "-"], second):
        command = ["ffmpeg", "-nostdin", "-v", "error", "-i", f"file:{path.resolve()}", *arguments]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)


def _vidstab(path: Path) -> Tensor:
    with tempfile.TemporaryDirectory() as folder:
        # The second pass fits all motions as it starts, so one frame spares it the warp, which `align` does not do.
        _two_passes(path, folder, ["-vf", "vidstabtransform=debug=1", "-frames:v", "1", "-f", "null", "-"])
        _, x, y, angle, zoom = np.loadtxt(Path(folder, "global_motions.trf"), ndmin=2)[:, :5].T
    height, width = next(images(path, "gray")).shape
    turn, centre = (1 - zoom / 100) * np.exp(1j * angle), complex(width / 2, height / 2)
    shift = centre * (1 - turn) - (x + 1j * y)
    rows = [turn.real, -turn.imag, shift.real, turn.imag, turn.real, shift.imag, 0 * x, 0 * x, 0 * x + 1]
    return _accumulated(np.stack(rows, -1).reshape(-1, 3, 3))


def vidstab_video(path: Path) -> None:
    """FFmpeg's two passes, encoded with our settings."""
    with tempfile.TemporaryDirectory() as folder:
        _two_passes(path, folder, ["-vf", "vidstabtransform", *_encoder_flags(), "out.mp4"])


def transcode(path: Path, out: Path) -> None:
    """Decoding and encoding with our settings, and nothing between: the least that writing a video can take."""
    command = ["ffmpeg", "-nostdin", "-v", "error", "-y", "-i", f"file:{path}", *_encoder_flags(), f"file:{out}"]
    subprocess.run(command, check=True, capture_output=True)


def _encoder_flags() -> list[str]:
    options = [part for name, value in encoder_options().items() for part in (f"-{name}", value)]
    return ["-c:v", "libx264", *options, "-bf", "0"]


class Timed(NamedTuple, Generic[_Result]):
    seconds: float
    result: _Result


def wait_for(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)


def side_by_side(
    runs: Mapping[str, Callable[[], _Result]], device: torch.device, repeats: int
) -> dict[str, Timed[_Result]]:
    """Each one's median seconds and its result. They take turns, so that a busy machine slows all alike."""
    seconds: dict[str, list[float]] = {name: [] for name in runs}
    results = {}
    for _ in range(repeats):
        for name, run in runs.items():
            wait_for(device)
            start = time.perf_counter()
            results[name] = run()
            wait_for(device)
            seconds[name].append(time.perf_counter() - start)
    return {name: Timed(statistics.median(seconds[name]), results[name]) for name in runs}


@contextmanager
def stage_times(device: torch.device) -> Iterator[dict[str, float]]:
    """Give the seconds that the offline aligner spends in each stage while the block runs."""
    seconds: dict[str, float] = defaultdict(float)

    def timed(name: str, stage: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        spent, result = side_by_side({name: partial(stage, *arguments, **options)}, device, 1)[name]
        seconds[name] += spent
        return result

    with patch.dict(vars(offline), {name: partial(timed, name, getattr(offline, name)) for name in _STAGES}):
        yield seconds


def peak_memory(method: str, path: Path, device: torch.device) -> tuple[float, float]:
    """Megabytes on the host and on the device, in a process of its own."""
    command = [sys.executable, "-m", __spec__.name, method, str(path), str(device)]
    host, on_device = subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()[-2:]
    return float(host), float(on_device)


def hardware(device: torch.device) -> str:
    processor = _from_system("/proc/cpuinfo", r"model name\s*: (.*)") or platform.processor() or platform.machine()
    card = f", {torch.cuda.get_device_name(device)}" if device.type == "cuda" else ""
    return f"{processor}, {torch.get_num_threads()} threads{card}; torch {torch.__version__}, device {device}"


def _from_system(path: str, pattern: str) -> str | None:
    with suppress(OSError):
        match = re.search(pattern, Path(path).read_text())
        return match and match[1]
    return None


if __name__ == "__main__":
    chosen = torch.device(sys.argv[3])
    available_methods(chosen)[sys.argv[1]](Path(sys.argv[2]))
    # `ru_maxrss` would not do: a process inherits it from its parent.
    kilobytes = float(_from_system("/proc/self/status", r"VmHWM:\s*(\d+)") or "nan")
    print(kilobytes / 1024, torch.cuda.max_memory_allocated(chosen) / 2**20 if chosen.type == "cuda" else 0)
