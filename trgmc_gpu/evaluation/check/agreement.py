"""The parts of the check that compare a device's answers with the CPU's."""

import base64
import io
import re
from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ...batch.job import Job, OutputOptions, Settings
from ...batch.writers import OutputWriter
from ...config import PRESETS, Config
from ...errors import HardwareError, WrongFramesError
from ...estimation.clips import align
from ...estimation.streams import OnlineAligner
from ...geometry import lattice, project
from ...geometry.camera import Maps, to_maps
from ...geometry.lens import Lens
from ...kernels.cases import disagreement, tolerated_disagreement
from ...kernels.forms import TABLE, triton_forms
from ...media.hardware import check_decoder, check_encoder
from ...media.sources import open_clip
from ...render.warping import resample
from ...runtime.machine import compiled_kernels, is_triton_interpreted, kernel_choice
from ...transform import Compensate
from .. import metrics
from ..methods import hardware, images
from ..scenes import SportsScene
from .bench import CPU, FAILED, PASSED, SKIPPED, Bench, Checks, Result, outcome, within

_SEEDS = range(12)
# The forms round differently, and so may tip a threshold. A fault moves each of these many times as far.
_MAX_PIXELS = 0.1
_MAX_GREY_LEVELS = 1.0  # on average
_MAX_OF_MASKS = 0.05  # of the area that either marks
_PICTURES = ("background", "mosaic", "strobe", "top_view", "panorama", "clean", "stabilized", "report")
_PAPER_SECONDS = 2  # of the clip, for the paper's method, whose slow detector runs on the CPU for both sides
_BARREL = -0.12  # bends the corners of a frame by a few pixels
_DECODERS = {  # an encoder and a pixel format for each; only the first is on every card that has NVDEC
    "H.264": ("libx264", "yuv420p"),
    "HEVC, 10 bits": ("libx265", "yuv420p10le"),
    "AV1": ("libsvtav1", "yuv420p"),
}


def check_device(bench: Bench) -> Checks:
    def is_there() -> Result:
        if bench.device == CPU and bench.device_name not in ("auto", "cpu"):
            return outcome(FAILED, f"{bench.device_name} is not available, so the other parts run on the CPU")
        return outcome(PASSED, hardware(bench.device))

    yield bench.device_name, is_there


def check_kernels(bench: Bench) -> Checks:
    """Compare each form that the device can run with the torch form on the CPU."""

    def compare(name: str, form: Callable | None = None) -> Result:
        if form is None:
            from ...kernels import triton

            form = getattr(triton, name)
        share = disagreement(name, form, TABLE[name].reference, bench.device, _SEEDS)
        return within(tolerated_disagreement(name), share_that_differs=share)

    def are_in_use() -> Result:
        unused = [name for name, forms in TABLE.items() if forms.has_triton and name not in triton_forms(bench.device)]
        if kernel_choice() == "torch":
            return outcome(SKIPPED, "TRGMC_KERNELS asks for the torch forms")
        return outcome(FAILED, f"the times are those of torch for {', '.join(unused)}") if unused else outcome(PASSED)

    runs_triton = find_spec("triton") is not None and (bench.device.type == "cuda" or is_triton_interpreted())
    for name, forms in TABLE.items():
        if bench.device != CPU:
            yield f"{name}, torch", partial(compare, name, forms.reference)
        if bench.device == CPU and forms.compiled and compiled_kernels():
            yield f"{name}, compiled", partial(compare, name, forms.compiled)
        if forms.has_triton and runs_triton:
            yield f"{name}, Triton", partial(compare, name)
    if runs_triton and bench.device.type == "cuda":
        yield "Triton is in use", are_in_use
    if not runs_triton:
        yield "Triton", partial(outcome, SKIPPED, "it needs the triton package, and CUDA or TRITON_INTERPRET=1")


def check_alignments(bench: Bench) -> Checks:
    """Compare every preset, a clip through a lens, the live aligner and the transform."""
    scene = bench.scene

    def compare(poses: Callable[[torch.device], Tensor]) -> Result:
        with bench.other_side():
            expected = poses(CPU)
        errors = metrics.pair_errors(poses(bench.device), expected, scene.size, metrics.spread_pairs(len(expected)))
        return within(_MAX_PIXELS, pixels=float(errors.nan_to_num().max()))

    def offline(preset: str, device: torch.device) -> Tensor:
        return align(
            bench.clip(scene), config=preset, device=device, end=_PAPER_SECONDS if "paper" in preset else None
        ).homographies

    def through_lens(device: torch.device) -> Tensor:
        return align(_bent(bench.clip(scene), scene.size), device=device).homographies

    def live(device: torch.device) -> Tensor:
        return torch.stack(list(map(OnlineAligner(device=device).update, images(bench.clip(scene), "rgb24"))))

    def transform() -> Result:
        clips = bench.action_batch(6)
        with bench.other_side():
            expected = Compensate()(clips)
        difference = (Compensate()(clips.to(bench.device)).cpu().float() - expected).abs()
        return within(_MAX_GREY_LEVELS, grey_levels=float(difference.mean((1, 2, 3, 4)).max()))

    for preset in PRESETS:
        yield preset, partial(compare, partial(offline, preset))
    yield "a lens", partial(compare, through_lens)
    yield "live", partial(compare, live)
    yield "Compensate", transform


@cache
def _bent(path: Path, size: tuple[int, int]) -> Tensor:  # [T, 1, H, W]
    straight = Lens.straight(size)
    lens = Lens(_BARREL, 0.0, straight.centre, straight.unit)
    ideal = lens.undistort(lattice((0, 0), (size[0] - 1, size[1] - 1), *size))
    frames = torch.from_numpy(np.stack(list(images(path, "gray"))))[None].float()
    places = (1 + _BARREL) * project(to_maps(size), ideal).view(1, size[1], size[0], 2)  # zoomed, to stay in view
    return resample(frames, Maps(*places.float().unbind(-1))).round().byte().transpose(0, 1)


def check_outputs(bench: Bench) -> Checks:
    """Draw each output from one alignment on both sides, and compare the files."""
    scene = SportsScene("pan", max(10, bench.frames // 2))
    path, landmarks = bench.clip(scene), bench.folder / "landmarks.csv"
    landmarks.write_text("frame,x,y,X,Y\n0,100,340,0,0\n0,540,340,10,0\n0,480,220,10,10\n0,160,220,0,10\n")
    kinds = [*_PICTURES, "masks", "detections", "transforms"]
    alignment = align(path, device=CPU)
    settings = Settings(Config(), tuple(kinds), options=OutputOptions(landmarks=str(landmarks), crf=0))
    on_cpu, on_device = (Job(str(path), str(bench.folder / side), str(path)) for side in ("cpu", "device"))

    @cache
    def write_all() -> None:
        with bench.other_side():
            list(OutputWriter(open_clip(path), alignment, CPU, settings).write(on_cpu, kinds))
        list(OutputWriter(open_clip(path), alignment, bench.device, settings).write(on_device, kinds))

    def compare(kind: str) -> Result:
        write_all()
        read = partial(_read_boxes, scene=scene) if kind == "detections" else _read
        expected, found = (read(Path(job.file(kind))) for job in (on_cpu, on_device))
        if found.shape != expected.shape:
            return outcome(FAILED, f"its shape is {found.shape}, and the CPU's is {expected.shape}")
        if kind in _PICTURES:
            return within(_MAX_GREY_LEVELS, grey_levels=np.abs(found.astype(np.int16) - expected).mean())
        if kind == "transforms":
            return within(_MAX_PIXELS, largest_difference=np.abs(found - expected).max())
        return within(_MAX_OF_MASKS, share_that_differs=(found ^ expected).sum() / (found | expected).sum())

    for kind in kinds:
        yield kind, partial(compare, kind)


def _read(file: Path) -> np.ndarray:
    if file.is_dir():
        return np.stack([_read(mask) > 0 for mask in sorted(file.iterdir())])
    if file.suffix == ".html":
        pictures = map(base64.b64decode, re.findall(r"data:image/\w+;base64,([\w+/=]+)", file.read_text("utf-8")))
        return np.concatenate([np.asarray(Image.open(io.BytesIO(picture))).ravel() for picture in pictures])
    if file.suffix == ".csv":
        return np.loadtxt(file, delimiter=",", skiprows=1)
    return np.asarray(Image.open(file)) if file.suffix == ".png" else np.stack(list(images(file, "rgb24")))


def _read_boxes(file: Path, scene: SportsScene) -> np.ndarray:  # [T, H, W] bool, True within any box
    marked = np.zeros((scene.length, *scene.size[::-1]), bool)
    for frame, _, left, top, width, height in np.loadtxt(file, delimiter=",", ndmin=2)[:, :6].astype(int):
        marked[frame - 1, top : top + height, left : left + width] = True
    return marked


def check_engines(bench: Bench) -> Checks:
    """Open NVDEC and NVENC. A card may lack one for a codec, but one that runs must give the right frames."""

    def attempt(use: Callable[[], None], is_needed: bool) -> Result:
        if bench.device.type != "cuda":
            return outcome(SKIPPED, "it needs a CUDA device")
        try:
            use()
        except HardwareError as error:
            return outcome(FAILED if is_needed or isinstance(error, WrongFramesError) else SKIPPED, str(error))
        return outcome(PASSED)

    for name, sample in _DECODERS.items():
        yield f"NVDEC, {name}", partial(attempt, partial(check_decoder, *sample, bench.device), name == "H.264")
    for codec in ("h264", "hevc"):
        yield f"NVENC, {codec}", partial(attempt, partial(check_encoder, codec, bench.device), False)
