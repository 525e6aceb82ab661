"""Masks, folders, stacks and odd clips as users really have them."""

import os
import signal
from dataclasses import replace
from pathlib import Path

import av
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageFilter

from tests.support import SIZE, alignment_of, blobs, encode, filmed, other_place
from trgmc_gpu import TrgmcError, TrgmcWarning, align, render
from trgmc_gpu.batch.regions import read_removal
from trgmc_gpu.cli import main
from trgmc_gpu.errors import FileAccessError
from trgmc_gpu.geometry import identities, invert, rotations, scale_and_shift
from trgmc_gpu.geometry.camera import PINHOLE
from trgmc_gpu.geometry.optics import Optics
from trgmc_gpu.geometry.shutter import RollingShutter, neighbours_along
from trgmc_gpu.media.sources import open_clip
from trgmc_gpu.media.tiff import write_stack

LABELS = np.zeros(SIZE[::-1], np.uint8)
LABELS[20:60, 40:80], LABELS[100:140, 120:200], LABELS[80:88, 280:288] = 1, 2, 3
WHITE = Image.fromarray(255 * (LABELS > 0).astype(np.uint8))
STILL = alignment_of(identities(3))


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def with_palette(colours):
    image = Image.fromarray(LABELS)
    image.putpalette(colours)
    return image


MASKS = {
    "numbers.png": lambda: Image.fromarray(LABELS),
    "numbers and white.png": lambda: Image.fromarray(np.where(LABELS == 3, 255, LABELS).astype(np.uint8)),
    "16 bits.png": lambda: Image.fromarray(LABELS.astype(np.uint16) ** 9),
    "dark palette.png": lambda: with_palette([0, 0, 0, 0, 0, 64, 9, 9, 9, 224, 224, 192]),
    "white alpha.png": lambda: Image.merge("RGBA", [Image.new("L", SIZE, 255)] * 3 + [WHITE]),
    "black alpha.png": lambda: Image.merge("LA", [Image.new("L", SIZE), WHITE]),
    "opaque.png": lambda: WHITE.convert("RGBA"),
    "clear edge.png": lambda: Image.merge(
        "LA", [WHITE, Image.fromarray(np.pad(np.full((183, 320), 255, np.uint8), ((1, 0), (0, 0))))]
    ),
    "one frame.gif": lambda: WHITE,
    "noisy.jpg": lambda: WHITE,
    "soft.png": lambda: WHITE.filter(ImageFilter.GaussianBlur(1)),
    "half size.png": lambda: WHITE.reduce(2),
}


@pytest.mark.parametrize("name", MASKS)
def test_every_kind_of_mask_marks_the_same_pixels(name):
    MASKS[name]().save(name)
    assert (read_removal(Path(name), STILL) != (LABELS > 0)).sum() <= 12  # a corner of each may be rounded


def test_noise_marks_nothing_and_an_inverted_mask_is_doubted():
    Image.fromarray(np.random.default_rng(0).integers(0, 3, LABELS.shape, np.uint8)).save("noise.png")
    assert not read_removal(Path("noise.png"), STILL).any()
    WHITE.point(lambda level: 255 - level).save("inverted.png")
    with pytest.warns(TrgmcWarning, match="marks 92% of the frame"):
        read_removal(Path("inverted.png"), STILL)


def test_a_mask_of_another_shape_is_refused():
    WHITE.resize((100, 100)).save("square.png")
    with pytest.raises(TrgmcError, match=r"square.png: the mask is 100x100, which is not the shape"):
        read_removal(Path("square.png"), STILL)


def test_a_video_or_a_stack_of_masks_has_one_for_each_frame():
    labels = np.stack([np.roll(LABELS, 8 * time, 1) for time in range(3)])
    tifffile.imwrite("masks.tif", labels, imagej=True, metadata={"axes": "TYX"})
    encode("mattes.mp4", (255 * (labels[:, ::2, ::2, None] > 0)).repeat(3, 3).astype(np.uint8))
    encode("numbers.mkv", labels, "ffv1", "gray", source_format="gray")
    for name in ("masks.tif", "mattes.mp4", "numbers.mkv"):
        masks = read_removal(Path(name), STILL)
        assert len(masks) == 3 and (masks[2] != (labels[2] > 0)).sum() <= 12
    flags = ["--write", "clean", "--remove", "mattes.mp4", "--ignore", "mattes.mp4"]
    assert main([*flags, encode("a.mp4", other_place(3))]) == 0


@pytest.mark.parametrize(
    ("frames", "others"),
    [
        ("img_{:03}.png", "flow_x_{:03}.png"),
        ("{}.png", "{}_mask.png"),
        ("{:03}.bmp", "{:03}.png"),
        ("t{}_c2.png", "t{}_c1.png"),
        ("{:04}_0.png", "{:04}_1.png"),
    ],
)
def test_one_series_of_images_is_read_and_the_other_is_named(frames, others):
    os.mkdir("a")
    for number, frame in enumerate(other_place(4)):
        Image.fromarray(frame).save(f"a/{frames.format(number)}")
        WHITE.save(f"a/{others.format(number)}")
    with pytest.warns(TrgmcWarning, match=f"{frames.format(0)} are read, and not those like {others.format(0)}"):
        assert align("a").between(0, 3)[0, 2] == pytest.approx(-6, abs=0.1)


@pytest.mark.parametrize(
    "names",
    [
        [f"2024-05-01T12-0{minute}-0{second}.png" for minute in range(2) for second in range(3)],
        [
            f"{prefix}{number}.png"
            for prefix, numbers in (("IMG_", (7, 8, 9)), ("IMGA", (1, 2, 3)))
            for number in numbers
        ],
    ],
)
def test_times_and_a_change_of_prefix_are_one_series(names):
    os.mkdir("a")
    for name in names:
        WHITE.save(f"a/{name}")
    assert open_clip("a").expected_frames == 6


def test_numbered_parts_are_all_read_and_named():
    os.mkdir("a")
    for name in (f"a/day{day}_{number:03}.png" for day in (1, 2) for number in range(3)):
        WHITE.save(name)
    with pytest.warns(TrgmcWarning, match="day1_000.png are read, and then those like day2_000"):
        assert open_clip("a").expected_frames == 6


def stabilised(pages, **options):
    tifffile.imwrite("a.tif", pages, photometric="minisblack", **options)
    assert main(["--write", "stabilized", "--crop", "1", "a.tif"]) == 0
    return tifffile.TiffFile("trgmc_out/a/stabilized.tif")


PAGES = np.stack([blobs(0, 64, 64)[..., 0]] * 4)


@pytest.mark.parametrize(("dtype", "offset"), [(np.uint8, 0), (np.uint32, 2**31 + 1), (np.float64, 1e6 + 1e-3)])
def test_a_stack_of_one_channel_keeps_its_type_and_its_digits(dtype, offset):
    pages = PAGES.astype(dtype) * dtype(1000 if dtype == np.uint32 else 1) + dtype(offset)
    pages[:, 20:40, 20:40] = pages[0, 0, 0]
    with stabilised(pages, metadata={"axes": "TYX"}) as file:
        found = file.asarray().reshape(pages.shape)
    assert found.dtype == dtype and np.allclose(found[:, 25:35, 25:35], pages[0, 0, 0], 0, 1e-6)


def test_a_stack_keeps_its_units():
    with stabilised(PAGES, metadata={"axes": "TYX"}, resolution=(250, 250), resolutionunit="CENTIMETER") as file:
        assert (file.pages[0].resolution, file.pages[0].resolutionunit) == ((250, 250), tifffile.RESUNIT.CENTIMETER)
    sizes = {"PhysicalSizeX": 0.65, "PhysicalSizeXUnit": "µm", "TimeIncrement": 2.5, "TimeIncrementUnit": "ms"}
    with stabilised(PAGES, ome=True, metadata={"axes": "TYX"} | sizes) as file:
        assert sizes.items() <= tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"].items()
    text = "ImageJ=1.54\nimages=4\nframes=4\nunit=µm\nfinterval=2.5\n".encode()
    with stabilised(PAGES, description=text, metadata=None) as file:
        assert (file.imagej_metadata["unit"], file.imagej_metadata["finterval"]) == (r"\u00B5m", 2.5)


def test_a_stack_that_cannot_be_written_gives_the_cause_and_leaves_nothing():
    resource = pytest.importorskip("resource")
    tifffile.imwrite("a.tif", PAGES, imagej=True, metadata={"axes": "TYX"})
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (9000, limits[1]))
    try:
        with pytest.raises(FileAccessError, match=r"b\.tif: cannot be written: File too large"):
            write_stack(Path("b.tif"), [torch.zeros(40, 1, 64, 64)], 40, open_clip("a.tif"))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert os.listdir() == ["a.tif"]


def test_a_vertical_panorama_stands_upright():
    camera = scale_and_shift(280, 280, 159.5, 91.5)
    tilts = rotations(torch.linspace(-0.7, 0.7, 20).double())[:, [2, 0, 1]][:, :, [2, 0, 1]]
    _, canvas = render.mosaic(other_place(20), alignment_of(camera @ tilts @ invert(camera)))
    top, bottom = canvas.to_canvas([(160, 70), (160, 110)], 10)
    assert (bottom - top).tolist() == pytest.approx([0, 40], abs=3) and canvas.size[1] > canvas.size[0]


def test_a_trimmed_video_is_created_later():
    def dated(output, stream):
        output.metadata["creation_time"] = "2024-12-31T23:59:59.500000Z"

    assert main(["--write", "stabilized", "--start", "1", encode("a.mp4", filmed()[1], prepare=dated)]) == 0
    with av.open("trgmc_out/a/stabilized.mp4") as file:
        assert {each.metadata["creation_time"][:19] for each in (file, *file.streams)} == {"2025-01-01T00:00:00"}


def test_one_frame_with_a_shutter_and_frames_of_four_pixels_are_drawn():
    shutter = RollingShutter(PINHOLE, 0.8, (0, 1 / SIZE[1], -0.5), neighbours_along(STILL.homographies))
    one = replace(STILL, _optics=Optics.of_shot(shutter, STILL.homographies, STILL.steps))[1]
    picture, _ = render.background(other_place(3), one)
    assert (picture[:3].cpu().permute(1, 2, 0) - torch.from_numpy(other_place(3)[1]).int()).abs().float().mean() < 6
    assert main(["--write", "all", encode("a.mkv", other_place(3)[:, :2, :2], "ffv1")]) == 0
    assert Image.open("trgmc_out/a/background.png").size == (2, 2)


def test_a_stale_output_is_not_sent_to_a_flag_that_refuses_it(capsys):
    Path("boxes.txt").write_text("1,1,10,10,20,20\n")
    assert main(["--write", "csv", "--boxes", "boxes.txt", encode("a.mp4", other_place(3))]) == 0
    assert main(["--write", "csv", "a.mp4"]) == 0
    said = capsys.readouterr().err
    assert "tracks.txt: left from" in said and "give their boxes" in said and "--write" not in said
