"""All of `--hwaccel` that a CPU can run. Software codecs stand in for the engines, with the same layouts."""

import av
import numpy as np
import pytest
import torch

from tests.support import BENCH, decoded, encode, filmed, gap, needs_bench
from trgmc_gpu import Alignment, Config, align
from trgmc_gpu.batch import running
from trgmc_gpu.batch.job import Job, Settings
from trgmc_gpu.batch.preprocessing import run_here
from trgmc_gpu.errors import HardwareError
from trgmc_gpu.media import decoding as software
from trgmc_gpu.media import encoding, hardware
from trgmc_gpu.media.clip import HLG, PQ, PixelFormat, block_length
from trgmc_gpu.media.video import ColourTags, VideoFile
from trgmc_gpu.render.footage import Footage

CPU = torch.device("cpu")
without_cuda = pytest.mark.skipif(torch.cuda.is_available(), reason="the real engines must fail")


def as_nvdec(path, *, hwaccel, decoder_name, **options):
    """It refuses a decoder that has no path to NVDEC, as FFmpeg would."""
    usual = VideoFile(path).decoder_name
    if not av.Codec(decoder_name or usual).hardware_configs:
        raise RuntimeError("Hardware accelerated decode requested but no stream is compatible")
    for frame, time in software.decode(path, decoder_name=decoder_name and usual, **options):
        layout = "p010le" if frame.format.components[0].bits > 8 else "nv12"
        yield frame.reformat(format=layout, src_color_range=frame.color_range, dst_color_range=frame.color_range), time


@pytest.fixture
def engines(monkeypatch):
    """Gives the layouts of the frames that the encoder got."""
    layouts, describe = [], encoding._describe
    monkeypatch.setattr(running, "_DEVICE_TYPE", "cpu")
    monkeypatch.setattr(hardware, "decode", as_nvdec)
    monkeypatch.setattr(encoding, "_GPU_ENCODERS", {"h264": "libx264"})
    monkeypatch.setattr(encoding, "encoder_options", lambda *_, **__: {"crf": "12", "preset": "veryfast"})
    monkeypatch.setattr(encoding, "_describe", lambda *all: (layouts.append(all[1].format.name), describe(*all)))
    return layouts


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    return encode(tmp_path_factory.mktemp("clip") / "a.mp4", filmed()[1])


def run(clip, out, hwaccel=True):
    settings = Settings(Config(), ("alignment", "panorama", "stabilized"), "cpu", hwaccel=hwaccel)
    record = run_here(Job(str(clip), str(out), str(clip)), settings)
    assert record["status"] == "done", record["cause"]
    assert len(decoded(out / "stabilized.mp4")[1]) == len(decoded(out / "panorama.mp4")[1]) == record["frames"]
    return " ".join(record["warnings"])


def test_planes_pass_through_dlpack_unchanged():
    luma, chroma = torch.randint(256, (3, 1, 18, 26)).byte(), torch.randint(256, (3, 2, 9, 13)).byte()
    frames = list(hardware.frames_of(luma, chroma))
    first, second = frames[1].planes
    assert second.buffer_ptr == first.buffer_ptr + 18 * first.line_size and first.line_size == second.line_size == 256
    assert all(map(torch.equal, hardware.planes_of(frames), (luma, chroma)))
    assert np.array_equal(frames[2].to_ndarray(format="yuv420p").ravel()[18 * 26 :], chroma[2].flatten())


@pytest.mark.parametrize(
    ("pix_fmt", "tags", "quarters"),
    [
        ("yuv420p", (2, 0, 2, 2), 0),
        ("yuv420p", (1, 1, 1, 1), 1),
        ("yuvj420p", (6, 2, 2, 2), 2),
        ("yuv420p10le", (1, 1, 1, 1), 3),
        ("yuv420p10le", (9, 1, 9, PQ), 0),
        ("yuv420p10le", (9, 1, 9, HLG), 0),
    ],
)
def test_colours_depths_and_turns_agree_with_the_software(engines, tmp_path, pix_fmt, tags, quarters):
    def prepare(output, stream):
        ColourTags(*tags).apply_to(stream.codec_context)
        stream.set_display_rotation(90 * quarters)

    expected = VideoFile(encode(tmp_path / "a.mp4", filmed()[1][:3], pix_fmt=pix_fmt, prepare=prepare))
    found = hardware.DeviceFile.checked(expected, CPU)
    assert hardware.difference(next(found.read()).pixels, next(expected.read()).pixels) < 2
    greys = [
        next(each.read(None, PixelFormat.GREY, (found.size[0] // 2, found.size[1] // 2))).pixels
        for each in (found, expected)
    ]
    assert greys[0].dtype == torch.uint8 and torch.stack(greys).flatten(1).float().corrcoef()[0, 1] > 0.98
    if expected.has_plain_planes:
        assert all(map(torch.equal, *(next(each.read(form=PixelFormat.YUV)).planes for each in (found, expected))))


@needs_bench
@pytest.mark.parametrize(
    "name", ["phone_rot90_hlg_editlist.mp4", "phone_hdr10_av1_portrait.mp4", "rotate_and_mirror.mp4"]
)
def test_real_files_pass_the_check(engines, name):
    assert hardware.DeviceFile.checked(VideoFile(BENCH / "formats" / name), CPU).home == CPU


def test_av1_is_given_to_a_decoder_with_a_hardware_path(engines, monkeypatch, tmp_path):
    expected = VideoFile(encode(tmp_path / "a.mp4", filmed()[1][:9], "libsvtav1"))
    found = hardware.DeviceFile.checked(expected, CPU)
    own, wanted = (next(each.read(None, PixelFormat.GREY, expected.size)) for each in (found, expected))
    assert torch.equal(own.pixels, wanted.pixels) and np.array_equal(own.times, wanted.times)
    monkeypatch.setattr(hardware, "_WITH_NVDEC", {})
    with pytest.raises(HardwareError, match="no stream is compatible"):
        hardware.DeviceFile.checked(expected, CPU)


@without_cuda
def test_without_a_driver_av1_gets_as_far_as_opening_the_card(tmp_path):
    with pytest.raises(HardwareError) as raised:
        hardware.DeviceFile.checked(VideoFile(encode(tmp_path / "a.mp4", filmed()[1][:2], "libsvtav1")), CPU)
    assert isinstance(raised.value.__cause__, av.FFmpegError)


@pytest.mark.parametrize(("encoder", "layout"), [("libx264", "yuv420p"), ("libx265", "yuv420p10le")])
def test_the_check_of_a_decoder_sees_a_late_frame_that_is_stale(engines, monkeypatch, encoder, layout):
    def stale(*arguments, **options):
        frames = list(as_nvdec(*arguments, **options))
        return ((frames[min(number, 40)][0], time) for number, (_, time) in enumerate(frames))

    hardware.check_decoder(encoder, layout, CPU)
    monkeypatch.setattr(hardware, "decode", stale)
    with pytest.raises(HardwareError, match="frames differ"):
        hardware.check_decoder(encoder, layout, CPU)


def test_the_outputs_agree_with_the_software(engines, clip, tmp_path):
    assert not run(clip, tmp_path / "gpu") and engines == ["nv12"] * 3
    run(clip, tmp_path / "cpu", hwaccel=False)
    assert gap(*(Alignment.load(tmp_path / each / "alignment.npz").homographies for each in ("gpu", "cpu"))) < 0.05
    first, second = (decoded(tmp_path / each / "stabilized.mp4")[0].astype(int) for each in ("gpu", "cpu"))
    assert np.abs(first - second).mean() < 1


def test_without_a_cuda_device_it_warns(clip, tmp_path):
    assert "hwaccel needs a CUDA device" in run(clip, tmp_path / "out")


@without_cuda
def test_without_a_driver_both_fall_back(monkeypatch, clip, tmp_path):
    monkeypatch.setattr(running, "_DEVICE_TYPE", "cpu")
    said = run(clip, tmp_path / "out")
    assert "NVDEC failed" in said and "decoded in software" in said
    assert "NVENC failed" in said and "encoded in software" in said


def test_engines_that_garble_the_chroma_fail_their_checks(engines, monkeypatch, clip, tmp_path):
    planes_of, frames_of = hardware.planes_of, hardware.frames_of
    monkeypatch.setattr(hardware, "planes_of", lambda frames: (planes_of(frames)[0], planes_of(frames)[1].flip(1)))
    monkeypatch.setattr(hardware, "frames_of", lambda luma, chroma: frames_of(luma, chroma.flip(1)))
    said = run(clip, tmp_path / "out")
    assert "NVDEC's frames differ" in said and "NVENC's test video differs" in said


@pytest.mark.parametrize("calls", [1, 2, 3], ids=["aligning", "the background", "drawing"])
def test_a_decoder_that_fails_later_costs_nothing_but_time(engines, monkeypatch, clip, tmp_path, calls):
    left = iter(range(calls))

    def failing(*arguments, **options):
        is_sound = next(left, None) is not None
        for number, item in enumerate(as_nvdec(*arguments, **options)):
            if number > 20 and not is_sound:
                raise av.error.ExternalError(1, "lost")
            yield item

    monkeypatch.setattr(hardware, "decode", failing)
    assert "NVDEC failed (ExternalError" in run(clip, tmp_path / "out")


def test_an_encoder_that_fails_after_its_check_costs_nothing_but_time(engines, monkeypatch, clip, tmp_path):
    monkeypatch.setattr(running, "check_encoder", lambda *_: None)
    monkeypatch.setattr(encoding, "_GPU_ENCODERS", {"h264": "no_such_encoder"})
    assert "done again in software" in run(clip, tmp_path / "out")
    assert not list((tmp_path / "out").glob(".partial*"))


def test_damage_is_left_to_the_software(engines, tmp_path):
    path = encode(tmp_path / "a.mkv", filmed()[1])
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(HardwareError, match="could not decode every frame"):
        list(hardware.DeviceFile.checked(VideoFile(path), CPU).read(None, PixelFormat.GREY, (32, 32)))
    assert "damaged or cut short" in run(path, tmp_path / "out")


def test_a_gpu_s_reader_holds_a_whole_batch(clip):
    footage = Footage(clip, align(clip), "meta")
    assert footage.blocks_ahead * (block_length(footage.clip.size) // 2) >= footage.batch_length(1) > 32
