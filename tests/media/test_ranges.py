import numpy as np
import pytest
import torch
from PIL import Image

from tests.support import BENCH, alignment_of, blobs, encode, needs_bench
from trgmc_gpu import TrgmcError, TrgmcWarning, align, render
from trgmc_gpu.geometry import identities
from trgmc_gpu.media import decoding, images
from trgmc_gpu.media.clip import PixelFormat, excerpt
from trgmc_gpu.media.options import Span, parse_span
from trgmc_gpu.media.sources import open_clip
from trgmc_gpu.render.footage import Footage

LENGTH, SIZE = 60, (96, 64)
WIDE = blobs(5, SIZE[1], SIZE[0] + LENGTH)
FRAMES = np.stack([WIDE[:, shift : shift + SIZE[0]] for shift in range(LENGTH)])
UNEVEN = np.cumsum(np.tile([100, 40, 250], LENGTH // 3))


def with_keyframes(path, stamps=None, codec="libx264", settings="open-gop=0"):
    def prepare(_, stream):
        stream.codec_context.gop_size, stream.codec_context.max_b_frames = 10, 3
        if codec == "libx264":
            stream.codec_context.options["x264-params"] = f"b-adapt=0:scenecut=0:{settings}"

    return encode(path, FRAMES, codec, stamps=stamps, prepare=prepare)


def read(clip, wanted=None):
    pixels, times, _ = zip(*clip.read(wanted, PixelFormat.GREY, (32, 24)), strict=True)
    return torch.cat(pixels), np.concatenate(times)


def assert_is_a_slice(source, first, stop, **options):
    pixels, times = read(open_clip(source, **options))
    part = excerpt(open_clip(source, **options), Span(times[first], times[stop]))
    part_pixels, part_times = read(part)
    assert part.first_number == first
    assert torch.equal(part_pixels, pixels[first:stop])
    np.testing.assert_allclose(part_times, times[first:stop], rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "options", "seeks"),
    [
        ("b_frames.mp4", {}, True),
        ("open_groups.mp4", {"settings": "open-gop=1"}, True),
        ("uneven.mkv", {"stamps": UNEVEN}, True),
        ("late.ts", {"stamps": 9000 + 100 * np.arange(LENGTH)}, True),
        ("edit_list.mp4", {"stamps": 100 * np.arange(LENGTH) - 400}, True),
        ("mpeg4.mkv", {"codec": "mpeg4"}, True),
        ("no_stamps.h264", {}, False),
    ],
)
def test_a_range_is_a_slice_of_the_whole(tmp_path, name, options, seeks):
    path = with_keyframes(tmp_path / name, **options)
    for first in (0, 9, 10, 39, 40, 43):
        assert_is_a_slice(path, first, first + 7)
    time = read(open_clip(path))[1][43]
    assert (open_clip(path).seek(time).first_number > 30) == seeks


@needs_bench
@pytest.mark.parametrize(
    "name", ["joined_with_jump.ts", "h264_bframes.avi", "nonzero_start.mp4", "stack_16bit.tif", "animated.webp"]
)
def test_a_range_of_a_messy_file(name):
    path = BENCH / "formats" / name
    length = len(read(open_clip(path))[1])
    assert_is_a_slice(path, 2 * length // 3, length - 1)


def test_aligning_and_drawing_decode_little_before_the_range(tmp_path, monkeypatch):
    path, decoded, real = with_keyframes(tmp_path / "a.mp4"), [], decoding._decoded
    whole = torch.cat([block.pixels for block in open_clip(path).read()])
    monkeypatch.setattr(decoding, "_decoded", lambda *given: (decoded.append(f.time) or f for f in real(*given)))
    alignment = align(path, start=1.5, end="0:01.8")
    assert alignment.frames.tolist() == list(range(45, 54)) and alignment.times[0] == pytest.approx(1.5)
    assert set(alignment._evidence.keyframes) | set(alignment._evidence.link_frames.flat) <= set(range(45, 54))
    drawn = torch.stack(list(render.stabilize(path, alignment, smoothing=0, crop=1, device="cpu")))
    assert (drawn.float() - whole[45:54]).abs().mean() < 1
    assert not [time for time in decoded if 0.2 < time < 1.3]


def test_a_range_of_images_and_arrays(tmp_path, monkeypatch):
    for number, frame in enumerate(FRAMES[:20]):
        Image.fromarray(frame).save(tmp_path / f"{number}.png")
    for source in (tmp_path, FRAMES, list(FRAMES)):
        assert_is_a_slice(source, 11, 15, fps=10)
    assert align(iter(FRAMES), start=1.1, end=1.5, fps=10).frames.tolist() == [11, 12, 13, 14]

    (tmp_path / "3.png").write_bytes(b"damaged")
    opened, real = [], images.read_image
    monkeypatch.setattr(images, "read_image", lambda path: opened.append(int(path.stem)) or real(path))
    alignment = align(tmp_path, start=1.1, end=1.5, fps=10)
    assert alignment.frames.tolist() == [10, 11, 12, 13]
    first = next(render.stabilize(tmp_path, alignment, smoothing=0, crop=1, device="cpu"))
    assert np.abs(first.permute(1, 2, 0).numpy() - FRAMES[11].astype(int)).mean() < 1
    assert set(opened) == {0, 11, 12, 13, 14}

    (tmp_path / "12.png").write_bytes(b"damaged")
    with pytest.warns(TrgmcWarning, match="left out 1 damaged"):
        align(tmp_path, start=1.1, end=1.5, fps=10)


def test_numbers_that_the_packets_do_not_confirm_are_found_by_decoding(tmp_path):
    clip = open_clip(with_keyframes(tmp_path / "a.mp4"))
    assert clip.seek(1.5, 45).first_number == 40
    assert clip.seek(1.5, 44).first_number == 0


def test_ignore_counts_from_the_first_frame_of_the_source():
    ignore = np.zeros(FRAMES.shape[:3], bool)
    ignore[34] = True
    alignment = align(FRAMES, start=1, end=1.3, ignore=ignore)
    assert alignment.frames[~alignment.measured].tolist() == [34]
    with pytest.raises(TrgmcError, match="counts from the source's first frame"):
        align(FRAMES, start=1, end=1.3, ignore=ignore[30:39])


def test_footage_gives_the_brightness_of_its_rows(tmp_path):
    path, rows = with_keyframes(tmp_path / "a.mp4"), [42, 43, 50]
    longer = alignment_of(identities().expand(LENGTH + 1, 3, 3), SIZE)
    for source in (path, FRAMES):
        pixels, times, _ = zip(*Footage(source, longer[rows], "cpu").grey((32, 24)), strict=True)
        assert torch.equal(torch.cat(pixels), read(open_clip(source))[0][rows])
        assert np.array_equal(np.concatenate(times), longer.times[rows])
        with pytest.raises(TrgmcError, match="has no frame 60"):
            list(Footage(source, longer[55:], "cpu").grey((32, 24)))


def test_times_as_people_write_them():
    assert parse_span("1:02.5", "1:00:03") == (62.5, 3603)
    assert parse_span(" 90 ", "100:00") == (90, 6000)
    for wrong in ("1:75", "-1", "nan", "", "1m", True, [1]):
        with pytest.raises(TrgmcError, match="start must be"):
            parse_span(wrong, None)
    with pytest.raises(TrgmcError, match="has no frame from 9 s on"):
        align(FRAMES, start=9)
