from fractions import Fraction

import av
import numpy as np
import pytest
from av.video.reformatter import ColorRange, Colorspace

from tests.support import decoded, encode, filmed
from trgmc_gpu.cli import main

PATCHES = np.array(
    [[20, 20, 20], [128, 128, 128], [235, 235, 235], [200, 40, 40], [40, 180, 60], [50, 60, 210]], np.uint8
)


def write(path, kinds):
    assert main(["-q", "--write", kinds, "-o", str(path.parent / "out"), str(path)]) == 0
    return [path.parent / "out" / path.stem / f"{kind}.mp4" for kind in kinds.split(",")]


@pytest.mark.parametrize("full_range", [False, True])
@pytest.mark.parametrize(("matrix", "tag"), [(Colorspace.ITU601, 6), (Colorspace.ITU709, 1), (Colorspace.ITU601, 2)])
def test_colours_keep_their_values(tmp_path, matrix, tag, full_range):
    levels = ColorRange.JPEG if full_range else ColorRange.MPEG
    image = av.VideoFrame.from_ndarray(PATCHES[None].repeat(66, 0).repeat(32, 1), "rgb24")  # chroma has odd rows
    planes = image.reformat(format="yuv420p", dst_colorspace=matrix, dst_color_range=levels)
    with av.open(str(tmp_path / "patches.mp4"), "w") as output:
        stream = output.add_stream("libx264", rate=30, width=192, height=66, options={"crf": "1"})
        stream.codec_context.colorspace, stream.codec_context.color_range = tag, levels
        for planes.pts in range(3):
            output.mux(stream.encode(planes))
        output.mux(stream.encode())
    for path in write(tmp_path / "patches.mp4", "stabilized,clean,panorama"):
        frames, _ = decoded(path)
        assert frames.shape == (3, 66, 192, 3), path.name
        assert np.abs(frames[1, 32, 16:192:32].astype(int) - PATCHES).max() <= 3, path.name


@pytest.mark.parametrize(
    ("name", "codec", "start"), [("a.mp4", "aac", 0), ("b.mkv", "pcm_s16le", 0), ("c.mov", "aac", 2)]
)
def test_a_beep_stays_on_its_frame(tmp_path, name, codec, start):
    rate, frames = 48000, filmed()[1][:30, :64, :96]
    sound = np.zeros((1, rate), np.float32)
    sound[0, rate // 2 : rate // 2 + 1600] = 0.8 * np.sin(np.arange(1600) / 5)

    def add_sound(output, _):
        stream = output.add_stream(codec, rate=rate, layout="mono")
        frame = av.AudioFrame.from_ndarray(sound, "fltp", "mono")
        frame.rate, frame.pts, frame.time_base = rate, start * rate, Fraction(1, rate)
        output.mux(stream.encode(frame) + stream.encode())

    source = encode(tmp_path / name, frames, stamps=3000 * start + 100 * np.arange(30), prepare=add_sound)
    for path in write(source, "stabilized,panorama"):
        with av.open(str(path)) as container:
            loud = next(f for f in container.decode(audio=0) if np.abs(f.to_ndarray()).max() > 0.4)
            assert container.streams.audio[0].codec_context.name == "aac"
        beep = loud.time + (np.abs(loud.to_ndarray()[0]) > 0.4).argmax() / rate
        assert beep == pytest.approx(decoded(path)[1][15], abs=0.025)


def test_timing_orientation_and_pixel_shape_are_kept(tmp_path):
    stamps = [0, 100, 130, 900, 1000, 4000]

    def tag(_, stream):
        stream.codec_context.sample_aspect_ratio = Fraction(2)
        stream.set_display_rotation(90)

    for path in write(
        encode(tmp_path / "a.mp4", filmed("still", 6)[1], stamps=stamps, prepare=tag), "stabilized,clean"
    ):
        frames, times = decoded(path)
        assert times == pytest.approx([stamp / 3000 for stamp in stamps], abs=1e-4)
        assert np.abs(frames[0] - np.rot90(filmed("still", 6)[1][0]).astype(int)).mean() < 10
        with av.open(str(path)) as container:
            stream = container.streams.video[0]
            assert (stream.sample_aspect_ratio, stream.codec_context.name, stream.codec_context.pix_fmt) == (
                Fraction(1, 2),
                "h264",
                "yuv420p",
            )
        assert path.read_bytes().index(b"moov") < path.read_bytes().index(b"mdat")
