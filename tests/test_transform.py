import pickle
import threading
import weakref

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader, default_collate

from tests.support import SIZE, alignment_of, autocast, blobs, filmed, gap, other_place
from trgmc_gpu import Compensate, TrgmcError, TrgmcWarning, transform
from trgmc_gpu.evaluation import metrics
from trgmc_gpu.geometry import frame_lattice, identities, project, resizing, scale_and_shift, translations
from trgmc_gpu.media.pixels import resize


def clip_of(frames):
    return torch.from_numpy(frames.copy()).permute(0, 3, 1, 2).contiguous()


@pytest.fixture(scope="module")
def shaky():
    scene, frames = filmed("shake", 40, players=0)
    return clip_of(frames[:8]), scene.truth[:8]


@pytest.mark.parametrize("fill", ["background", "zeros", "border", "crop"])
def test_the_background_stands_still(device, shaky, fill):
    clip = shaky[0].to(device)
    out = Compensate(fill=fill)(clip)
    assert (out.shape, out.dtype, out.device) == (clip.shape, clip.dtype, clip.device)
    inner = (..., slice(30, -30), slice(30, -30)) if fill in ("zeros", "border") else ...
    assert out.float().std(0)[inner].mean() < 0.4 * clip.float().std(0)[inner].mean()
    assert (out.amax(1) == 0).any() == (fill == "zeros")


@pytest.mark.parametrize(("reference", "frame"), [("first", 0), ("middle", 4), ("last", 7)])
def test_the_reference_frame_is_untouched(shaky, reference, frame):
    assert torch.equal(Compensate(reference)(shaky[0])[frame], shaky[0][frame])


@pytest.mark.parametrize("layout", ["TCHW", "CTHW", "THWC"])
@pytest.mark.parametrize("kind", ["numpy", "float", "half", "normalised"])
def test_layouts_and_types_come_back_as_they_went_in(shaky, layout, kind):
    scale, shift = {"numpy": (1, 0), "float": (1 / 255, 0), "half": (1, 0), "normalised": (1 / 58, -2)}[kind]
    clip = shaky[0].permute(*map("TCHW".index, layout))
    clip = clip.numpy() if kind == "numpy" else (clip * scale + shift).to(torch.half if kind == "half" else torch.float)
    out = Compensate(layout=layout, fill="border")(clip)
    assert (type(out), out.dtype, out.shape) == (type(clip), clip.dtype, clip.shape)
    back = (torch.as_tensor(out).float().permute(*map(layout.index, "TCHW")) - shift) / scale
    assert (back - Compensate(fill="border")(shaky[0])).abs().mean() < 0.5


def test_one_bad_clip_changes_no_other(device, shaky):
    clips = torch.stack([shaky[0].float(), torch.full(shaky[0].shape, torch.nan), clip_of(other_place(8)).float()]).to(
        device
    )
    compensate = Compensate()
    out, warps, aligned = compensate.details(clips)
    assert aligned.all(1).tolist() == [True, False, True] and out[1].isnan().all() and out[::2].isfinite().all()
    for number in (0, 2):
        assert gap(warps[number], compensate.details(clips[number]).warps) < 0.01


@pytest.mark.parametrize("dtype", ["uint16", ">u2", "int16", "uint32", "int32", "uint64"])
def test_deep_frames_keep_their_type_and_their_range(shaky, dtype):
    white = min(np.iinfo(dtype).max, 2**32 - 1)
    clip = (shaky[0].numpy().clip(max=200) / 200 * white).astype(dtype)
    expected = Compensate(fill="border")(shaky[0].clamp(max=200)).numpy()
    for given in [clip] if dtype == ">u2" else [clip, torch.from_numpy(clip)]:
        out = Compensate(fill="border")(given)
        assert (type(out), out.dtype) == (type(given), given.dtype) and np.array_equal(out[4], clip[4])
        assert np.abs(np.asarray(out) / white * 200 - expected).max() < 12


@pytest.mark.parametrize("fault", [RuntimeError("CUDA error: an illegal memory access"), torch.OutOfMemoryError()])
def test_faults_are_raised(shaky, monkeypatch, fault):
    def fail(self):
        raise fault

    monkeypatch.setattr(transform.ClipBatch, "align", fail)
    with pytest.raises(type(fault)):
        Compensate()(torch.stack([shaky[0]] * 2))


def test_a_batch_too_large_for_the_memory_is_freed_and_halved(shaky, monkeypatch):
    real, held = transform.ClipBatch.align, []

    def small_device(self):
        assert not any(reference() is not None for reference in held)
        if len(self._clips) > 1:
            hog = torch.zeros(1)
            held.append(weakref.ref(hog))
            raise torch.OutOfMemoryError
        return real(self)

    monkeypatch.setattr(transform.ClipBatch, "align", small_device)
    assert Compensate().details(torch.stack([shaky[0]] * 3)).aligned.all() and len(held) == 2


def test_a_clip_that_cannot_be_aligned_passes_through():
    noise = torch.randint(0, 256, (6, 3, 64, 64), generator=torch.Generator().manual_seed(0), dtype=torch.uint8)
    for clip in (noise, noise[:0]):
        out, warps, aligned = Compensate(fill="crop").details(clip)
        assert torch.equal(out, clip) and torch.equal(warps, identities(len(clip))) and not aligned.any()


def test_sparse_small_clips():
    scene, frames = filmed("pan", 60)
    clip = resize(clip_of(frames[::8]), (112, 112))
    _, warps, aligned = Compensate().details(clip)
    assert aligned.all() and metrics.drift(warps, scene.truth[::8] @ resizing((112, 112), SIZE), (112, 112)) < 0.3


def test_sparse_frames_that_are_far_from_both_ends_of_the_clip():
    wide = blobs(8, 112, 500)
    places = [*range(0, 320, 40), *range(320, -1, -40)]
    _, warps, aligned = Compensate("first", layout="THWC").details(np.stack([wide[:, x : x + 160] for x in places]))
    assert aligned.all() and (warps[:, 0, 2] - torch.tensor(places)).abs().max() < 1


def test_a_given_alignment_only_warps_also_after_resizing(shaky, monkeypatch):
    monkeypatch.delattr(transform, "ClipBatch")
    small, indices = (160, 100), [7, 0, 3]
    warps = Compensate().details(resize(shaky[0][indices], small), alignment_of(shaky[1])[indices]).warps
    assert metrics.drift(warps, shaky[1][indices] @ resizing(small, SIZE), small) < 1e-6
    with pytest.raises(TrgmcError, match=r"alignment\[indices\]"):
        Compensate()(shaky[0][:3], alignment=alignment_of(shaky[1]))


def test_the_whole_view_keeps_every_frame_in_the_picture():
    corners = project(Compensate(view="whole").details(clip_of(filmed("pan", 60)[1][::4])).warps, frame_lattice(SIZE))
    assert corners.min() > -0.01 and (corners < torch.tensor(SIZE)).all() and corners[..., 0].max() > SIZE[0] - 2


def shifts_along(xs):
    return translations(torch.tensor([[x, 0] for x in xs], dtype=torch.float64))


@pytest.mark.parametrize(
    ("shots", "expected"), [([0] * 8, range(-8, 8, 2)), ([0] * 3 + [1] * 5, [-4, -2, 0, -2, 0, 2, 4, 6])]
)
def test_a_new_segment_does_not_show_but_each_shot_has_its_own_reference(shots, expected):
    labels = {"segments": torch.tensor([0] * 3 + [1] * 5), "shots": torch.tensor(shots)}
    alignment = alignment_of(shifts_along([0, 2, 4, 0, 2, 4, 6, 8]), steps=shifts_along([-2] * 8), **labels)
    out, warps, aligned = Compensate().details(clip_of(other_place(8)), alignment)
    assert aligned.all() and gap(warps, shifts_along(expected)) < 1e-6
    assert bool((out.int() - out[4])[..., 10:-10].abs().max() <= 1) == (max(shots) == 0)


@pytest.mark.parametrize(
    "change",
    [[[0.2, 0, 0], [0, 0.2, 0], [0, 0, 0]], [[0.06, 0, 0], [0, 0, 0], [0, 0, 0]], [[0, 0, 0], [0, 0, 0], [0, 5e-4, 0]]],
    ids=["zoom", "stretch", "tilt"],
)
def test_steps_that_add_up_to_a_wild_warp_are_followed_only_in_part(change):
    centre = scale_and_shift(1, 1, (SIZE[0] - 1) / 2, (SIZE[1] - 1) / 2)
    step = centre @ (identities() + torch.tensor(change)) @ centre.inverse()
    alignment = alignment_of(identities(16), steps=step.expand(16, 3, 3))
    warps = Compensate("first").details(torch.zeros(16, 1, *SIZE[::-1]), alignment).warps

    top_left, top_right, bottom_left, bottom_right = project(warps, frame_lattice(SIZE)).unbind(1)
    sides = [top_right - top_left, bottom_right - bottom_left, bottom_left - top_left, bottom_right - top_right]
    scales = torch.stack(sides, 1).norm(dim=-1) / (torch.tensor(SIZE) - 1).repeat_interleave(2)
    assert scales.min() > 1 / 3 and scales.max() < 3
    assert (scales[:, 0] / scales[:, 1] - 1).abs().max() < 1.5 and (scales[:, 2] / scales[:, :2].mean(1)).max() < 1.5
    assert gap(warps[0], warps[1] @ step) < 0.9 * gap(identities(), step)  # stiller than it was filmed


def test_it_leaves_the_process_alone(device, shaky):
    clip, state, threads = shaky[0].to(device), torch.get_rng_state(), threading.active_count()
    sample = Compensate()({"label": torch.tensor(3), "video": clip, "name": "a"})
    with autocast(device):
        again, label = pickle.loads(pickle.dumps(Compensate()))(clip, 3)
    assert torch.equal(sample["video"], again) and sample["label"] == label == 3
    assert torch.equal(state, torch.get_rng_state()) and threading.active_count() == threads


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_it_runs_in_workers_after_the_parent_has_used_it(shaky, method):
    compensate = Compensate()
    expected = compensate(shaky[0])
    options = {"num_workers": 1, "multiprocessing_context": method, "timeout": 120}
    (out,) = DataLoader([shaky[0]], batch_size=None, collate_fn=compensate, **options)
    assert (out.float() - expected).abs().mean() < 0.05


def test_a_wrong_call_is_refused(shaky):
    for call in (
        lambda: Compensate(fill="zero"),
        lambda: Compensate(layout="THWC")(shaky[0]),
        lambda: Compensate()(np.zeros(3)),
    ):
        with pytest.raises(TrgmcError):
            call()


@pytest.fixture(scope="module")
def panning():
    return clip_of(other_place(8)), alignment_of(shifts_along(range(0, 16, 2)))


def test_an_alignment_in_the_sample_is_used_and_collates(device, panning, monkeypatch):
    monkeypatch.delattr(transform, "ClipBatch")
    sample = {"video": panning[0].to(device), "alignment": panning[1], "label": 3}
    expected = Compensate()(sample["video"], alignment=panning[1])
    assert torch.equal(Compensate()(sample)["video"], expected)
    batch = Compensate()(default_collate([sample, sample]))
    assert torch.equal(batch["video"][1], expected) and batch["alignment"] == [panning[1]] * 2


@pytest.mark.parametrize(
    "change",
    [lambda clip: clip.flip(-1), lambda clip: clip[..., 10:-10, 50:-10], lambda clip: clip.flip(-1)[..., 40:-40] / 255],
    ids=["flip", "crop", "both"],
)
def test_an_alignment_that_does_not_fit_is_noticed(device, panning, change):
    clip = change(panning[0].to(device))
    with pytest.warns(TrgmcWarning, match="put Compensate first"):
        Compensate()(clip, alignment=panning[1])
    with pytest.warns(TrgmcWarning, match="put Compensate first.*aligned again"):
        out, _ = Compensate()(clip, panning[1])
    assert torch.equal(out, Compensate()(clip))


def test_a_whole_video_s_alignment_in_the_sample_does_not_stop_it(panning):
    with pytest.warns(TrgmcWarning, match=r"alignment\[indices\]"):
        out, _ = Compensate()(panning[0][:4], panning[1])
    assert torch.equal(out, Compensate()(panning[0][:4]))


def test_the_fill_shows_the_background_but_no_other_frame_s_actor(device):
    """The camera tilts up after an actor, who has swayed on one spot until then."""
    tall, lifts = blobs(2, 160, 200) // 3 + 60, [0] * 11 + [8, 16, 24, 32, 40]
    frames = np.stack([tall[40 - lift : 160 - lift] for lift in lifts])
    for time in range(11):
        frames[time, 85:, 90 + 3 * (time % 3) : 110 + 3 * (time % 3)] = 255, 0, 0
    poses = translations(torch.tensor([[0.0, -lift] for lift in lifts], dtype=torch.float64))
    last = Compensate()(clip_of(frames).to(device), alignment=alignment_of(poses, (200, 120)))[-1].cpu()
    assert last[0].max() < 160
    assert (last.permute(1, 2, 0).numpy()[80:, :60].astype(int) - tall[120:, :60]).std() < 1
    assert (last[:, 85:, 90:110].float().diff(dim=2).abs().max()) < 6  # smooth, where a repeated edge would streak


def test_it_runs_with_deterministic_algorithms_and_calls_nothing_that_cuda_refuses_then(shaky, monkeypatch):
    refused = {"median", "nanmedian", "kthvalue", "histc", "bincount", "put", "put_", "cumsum of floats"}
    called = set()

    class Noting(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            name = func.overloadpacket.__name__
            called.add("cumsum of floats" if name == "cumsum" and args[0].is_floating_point() else name)
            return func(*args, **kwargs or {})

    expected = Compensate()(shaky[0])
    torch.use_deterministic_algorithms(True)
    try:
        assert torch.equal(Compensate()(shaky[0]), expected)
        monkeypatch.setattr("trgmc_gpu.kernels.forms.compiled_kernels", lambda: None)  # the forms that CUDA runs
        with Noting():
            Compensate()(shaky[0])
            Compensate()(shaky[0], alignment=alignment_of(shaky[1]))
    finally:
        torch.use_deterministic_algorithms(False)
    assert "grid_sampler_2d" in called and not called & refused
