import shutil
import threading
from types import SimpleNamespace

import av
import numpy as np
import pytest
import torch
from PIL import Image

from tests.support import BENCH, SIZE, drift, encode, filmed, gap, needs_bench
from trgmc_gpu import TrgmcError, TrgmcWarning, align, render
from trgmc_gpu.media.clip import HLG, PQ, PixelFormat
from trgmc_gpu.media.decoding import Clock
from trgmc_gpu.media.pixels import tone_map
from trgmc_gpu.media.sources import open_clip


class Decoder:
    """Sliceable, as torchcodec's is."""

    metadata = SimpleNamespace(average_fps=50.0)

    def __init__(self, frames):
        self.frames = torch.from_numpy(frames).permute(0, 3, 1, 2)

    def __len__(self):
        return len(self.frames)

    def __getitem__(self, index):
        return self.frames[index]


FORMS = {
    "tensor": lambda x: torch.from_numpy(x).permute(0, 3, 1, 2).contiguous(),
    "grey": lambda x: x[..., 1],
    "list": list,
    "generator": lambda x: (torch.from_numpy(frame).permute(2, 0, 1) for frame in x),
    "pillow": lambda x: [Image.fromarray(frame) for frame in x],
    "decoder": Decoder,
    "alpha": lambda x: np.concatenate([x, 0 * x[..., :1]], -1),
    "reversed channels": lambda x: x[..., ::-1],
    "0 to 1": lambda x: x / 255,
    "0 to 255": lambda x: x.astype(np.float16),
    "normalised": lambda x: (x / 255 - [0.485, 0.456, 0.406]) / 0.225,
    "thermal": lambda x: x[..., 1].astype(np.uint16) + 30000,
    "big-endian": lambda x: x.astype(">i4"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_kind_of_source_aligns(device, form):
    scene, frames = filmed()
    result = align(FORMS[form](frames[:7].copy()), device=device)
    assert result.size == SIZE and result.measured.all() and drift(result, scene.truth[:7]) < 0.1


def test_layout_and_fps():
    frames = filmed()[1][:3].copy()
    result = align(torch.from_numpy(frames).permute(3, 0, 1, 2), layout="CTHW", fps=10)
    assert result.size == SIZE and result.times.tolist() == [0, 0.1, 0.2]
    assert align(Decoder(frames)).times[1] == 0.02


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (np.zeros((0, 8, 8)), {}, "no frames"),
        (np.zeros((8, 8)), {}, r"\(8, 8\)"),
        (torch.zeros(2, 9, 9, 3), {}, "layout="),
        (np.zeros((2, 8, 8)), {"layout": "XYZ"}, "layout"),
        (np.zeros((2, 8, 8)), {"fps": 0}, "fps"),
        (np.zeros((2, 8, 8)), {"device": "gpu"}, "device"),
        (np.broadcast_to(np.uint8(0), (2, 20000, 20000)), {}, "over the limit"),
        (42, {}, "int"),
        (["a.png"], {}, "numbers"),
    ],
)
def test_a_wrong_source_is_refused(source, options, message):
    with pytest.raises(TrgmcError, match=message) as caught:
        align(source, **options)
    assert isinstance(caught.value, ValueError)


@pytest.mark.parametrize(
    "name", ["a b.mp4", "café 视频.mp4", "%03d.mp4", "pipe:0", "concat:a|b.mp4", "-x.mp4", "\udce9.mp4"]
)
def test_a_path_is_only_ever_a_file(clip_file, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    shutil.copy(clip_file, name)
    assert sum(len(block.times) for block in open_clip(name).read(None, PixelFormat.GREY, SIZE)) == 24


def test_files_that_are_not_video_are_named_with_the_cause(tmp_path, clip_file):
    (tmp_path / "empty.mp4").touch()
    (tmp_path / "words.mp4").write_text("not a video " * 99)
    (tmp_path / "notes.txt").write_text("not a video\n" * 999)
    (tmp_path / "list.mp4").write_text(f"ffconcat version 1.0\nfile {clip_file.name}\n")
    (tmp_path / "folder").mkdir()
    with av.open(str(tmp_path / "sound.wav"), "w") as output:
        stream = output.add_stream("pcm_s16le", rate=8000, layout="mono")
        frame = av.AudioFrame.from_ndarray(np.zeros((1, 800), np.int16), layout="mono")
        frame.rate = 8000
        output.mux(stream.encode(frame))
    causes = {"empty.mp4": "empty", "sound.wav": "audio but no video", "folder": "no image", "gone.mp4": "no such file"}
    for name in (*causes, "words.mp4", "notes.txt", "list.mp4"):
        with pytest.raises(TrgmcError, match=f"{name}: .*{causes.get(name, 'not a video')}") as caught:
            align(tmp_path / name)
        assert isinstance(caught.value, FileNotFoundError if name == "gone.mp4" else ValueError)


@pytest.mark.parametrize("suffix", ["mkv", "avi"])
def test_a_file_that_is_cut_short_keeps_what_decodes(tmp_path, suffix):
    path = encode(tmp_path / f"clip.{suffix}", filmed()[1], "mjpeg", "yuvj420p")
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.warns(TrgmcWarning, match="kept the") as caught:
        result = align(path)
    assert 10 < len(result) < 40 and f" {len(result)} frames" in str(caught[0].message)


def test_a_file_that_is_damaged_midway_goes_on(tmp_path, clip_file):
    data = bytearray(clip_file.read_bytes())
    data[len(data) * 3 // 4 : len(data) * 3 // 4 + 3000] = b"\xff" * 3000
    (tmp_path / "clip.mp4").write_bytes(data)
    with pytest.warns(TrgmcWarning, match="damaged"):
        assert len(align(tmp_path / "clip.mp4")) >= 20


def test_metadata_that_is_not_utf8(tmp_path):
    path = encode(
        tmp_path / "clip.mp4", filmed()[1][:2], prepare=lambda output, _: output.metadata.update(title="QQQQ")
    )
    path.write_bytes(path.read_bytes().replace(b"QQQQ", b"\xe9\xff\xfe\xe9"))
    assert len(align(path)) == 2


def test_times_start_at_zero_and_always_rise():
    clock = Clock(SimpleNamespace(guessed_rate=10, average_rate=10), None)
    times = [clock.tick(stamp) for stamp in (8.0, 8.5, 2.0, 2.25, 2.25, None)]
    assert times == pytest.approx([0, 0.5, 0.6, 0.85, 0.95, 1.05])


@pytest.mark.parametrize("mirror", [False, True])
@pytest.mark.parametrize("turns", range(4))
def test_rotation_and_mirror_tags_are_applied(tmp_path, turns, mirror):
    frames = filmed()[1][:2]
    path = encode(
        tmp_path / "clip.mp4", frames, prepare=lambda _, stream: stream.set_display_rotation(90 * turns, hflip=mirror)
    )
    expected = np.rot90(frames, turns, (1, 2))[:, :, :: -1 if mirror else 1]
    assert np.abs(next(open_clip(path).read()).pixels.permute(0, 2, 3, 1).numpy() - expected.astype(int)).mean() < 8


def test_narrow_16_bit_grey_in_files(tmp_path):
    scene, frames = filmed()
    thermal = frames[:7, :, :, 1].astype(np.uint16) // 2 + 29000
    for number, frame in enumerate(thermal):
        Image.fromarray(frame).save(tmp_path / f"{number}.png")
    for source in (tmp_path, encode(tmp_path / "clip.mkv", thermal, "ffv1", "gray16le", source_format="gray16le")):
        assert drift(align(source), scene.truth[:7]) < 0.1
        assert next(open_clip(source).read()).pixels.float().std() > 20


def test_a_folder_as_people_leave_it(tmp_path):
    frames = filmed()[1][:11]
    for number, frame in enumerate(frames):
        image, exif = Image.fromarray(frame), Image.Exif()
        if number % 3 == 1:
            image, exif[0x0112] = image.transpose(Image.Transpose.ROTATE_90), 6
        (image.convert("RGBA") if number % 3 == 2 else image).save(
            tmp_path / f"f{number}.{'PNG' if number % 2 else 'png'}", exif=exif
        )
    for stray in ("Thumbs.db", "._f1.png", "notes.txt"):
        (tmp_path / stray).write_text("stray")
    Image.new("RGB", (9, 9)).save(tmp_path / "cover.jpg")
    assert gap(align(tmp_path).homographies, align(frames).homographies) < 0.05
    (tmp_path / "f4.png").write_text("damaged")
    with pytest.warns(TrgmcWarning, match="f4.png"):
        assert len(align(tmp_path)) == 10


@pytest.mark.parametrize(("transfer", "white", "grey"), [(PQ, 0.58, 0.38), (HLG, 0.75, 0.38)])
def test_hdr_keeps_black_grey_and_white_in_their_places(transfer, white, grey):
    signal = (np.array([0, grey, white, 1]) * 65535).astype(np.uint16)[None, :, None].repeat(3, 2)
    black, middle, paper, peak = tone_map(torch.from_numpy(signal.astype(np.int32)).permute(2, 0, 1)[None], transfer)[
        0, 1, 0
    ].tolist()
    assert black == 0 and 100 < middle < 130 and 225 < paper < peak


@pytest.mark.parametrize(("transfer", "expected"), [(1, 97), (HLG, 108), (PQ, 108)])
def test_10_bit_grey_stays_grey(tmp_path, transfer, expected):
    def tag(_, stream):
        stream.codec_context.color_trc, stream.codec_context.colorspace = transfer, 9

    path = encode(tmp_path / "a.mp4", np.full((2, 64, 64, 3), 97, np.uint8), pix_fmt="yuv420p10le", prepare=tag)
    assert (next(open_clip(path).read()).pixels.int() - expected).abs().max() <= 4


@needs_bench
@pytest.mark.parametrize(
    ("name", "count", "size"),
    [
        ("phone_rot90_hlg_editlist.mp4", 77, (1080, 1920)),
        ("rotate_and_mirror.mp4", 30, (720, 1080)),
        ("interlaced_raw.h264", 250, (320, 240)),
        ("odd_size_321x241.mp4", 25, (321, 241)),
        ("nonzero_start.mp4", 12, (200, 112)),
        ("vfr_screen_recording.mp4", 63, (3026, 1386)),  # its last frame is held, which is no damage
        ("cradle.gif", 36, (200, 150)),
        ("audio_and_cover_art.mp4", 60, (640, 360)),
        ("resolution_change_vp9.ivf", 500, (640, 360)),
    ],
)
def test_files_from_real_cameras(name, count, size):
    result = align(BENCH / "formats" / name, config="fast")
    assert (len(result), result.size) == (count, size) and result.times[0] == 0 and (result.times.diff() > 0).all()


def test_a_picture_that_is_abandoned_leaves_no_thread(clip_file):
    alignment, before = align(clip_file), set(threading.enumerate())
    frames = render.stabilize(clip_file, alignment)
    next(frames)
    frames.close()
    assert set(threading.enumerate()) <= before
