"""Each option, by its effect on what is written."""

import os
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
from PIL import Image

from tests.support import blobs, decoded, encode
from trgmc_gpu import Alignment, TrgmcError, preprocess
from trgmc_gpu.batch import running
from trgmc_gpu.cli import main

WIDTH, HEIGHT, LENGTH = 128, 80, 16
COLOURS = blobs(2, HEIGHT + 8, WIDTH + 2 * LENGTH, grain=8)
PLACE = COLOURS // 4 + COLOURS[..., :1] // 4 * 3  # pale, so that 4:2:0 loses little
# A pan of two pixels a frame, which shakes up and down.
FRAMES = np.stack([PLACE[4 * (n % 2) :, 2 * n :][:HEIGHT, :WIDTH] for n in range(LENGTH)])
OUT = Path("trgmc_out/a")


@pytest.fixture(autouse=True)
def video(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    encode("a.mp4", FRAMES)


def run(kinds, *flags, source="a.mp4"):
    assert main(["-q", "--write", f"alignment,{kinds}", *flags, source]) == 0


def stabilized(*flags):
    run("stabilized", *flags)
    return decoded(OUT / "stabilized.mp4")[0].astype(float)


def difference(first, second):
    return np.abs(first - second).mean()


def detail(frames):
    return np.abs(np.diff(frames, axis=2)).mean()


def described(path):
    with av.open(str(path)) as container:
        codec = container.streams.video[0].codec_context
        return codec.name, codec.pix_fmt, codec.color_trc, codec.color_primaries, codec.colorspace


def planes(path):
    with av.open(str(path)) as container:
        frames = list(container.decode(video=0))
    rows = [np.frombuffer(frame.planes[0], "<u2").reshape(frame.height, -1)[:, : frame.width] for frame in frames]
    return np.stack(rows).astype(int)


def test_smoothing_crop_border_and_locked():
    def shake(frames):
        return difference(frames[1:, :, :-2], frames[:-1, :, 2:])

    assert difference(stabilized("--smoothing", "0", "--crop", "1"), FRAMES) < 8
    assert shake(stabilized("--smoothing", "0.5")) < shake(stabilized("--smoothing", "0")) / 2
    assert detail(stabilized("--crop", "0.5")) == pytest.approx(detail(stabilized("--crop", "1")) / 2, rel=0.2)
    filled = stabilized("--border", "fill")
    assert min(difference(filled[8], PLACE[top : top + HEIGHT, 16 : 16 + WIDTH]) for top in (1, 2, 3)) < 10
    locked = stabilized("--locked")
    assert difference(locked[0], locked[-1]) < 8 < difference(filled[0], filled[-1]) / 3


def test_projection_and_max_size():
    run("background,report")
    assert "on a flat canvas" in (OUT / "report.html").read_text("utf-8")
    flat = np.asarray(Image.open(OUT / "background.png"))
    run("background,report", "--projection", "sphere")
    assert "on a sphere canvas" in (OUT / "report.html").read_text("utf-8")
    assert not np.array_equal(Image.open(OUT / "background.png"), flat)
    run("background,mosaic,panorama", "--max-size", "65")
    assert Image.open(OUT / "background.png").width == Image.open(OUT / "mosaic.png").width == 65
    assert decoded(OUT / "panorama.mp4")[0].shape[2] == 64


def test_a_changed_option_redraws_only_what_it_affects(monkeypatch, capsys):
    kinds = "csv,background,panorama,masks,stabilized"

    def redrawn(kinds, *flags):
        before = {path.name: path.stat().st_mtime_ns for path in OUT.glob("[!.]*")}
        run(kinds, *flags)
        return {path.name for path in OUT.glob("[!.]*") if path.stat().st_mtime_ns != before.get(path.name)}

    run(kinds)
    monkeypatch.delattr(running, "ClipBatch")
    assert redrawn(kinds, "--smoothing", "1", "--crf", "17", "--start", "0") == set()
    assert redrawn(kinds, "--crop", "0.7") == {"stabilized.mp4"}
    assert redrawn("background", "--projection", "flat") == {"background.png"}
    assert redrawn(kinds, "--crop", "0.7", "--projection", "flat") == {"panorama.mp4"}
    size = (OUT / "stabilized.mp4").stat().st_size
    assert redrawn(kinds, "--crop", "0.7", "--projection", "flat", "--crf", "40") == {"panorama.mp4", "stabilized.mp4"}
    assert (OUT / "stabilized.mp4").stat().st_size < size / 2
    assert not capsys.readouterr().err
    assert redrawn("stabilized", "--codec", "ffv1") == {"stabilized.mkv"}
    assert "stabilized.mp4: left from other settings" in capsys.readouterr().err
    assert redrawn("stabilized", "--codec", "ffv1") == set()
    assert redrawn("csv", "--locked") == set()
    assert "locked changes none of the outputs to write; it is for: stabilized" in capsys.readouterr().err


@pytest.mark.parametrize("flags", [[], ["--online"]])
def test_every_output_of_a_range_has_the_numbers_of_the_source(flags):
    Path("boxes.txt").write_text("".join(f"{n + 1},1,{60 - 2 * n},{30 - 4 * (n % 2)},10,20\n" for n in range(LENGTH)))
    run("all", "--start", "0.2", "--end", "0:00.4", "--boxes", "boxes.txt", *flags)
    numbers = list(range(6, 12))
    assert Alignment.load(OUT / "alignment.npz").frames.tolist() == numbers
    assert sorted(os.listdir(OUT / "masks")) == [f"{number:06d}.png" for number in numbers]
    table = np.loadtxt(OUT / "homographies.csv", delimiter=",", skiprows=1, usecols=(0, 1))
    np.testing.assert_allclose(table, np.c_[numbers, np.divide(numbers, 30)], atol=1e-6)
    motion = np.loadtxt(OUT / "GMC-a.txt")
    assert motion[:, 0].tolist() == numbers
    np.testing.assert_allclose(motion[1:, 6], [-4, 4, -4, 4, -4], atol=0.5)
    tracks = np.loadtxt(OUT / "tracks.txt", delimiter=",")
    np.testing.assert_allclose(tracks[:, [0, 2, 3]], [[number + 1, 48, 30] for number in numbers], atol=0.5)
    frames, times = decoded(OUT / "clean.mp4")
    assert difference(frames, FRAMES[6:12].astype(float)) < 10
    assert times == pytest.approx(np.arange(6) / 30, abs=1e-4)
    assert len(decoded(OUT / "stabilized.mp4")[0]) == 6

    run("csv", "--start", "0.3")
    assert Alignment.load(OUT / "alignment.npz").frames.tolist() == list(range(9, LENGTH))


@pytest.mark.parametrize(("name", "sound_codec"), [("b.mp4", "aac"), ("b.mkv", "pcm_s16le"), ("b.ts", "mp2")])
def test_sound_is_cut_to_match(name, sound_codec):
    rate = 48000
    sound = np.zeros((1, 4 * rate), np.float32)
    for second in (0.5, 2.0, 3.5):
        sound[0, int(second * rate) :][:1600] = 0.8 * np.sin(np.arange(1600) / 5)

    def add_sound(output, _):
        stream = output.add_stream(sound_codec, rate=rate, layout="mono")
        frame = av.AudioFrame.from_ndarray(sound, "fltp", "mono")
        frame.rate, frame.pts, frame.time_base = rate, 0, Fraction(1, rate)
        output.mux(stream.encode(frame) + stream.encode())

    encode(name, FRAMES, stamps=750 * np.arange(LENGTH), prepare=add_sound)
    for codec, suffix in (("h264", "mp4"), ("ffv1", "mkv")):
        run("stabilized", "--start", "1.4", "--end", "2.5", "--codec", codec, source=name)
        path = f"trgmc_out/b/stabilized.{suffix}"
        with av.open(path) as container:
            pieces = [(frame.time, frame.to_ndarray()[0]) for frame in container.decode(audio=0)]
        loud = np.concatenate([time + np.flatnonzero(np.abs(piece) > 0.4) / rate for time, piece in pieces])
        assert decoded(path)[1] == pytest.approx([0, 0.25, 0.5, 0.75], abs=1e-3)
        assert loud[0] == pytest.approx(0.5, abs=0.015) and loud[-1] < 0.6
        assert (pieces[0][0], pieces[-1][0]) == pytest.approx((0, 1), abs=0.05)


def test_fps_times_a_folder():
    os.mkdir("a")
    for number, frame in enumerate(FRAMES[:6]):
        Image.fromarray(frame).save(f"a/{number}.png")
    for fps in (5, 10):
        run("stabilized", "--fps", str(fps), source="a")
        assert decoded(OUT / "stabilized.mp4")[1] == pytest.approx(np.arange(6) / fps)


@pytest.mark.parametrize("transfer", [16, 18])
def test_hevc_keeps_ten_bits_and_hdr(transfer):
    def tag(_, stream):
        codec = stream.codec_context
        codec.color_trc, codec.color_primaries, codec.colorspace = transfer, 9, 9

    encode("a.mkv", FRAMES.astype(np.uint16) * 160 + 9000, "ffv1", "yuv420p10le", source_format="rgb48le", prepare=tag)
    flags = "--codec", "hevc", "--crf", "0", "--smoothing", "0", "--crop", "1"
    run("stabilized,clean,panorama", *flags, source="a.mkv")
    for kind in ("stabilized", "clean", "panorama"):
        assert described(OUT / f"{kind}.mp4") == ("hevc", "yuv420p10le", transfer, 9, 9)
        assert planes(OUT / f"{kind}.mp4")[:, 20:60, 20:100].mean() == pytest.approx(planes("a.mkv").mean(), abs=15)
    for kind in ("stabilized", "clean"):
        errors = planes(OUT / f"{kind}.mp4") - planes("a.mkv")
        assert np.abs(errors).mean() < 1 and abs(errors.mean()) < 0.3
    run("stabilized", source="a.mkv")
    assert described(OUT / "stabilized.mp4")[:4] == ("h264", "yuv420p", 1, 1)


@pytest.mark.parametrize("source", ["a.tif", "a.mkv"])
def test_ffv1_keeps_16_bit_values(source):
    values = 29000 + FRAMES[:, :79, :127].astype(np.uint16) @ np.array([3, 2, 1], np.uint16)
    first, *others = map(Image.fromarray, values)
    first.save("a.tif", save_all=True, append_images=others)
    encode("a.mkv", values, "ffv1", "gray16le", source_format="gray16le")
    run("stabilized,clean,panorama", "--codec", "ffv1", "--smoothing", "0", "--crop", "1", source=source)
    assert described(OUT / "stabilized.mkv")[:2] == ("ffv1", "gray16le")
    assert np.array_equal(planes(OUT / "stabilized.mkv"), values)
    assert (planes(OUT / "clean.mkv") == values).mean() > 0.95
    assert np.median(planes(OUT / "panorama.mkv")) == pytest.approx(np.median(values), abs=50)
    run("stabilized", "--codec", "ffv1", "--locked", source=source)
    locked = planes(OUT / "stabilized.mkv")
    assert difference(locked[0], locked[-1]) < 15 and locked.mean() == pytest.approx(values.mean(), abs=50)


def test_ffv1_says_when_it_cannot_keep_the_values(capsys):
    first, *others = map(Image.fromarray, FRAMES[:4, ..., 0].astype(np.float32) / 255)
    first.save("a.tif", save_all=True, append_images=others)
    run("stabilized", "--codec", "ffv1", source="a.tif")
    assert "stretched to 8 bits" in capsys.readouterr().err
    assert decoded(OUT / "stabilized.mkv")[0].std() > 30


def test_a_dash_reads_standard_input():
    command = [sys.executable, "-m", "trgmc_gpu", "--write", "stabilized", "--start", "0.2", "-"]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    subprocess.run(command, input=Path("a.mp4").read_bytes(), env=environment, check=True)
    assert len(decoded("trgmc_out/stdin/stabilized.mp4")[0]) == LENGTH - 6


def test_preprocess_takes_the_same_options():
    options = {"start": 0.1, "end": "0:00.4", "fps": 25, "smoothing": 0.5, "crop": 0.9, "border": "fill"}
    options |= {"projection": "flat", "max_size": 100, "codec": "hevc", "crf": 30}
    (record,) = preprocess("a.mp4", "trgmc_out", write="alignment,background,stabilized", locked=True, **options)
    assert record["frames"] == 9 and described(OUT / "stabilized.mp4")[:2] == ("hevc", "yuv420p")
    written = (OUT / ".trgmc.json").stat().st_mtime_ns
    run("background,stabilized", "--locked", *(f"--{key.replace('_', '-')}={value}" for key, value in options.items()))
    assert (OUT / ".trgmc.json").stat().st_mtime_ns == written
    with pytest.raises(TrgmcError, match="crop"):
        preprocess("a.mp4", "other", crop=2)
    assert not os.path.exists("other")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--start 2 --end 0:01", "end (1 s) must come after start (2 s)"),
        ("--start soon", "start must be"),
        ("--end -1", "end must be"),
        ("--fps 0", "fps must be"),
        ("--smoothing nan", "smoothing must be"),
        ("--crop 80", "crop is"),
        ("--border black", "unknown border"),
        ("--projection cylindrical", "did you mean 'cylinder'"),
        ("--max-size 0", "max_size must be"),
        ("--codec h265", "unknown codec"),
        ("--crf 52", "crf must be"),
        ("--codec ffv1 --crf 3", "crf does not apply"),
    ],
)
def test_a_bad_value_is_refused_before_any_work(capsys, flags, message):
    assert main([*flags.split(), "a.mp4"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and os.listdir() == ["a.mp4"]
