import numpy as np
import pytest
import torch
from PIL import Image, ImageFilter

from tests.support import BENCH, SIZE, filmed, gap, needs_bench, other_place
from trgmc_gpu import Config, OnlineAligner, TrgmcError
from trgmc_gpu.estimation.keyframes.map import HORIZON, MAX_STORED
from trgmc_gpu.evaluation import metrics
from trgmc_gpu.evaluation.methods import images
from trgmc_gpu.geometry import frame_lattice, identities, project


def follow(frames, device, **options):
    aligner = OnlineAligner(device=device, **options)
    poses, segments, measured = zip(
        *((aligner.update(f), aligner.segment, aligner.measured) for f in frames), strict=True
    )
    return torch.stack(poses), list(segments), list(measured)


@pytest.mark.parametrize("move", ["pan", "zoom", "roll", "whip"])
def test_it_follows_the_camera(device, move):
    scene, frames = filmed(move, 60)
    poses, segments, measured = follow(frames, device)
    assert set(segments) == {0} and all(measured) and metrics.drift(poses, scene.truth, SIZE) < 0.25


def test_later_frames_change_no_earlier_answer(device):
    frames = filmed()[1]
    changed = np.concatenate([frames[:25], other_place(15)])
    assert torch.equal(follow(frames, device)[0][:25], follow(changed, device)[0][:25])


def test_a_reused_buffer_is_copied(device):
    frames, buffer = filmed()[1][:20, :, :, 1], np.empty(SIZE[::-1], np.uint8)

    def refilled():
        for frame in frames:
            buffer[:] = frame
            yield buffer

    assert torch.equal(follow(refilled(), device)[0], follow(frames, device)[0])


def test_it_finds_its_place_after_a_covered_lens_and_starts_a_segment_at_a_cut(device):
    scene, frames = filmed("pan", 60)
    frames = np.concatenate([frames[:50], other_place(10)])
    frames[20:30] = 3
    poses, segments, measured = follow(frames, device)
    assert segments == [0] * 50 + [1] * 10 and measured == [not 20 <= n < 30 for n in range(60)]
    seen = np.r_[:20, 30:50]
    assert metrics.drift(poses[seen], scene.truth[seen], SIZE) < 0.25 and gap(poses[50], identities()) < 1e-6


def test_another_size_is_another_video(device):
    frames, aligner = filmed()[1], OnlineAligner(device=device)
    for frame in frames[:3]:
        aligner.update(frame)
    assert gap(aligner.update(frames[3, :100, :200]), identities()) < 1e-6 and aligner.segment == 1
    aligner.reset()
    assert gap(aligner.update(frames[9]), identities()) < 1e-6 and aligner.segment == 0


@pytest.mark.slow
def test_what_it_keeps_is_bounded():
    frames, aligner = filmed()[1], OnlineAligner(Config(keyframe_step=1, points=64, work_size=160), "cpu")
    for number in np.tile(np.r_[:20, 20:0:-1], 8):
        aligner.update(frames[number])
    graph = aligner._clip.keymap.graph
    assert len(graph.stored()) <= MAX_STORED + 8 and len(graph) <= HORIZON + MAX_STORED + 8 < 160


def test_the_paper_cannot_run_online():
    with pytest.raises(TrgmcError, match="later frames"):
        OnlineAligner("paper")


def test_frames_in_host_memory_stay_on_the_cpu_though_there_is_a_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    aligner = OnlineAligner()
    aligner.update(filmed()[1][0])
    assert aligner._clip.keymap.device.type == "cpu"


@needs_bench
@pytest.mark.slow
@pytest.mark.parametrize("photo", ["grand_canyon", "aerial_building_site", "slot_canyon"])
def test_the_first_frame_in_focus_again_is_right(photo):
    wide = Image.open(BENCH / f"photos/{photo}.jpg").reduce(2).crop((400, 350, 1100, 660))
    blurs = (12 * (1 - np.abs(np.linspace(-1, 1, 60)))).tolist()
    views = [np.asarray(wide.filter(ImageFilter.GaussianBlur(blur))) for blur in blurs]
    clip = np.stack([view[20:290, 20 + 2 * time : 500 + 2 * time] for time, view in enumerate(views)])
    clip = (clip + np.random.default_rng(0).normal(0, 1.5, clip.shape)).clip(0, 255).astype(np.uint8)
    aligner, points, misses = OnlineAligner(), frame_lattice((480, 270), 5), {}
    for time, frame in enumerate(clip):
        found = project(aligner.update(frame), points) - torch.tensor([2 * time, 0])
        if time > 30 and aligner.measured:
            misses[time] = float((found - points).norm(dim=1).mean())
    assert aligner.segment == 0 and 59 in misses and max(misses.values()) < 2, misses


@needs_bench
@pytest.mark.slow
@pytest.mark.parametrize("repeats", [0, 8, 10, 12, 15])
def test_lanes_that_match_further_along_close_no_loop(repeats):
    frames = list(images(BENCH / "real/ucf_long_jump.avi", "rgb24"))
    aligner, centre, landed, jumps = OnlineAligner(), torch.tensor([[160.0, 120.0]], dtype=torch.float64), None, []
    for frame in frames[:1] * repeats + frames:  # which moves the keyframes
        pose = aligner.update(frame)
        if landed is not None:
            jumps.append(float((project(pose.inverse() @ landed, centre) - project(aligner.step, centre)).norm()))
        landed = pose
    assert max(jumps[-60:]) < 5  # the camera has come to rest by then
