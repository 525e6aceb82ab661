"""Which form runs, and that the choice does not change the answer."""

import sys

import numpy as np
import pytest
import torch

from tests.kernels.support import BUILDS
from tests.support import filmed, gap
from trgmc_gpu import Compensate, OnlineAligner, TrgmcError, align
from trgmc_gpu.cli import main
from trgmc_gpu.kernels import cpu
from trgmc_gpu.kernels.forms import forget_choices
from trgmc_gpu.media.pixels import to_grey
from trgmc_gpu.runtime.machine import compiled_kernels

needs_build = pytest.mark.skipif(not BUILDS, reason="the kernels are not compiled")


@pytest.fixture
def choose(monkeypatch):
    def choose(choice, *, installed=True):
        monkeypatch.setenv("TRGMC_KERNELS", choice)
        if not installed:
            monkeypatch.setitem(sys.modules, "_trgmc_kernels", None)
        forget_choices()

    yield choose
    forget_choices()


def version(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    return "".join(capsys.readouterr())


@needs_build
def test_both_forms_align_alike_and_each_runs_only_when_chosen(choose, monkeypatch):
    calls, run, results = [], cpu._run, {}
    monkeypatch.setattr(cpu, "_run", lambda name, *arguments: calls.append(name) or run(name, *arguments))
    for choice in ("torch", "compiled"):
        choose(choice)
        results[choice] = align(filmed("shake", 20)[1], device="cpu").homographies
        assert ({"grey", "compare_neighbours", "register_frames"} <= set(calls)) if choice == "compiled" else not calls
    assert gap(*results.values()) < 0.05


@needs_build
def test_the_version_names_the_form(choose, capsys):
    choose("")
    assert "(compiled kernels" in version(capsys)
    choose("torch")
    assert "(torch kernels" in version(capsys)


@needs_build
def test_a_build_from_another_version_is_not_used(choose, monkeypatch):
    monkeypatch.setattr(BUILDS[0], "INTERFACE", 0)
    choose("auto")
    assert compiled_kernels() is None


@pytest.mark.parametrize(("choice", "notes"), [("auto", 1), ("torch", 0)])
@pytest.mark.slow
def test_without_a_build_the_command_says_once_how_to_be_faster(choose, jobs, tmp_path, capsys, choice, notes):
    choose(choice, installed=False)
    assert main(["--device", "cpu", "-o", str(tmp_path / "out"), str(tmp_path / "in")]) == 0
    assert capsys.readouterr().err.count("install a C++ compiler") == notes


@pytest.mark.parametrize(("choice", "cause"), [("compiled", "cannot be loaded"), ("tourch", "did you mean 'torch'")])
def test_a_choice_that_cannot_be_met_is_an_error(choose, clip_file, tmp_path, capsys, choice, cause):
    choose(choice, installed=False)
    with pytest.raises(TrgmcError, match=cause):
        align(filmed("shake", 20)[1], device="cpu")
    assert main(["-o", str(tmp_path), str(clip_file)]) == 2 and cause in capsys.readouterr().err
    assert cause in version(capsys)


def layouts(clip):  # [T, C, H, W]
    yield clip.contiguous()
    yield clip.contiguous(memory_format=torch.channels_last)
    yield clip.permute(1, 3, 2, 0).contiguous().permute(3, 0, 2, 1)
    yield torch.cat([clip, clip], 3)[..., : clip.shape[3]]


@pytest.mark.parametrize("size", [(96, 60), (48, 30), (32, 20), (40, 24), (160, 104)])
@pytest.mark.parametrize("dtype", [torch.uint8, torch.int16, torch.float32])
def test_equal_pixels_give_equal_greys(size, dtype, device):
    clip = torch.randint(256, (2, 3, 60, 96), generator=torch.Generator().manual_seed(0)).to(device, dtype)
    first, *others = (to_grey(each, size) for each in layouts(clip))
    assert all(torch.equal(first, other) for other in others)
    if size == (96, 60):
        luma = torch.einsum("tchw,c->thw", clip.float(), torch.tensor([0.299, 0.587, 0.114]).to(device))
        assert (first - luma).abs().max() < 1.1


def test_equal_pixels_give_equal_warps_offline_and_live(device):
    results = []
    for clip in layouts(torch.from_numpy(filmed("shake", 20)[1][:6].copy()).permute(0, 3, 1, 2).to(device)):
        live = OnlineAligner(device=device)
        results.append((*Compensate().details(clip)[:2], torch.stack([live.update(frame) for frame in clip])))
    assert all(
        torch.equal(first, other) for result in results[1:] for first, other in zip(results[0], result, strict=True)
    )


def test_the_callers_frames_are_not_written_to():
    frames = filmed("shake", 20)[1][:4, :, :, 0].copy()
    frames[:, :9] = 0
    before, box = frames.copy(), np.array([[5.0, 5, 60, 60]])
    align(frames, ignore=[box] * 4, device="cpu")
    OnlineAligner(device="cpu").update(frames[0], box)
    assert np.array_equal(frames, before)
