import gc
import os
import struct
import tempfile
import threading

import numpy as np
import pytest
from PIL import Image

from tests.support import BENCH, decoded, encode, filmed, needs_bench
from trgmc_gpu import TrgmcError, TrgmcWarning, align, render
from trgmc_gpu.batch.finding import find_clips
from trgmc_gpu.cli import main
from trgmc_gpu.media.clip import PixelFormat
from trgmc_gpu.media.sources import open_clip

FRAMES = np.random.default_rng(0).integers(0, 256, (4, 32, 48, 3), np.uint8)
PAGES = {
    "8-bit": FRAMES[..., 0],
    "16-bit": FRAMES[..., 0] * np.uint16(9),
    "float": np.where(FRAMES[..., 0] == 7, np.nan, FRAMES[..., 0] / 255).astype(np.float32),
}


def save(path, frames, **options):
    first, *others = map(Image.fromarray, frames)
    first.save(path, save_all=True, append_images=others, **options)
    return path


def read(path):
    clip = open_clip(path)
    (block,) = clip.read(None, PixelFormat.GREY, clip.size)
    return block


@pytest.mark.parametrize("kind", PAGES)
def test_every_page_of_a_tiff_is_a_frame(tmp_path, kind):
    np.testing.assert_array_equal(read(save(tmp_path / "a.tif", PAGES[kind])).pixels, PAGES[kind])


def test_thumbnails_are_not_frames(tmp_path):
    path = save(tmp_path / "a.tif", [FRAMES[0, :8, :8], *FRAMES, FRAMES[0, :30, :40]], tiffinfo={254: 0})
    before, entry, after = path.read_bytes().rpartition(struct.pack("<HHI", 254, 4, 1))
    path.write_bytes(before + entry + b"\1" + after[1:])  # the last page is large, but marked as a preview
    np.testing.assert_array_equal(next(open_clip(tmp_path / "a.tif").read()).pixels.permute(0, 2, 3, 1), FRAMES)


def test_a_stack_that_is_cut_short_says_so(tmp_path):
    path = save(tmp_path / "a.tif", FRAMES)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 5 // 8])
    with pytest.warns(TrgmcWarning, match="kept the 2 frames"):
        read(path)


@pytest.mark.parametrize("name", ["a.webp", "a.png"])
def test_animations_keep_their_times(tmp_path, name):
    path = save(tmp_path / name, FRAMES, duration=[40, 100, 500, 40], lossless=True)
    assert read(path).times == pytest.approx([0, 0.04, 0.14, 0.64])


def test_stacks_in_a_tree_and_in_a_list(tmp_path):
    (tmp_path / "frames").mkdir()
    for number in range(3):
        save(tmp_path / "frames" / f"{number}.tif", FRAMES[:1])
    for name in ("a.tif", "b.webp", "c.png"):
        save(tmp_path / name, FRAMES)
    (tmp_path / "list.txt").write_text("a.tif 1\nb.webp 2\nc.png 3\nframes 4\n")
    for source in (tmp_path, tmp_path / "list.txt"):
        assert [name for _, name, *_ in find_clips(str(source), "out").clips] == ["a", "b", "c", "frames"]
    with pytest.warns(TrgmcWarning, match="only the first frame"):
        open_clip(tmp_path)


@needs_bench
@pytest.mark.parametrize("name", ["stack_16bit.tif", "stack_float.tif", "animated.webp"])
def test_stacks_from_other_programs(name):
    assert len(align(BENCH / "formats" / name)) == 12


@pytest.fixture
def data(tmp_path):
    data = encode(tmp_path / "a.mp4", filmed()[1][:5, :96, :128]).read_bytes()
    assert data.index(b"moov") > data.index(b"mdat")
    return data


def feed(path, data):
    threading.Thread(target=path.write_bytes, args=(data,), daemon=True).start()


def test_a_named_pipe_gives_every_output_and_leaves_no_copy(tmp_path, data, monkeypatch):
    (tmp_path / "spools").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "spools"))
    os.mkfifo(tmp_path / "pipe")
    feed(tmp_path / "pipe", data)
    assert main(["-q", "--write", "all", "-o", str(tmp_path / "out"), str(tmp_path / "pipe")]) == 0
    for kind in ("clean", "panorama", "stabilized"):
        assert len(decoded(tmp_path / "out" / "pipe" / f"{kind}.mp4")[1]) == 5
    gc.collect()
    assert not list((tmp_path / "spools").glob("trgmc*"))


def test_a_named_pipe_is_used_up_until_it_is_fed_again(tmp_path, data):
    os.mkfifo(pipe := tmp_path / "pipe")
    feed(pipe, data)
    alignment = align(pipe)
    with pytest.raises(TrgmcError, match="pipe: .*already read"):
        render.background(pipe, alignment)
    feed(pipe, data)
    assert len(list(render.stabilize(pipe, alignment))) == 5


def test_an_inherited_pipe(data):
    reader, writer = os.pipe()
    os.write(writer, data)
    os.close(writer)
    alignment = align(f"/dev/fd/{reader}")
    assert len(alignment) == 5
    with pytest.raises(TrgmcError, match=f"/dev/fd/{reader}: .*already read"):
        render.background(f"/dev/fd/{reader}", alignment)
    os.close(reader)
