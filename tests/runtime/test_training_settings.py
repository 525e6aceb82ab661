"""What a training program sets in torch changes none of our results, and we change none of its settings."""

import threading
from contextlib import contextmanager

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.support import autocast, filmed, gap
from trgmc_gpu import Alignment, Compensate, OnlineAligner, align, render
from trgmc_gpu.cli import main
from trgmc_gpu.runtime import threads as arithmetic
from trgmc_gpu.runtime.devices import resolve_device
from trgmc_gpu.trackers import NorfairMotionEstimator, UltralyticsGMC

BOX = [[10, 10, 40, 40]]


@contextmanager
def setting(owner, name, value):
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


@contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


@contextmanager
def default_device(name):
    torch.set_default_device(name)
    try:
        yield
    finally:
        torch.set_default_device(None)


class ShortProducts(TorchDispatchMode):
    """Rounds the factors of every float32 product on a device, as hardware that has TF32 or bfloat16 does."""

    def __init__(self, device):
        super().__init__()
        self.shortened = torch.float32, device

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket.__name__ in ("matmul", "mm", "bmm", "addmm", "baddbmm", "einsum", "linear"):
            args = [
                a.bfloat16().float() if torch.is_tensor(a) and (a.dtype, a.device) == self.shortened else a
                for a in args
            ]
        return func(*args, **kwargs or {})


def everything(frames, device):
    """Poses and images from each way into the library."""
    alignment, live = align(frames, device=device, ignore=[BOX] * len(frames)), OnlineAligner(device=device)
    paper = align(frames[:3], config="paper", device=device)
    poses = [alignment.homographies, paper.homographies, alignment[[0, 3]].between(0, 1)]
    poses.append(torch.stack([live.update(frame, BOX) for frame in frames[:5]]))
    images = [Compensate(layout="THWC", view="whole")(torch.from_numpy(frames.copy()).to(device))]
    images += [render.background(frames, alignment, device=device, method=m).image for m in ("robust", "paper")]
    images.append(next(render.panorama(frames, alignment, device=device, over="frames", path=True)))
    images.append(next(render.clean_plate(frames, alignment, device=device)))
    images.append(next(render.stabilize(frames, alignment, device=device, border="fill")))
    return poses, [image.cpu().float() for image in images]


@pytest.fixture(scope="module")
def plain(device):
    return everything(filmed()[1][:6], device)


@pytest.mark.parametrize(
    "changed",
    [
        lambda device: torch.device("meta"),
        lambda device: default_device("meta"),
        lambda device: default_dtype(torch.bfloat16),
        autocast,
    ],
    ids=["device block", "default device", "default type", "autocast"],
)
def test_defaults_change_nothing(device, plain, changed):
    with changed(device):
        poses, images = everything(filmed()[1][:6], device)
    assert all(map(torch.equal, poses, plain[0]))
    # On a GPU, atomic sums round differently each time. bfloat16 would move the mean by whole grey levels.
    limit = 0 if device.type == "cpu" else 0.05
    assert all((ours - theirs).abs().mean() <= limit for ours, theirs in zip(images, plain[1], strict=True))


def test_the_command_and_the_adapters_under_a_default_device(clip_file, tmp_path):
    frames, ultralytics, norfair = filmed()[1], UltralyticsGMC(device="cpu"), NorfairMotionEstimator(device="cpu")
    with torch.device("meta"):
        for flags in (["--write", "alignment,gmc,csv,report,stabilized"], ["--write", "alignment", "--online"]):
            assert main(["-q", "--device", "cpu", "-o", str(tmp_path / flags[-1]), *flags, str(clip_file)]) == 0
        steps = [(ultralytics.apply(frame, BOX), norfair.update(frame).homography_matrix) for frame in frames[:2]]
        assert Alignment.load(tmp_path / "--online" / "pan" / "alignment.npz").measured.all()
    assert steps[1][0] == pytest.approx(steps[1][1][:2], abs=1)


def test_reduced_precision_changes_only_rounding(device, plain, monkeypatch):
    if device.type == "meta":  # the stand-in has no such setting of its own
        monkeypatch.setattr(arithmetic, "_devices_with_short_products", lambda: {"meta"})
    backend = torch.backends.cuda.matmul if device.type == "cuda" else torch.backends.mkldnn.matmul
    with setting(backend, "fp32_precision", "tf32"), ShortProducts(device):
        poses, images = everything(filmed()[1][:6], device)
    assert max(map(gap, poses, plain[0])) < 0.05
    assert all((ours - theirs).abs().mean() < 0.3 for ours, theirs in zip(images, plain[1], strict=True))


def test_the_precision_flags_are_never_touched():
    matmul, seen = torch.backends.cuda.matmul, []

    def watched(read):
        for frame in filmed()[1][:3]:
            seen.append(read())
            yield frame

    with setting(matmul, "fp32_precision", "none"), setting(torch.backends, "fp32_precision", "tf32"):
        align(watched(lambda: matmul.fp32_precision), device="cpu")
        torch.backends.fp32_precision = "ieee"
        assert matmul.fp32_precision == "ieee"
    with setting(matmul, "fp32_precision", "none"), setting(matmul, "allow_tf32", True):
        align(watched(lambda: matmul.allow_tf32), device="cpu")
    assert seen == ["tf32"] * 3 + [True] * 3


def test_one_thread_that_finishes_does_not_end_the_other_s_defaults():
    frames, started, overlapping, results = filmed()[1][:4], threading.Event(), threading.Event(), []

    def held(reached, wait):
        yield from frames[:2]
        reached.set()
        wait(60)
        yield from frames[2:]

    first = threading.Thread(target=lambda: results.append(align(held(started, overlapping.wait), device="cpu")))
    with default_dtype(torch.bfloat16):
        first.start()
        started.wait(60)
        results.append(align(held(overlapping, first.join), device="cpu"))
        assert torch.get_default_dtype() == torch.bfloat16
    expected = align(frames, device="cpu").homographies
    assert [torch.equal(result.homographies, expected) for result in results] == [True, True]


@pytest.mark.parametrize("name", ["auto", "cuda"])
def test_plain_cuda_is_the_current_card_by_its_index(monkeypatch, name):
    touched = []
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 1)
    monkeypatch.setattr(torch, "empty", lambda *shape, dtype, device: touched.append(device))
    assert [resolve_device(name)] == touched == [torch.device("cuda:1")]
