import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.support import BENCH, SIZE, cuts, drift, filmed, gap, needs_bench
from trgmc_gpu import Config, TrgmcError, TrgmcWarning, align
from trgmc_gpu.estimation.paper import algorithm
from trgmc_gpu.estimation.paper import links as detector
from trgmc_gpu.estimation.registration import from_guess
from trgmc_gpu.evaluation.scenes import SportsScene
from trgmc_gpu.geometry import identities, invert, project
from trgmc_gpu.runtime.devices import Batcher


def scene_of(model):
    """A camera that moves as this model can."""
    scene = SportsScene("shake" if model == "homography" else "still", 22, SIZE, players=4)
    if model != "homography":
        time, moves = torch.arange(22.0).double(), identities(22)
        moves[:, 0, 2], moves[:, 1, 2] = 2.3 * time, 3 * time.sin()
        if model == "affine":
            moves[:, 0, 1], moves[:, 1, 1] = 0.003 * time, 1 - 0.004 * time
        vars(scene)["truth"] = scene.truth @ moves
    return scene


@pytest.mark.parametrize("scheme", ["backward_forward", "backward"])
@pytest.mark.parametrize("model", ["translation", "affine", "homography"])
@pytest.mark.parametrize(("method", "points", "limit"), [("patches", 256, 0.08), ("paper", 400, 0.25)])
def test_known_motion_is_recovered(device, method, points, limit, model, scheme):
    scene = scene_of(model)
    config = Config(method=method, model=model, scheme=scheme, points=points, keyframe_step=7)
    result = align(scene.frames(), config=config, device=device)
    assert result.measured.all() and drift(result, scene.truth) < limit
    fixed = {"translation": [0, 1, 3, 4, 6, 7], "affine": [6, 7], "homography": []}[model]
    assert torch.allclose(result.homographies.flatten(1)[:, fixed], identities().flatten()[fixed], atol=1e-9)


@pytest.mark.parametrize("preset", ["default", "fast"])
@pytest.mark.parametrize("move", ["pan", "zoom", "roll", "whip"])
def test_camera_moves(device, move, preset):
    scene, frames = filmed(move, 60)
    result = align(frames, config=preset, device=device)
    assert result.measured.all() and not cuts(result) and drift(result, scene.truth) < 0.15


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_runs_repeat_exactly_and_leave_the_random_state(device, preset):
    frames, state = filmed()[1][:12], torch.get_rng_state()
    first, second = (align(frames, config=preset, device=device) for _ in range(2))
    assert torch.equal(first.homographies, second.homographies) and torch.equal(state, torch.get_rng_state())
    first.homographies.mul_(1)  # an inference tensor would refuse


def test_running_out_of_memory_shrinks_the_batch(device, monkeypatch):
    frames, real, refused = filmed()[1], from_guess.register_frames, []
    expected = align(frames, device=device)

    def small_device(pixels, positions, *rest):
        if len(positions) > 4:
            refused.append(len(positions))
            raise torch.OutOfMemoryError
        return real(pixels, positions, *rest)

    monkeypatch.setattr(from_guess, "register_frames", small_device)
    assert gap(align(frames, device=device).homographies, expected.homographies) < 0.01 and refused
    with pytest.raises(torch.OutOfMemoryError):
        Batcher(device).run(lambda part: small_device(None, range(9)), 3, 1)


def test_a_loop_closes_after_its_keyframes_are_long_gone(device):
    scene, frames = filmed("pan", 46)
    order = np.r_[np.arange(46), np.tile(np.r_[45:35:-1, 35:45], 12), np.arange(45, -1, -1)]
    result = align(frames[order], config=Config(keyframe_step=3), device=device)
    assert len(result._evidence.keyframes) > 100 and gap(result.homographies[-1], identities()) < 0.1
    assert drift(result, scene.truth[order]) < 0.1


def test_the_paper_refuses_a_long_clip_before_it_starts():
    frames = np.broadcast_to(np.zeros((1, 64, 64), np.uint8), (algorithm.MAX_FRAMES, 64, 64))
    with pytest.raises(TrgmcError, match="over 3000 frames"):
        align(frames, config="paper")


def test_surf_is_used_where_opencv_has_it(monkeypatch):
    import cv2

    frames, config = filmed()[1][:3], Config.load("paper")
    monkeypatch.setattr(detector, "_surf", lambda module: None)
    assert align(frames, config=config)._evidence.notes["detector"] == "sift"
    with pytest.raises(TrgmcError, match="no SURF"):
        align(frames, config=replace(config, detector="surf"))
    monkeypatch.setattr(detector, "_surf", lambda module: cv2.SIFT_create())
    assert align(frames, config=config)._evidence.notes["detector"] == "surf"


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without CUDA")
def test_cuda_falls_back_with_a_warning():
    with pytest.warns(TrgmcWarning, match="CPU"):
        assert len(align(filmed()[1][:2], device="cuda")) == 2


@needs_bench
@pytest.mark.parametrize(("name", "count"), [("boat", 5), ("leuven", 6)])
def test_oxford_sequences_agree_with_their_published_homographies(device, name, count):
    from PIL import Image

    folder = BENCH / "oxford" / name
    frames = [np.asarray(Image.open(folder / f"img{n}.png").convert("L")) for n in range(1, count + 1)]
    result, errors = align(frames, config=Config(keyframe_step=1), device=device), []
    points = torch.cartesian_prod(*(torch.linspace(0, side - 1, 12, dtype=torch.float64) for side in result.size))
    for n in range(1, count):
        published = torch.from_numpy(np.loadtxt(folder / f"H1to{n + 1}p"))
        true = project(published / published[2, 2], points)
        seen = ((true >= 0) & (true < torch.tensor(result.size))).all(1)
        errors.append((project(result.between(0, n), points) - true).norm(dim=1)[seen].median())
    assert np.median(errors) < 1.5, errors
    assert torch.isfinite(invert(result.homographies)).all()


@needs_bench
@pytest.mark.skipif(
    not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot define a device in Python",
)
@pytest.mark.slow
def test_a_second_device_gives_the_cpu_result(clip_file):
    script = f"""
import sys, torch, trgmc_gpu as t
sys.dont_write_bytecode = True
sys.path.insert(0, {str(BENCH)!r})
from tests.support import SIZE, decoded, gap
from second_device import install
path, frames = {str(clip_file)!r}, decoded({str(clip_file)!r})[0]
def results(device):
    alignments = [t.align(frames[:12], config=c, device=device) for c in ("default", "paper", "paper_backward")]
    live, short = t.OnlineAligner(device=device), alignments[0][:4]
    poses = [a.homographies for a in alignments] + [torch.stack([live.update(f) for f in frames[:5]])]
    images = [t.render.mosaic(frames[:4], short, device=device).image]
    images.append(next(t.render.clean_plate(frames[:4], short, device=device)))
    images.append(t.Compensate(layout="THWC")(torch.from_numpy(frames[:4]).to(device)))
    return poses, [image.cpu().float() for image in images]
on_cpu, on_second = results("cpu"), results(install()[0])
assert max(map(gap, on_cpu[0], on_second[0])) < 0.01
assert all((a - b).abs().mean() < 0.1 for a, b in zip(on_cpu[1], on_second[1]))
"""
    same_form = os.environ | {"TRGMC_KERNELS": "torch"}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=same_form)
    assert done.returncode == 0, done.stderr[-2000:]
