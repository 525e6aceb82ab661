"""What a video holds besides pictures and sound is kept, or named."""

import struct
from fractions import Fraction

import av
import numpy as np
import pytest
import torch
from PIL import Image

from tests.support import alignment_of, encode, filmed
from trgmc_gpu import TrgmcError, TrgmcWarning, align, render
from trgmc_gpu.cli import main
from trgmc_gpu.geometry import identities
from trgmc_gpu.media.carrying import later_timecode

FRAMES = np.zeros((60, 32, 48, 3), np.uint8)
NTSC, MILLISECOND = Fraction(30000, 1001), Fraction(1, 1000)
TAGS = {"location": "+10.0000+020.0000/", "title": "a walk", "creation_time": "2020-01-02T03:04:05.000000Z"}


def tagged(tags):
    def prepare(output, stream):
        if output.format.name != "matroska":
            output.options["movflags"] = "use_metadata_tags" if tags.keys() - TAGS.keys() else "faststart"
        output.metadata.update(tags)
        stream.metadata["timecode"] = "10:20:59:20"
        chapters = enumerate([(0, 400), (400, 1200), (1200, 2000)], 1)
        output.set_chapters(
            [
                {"id": n, "start": a, "end": b, "time_base": MILLISECOND, "metadata": {"title": f"part {n}"}}
                for n, (a, b) in chapters
            ]
        )

    return prepare


def rewritten(source, name="out.mp4", rows=slice(15, 45)):
    alignment = alignment_of(identities(60), (48, 32))[rows]
    frames = torch.zeros(len(alignment), 3, 32, 48, dtype=torch.uint8)
    render.save(frames, source.with_name(name), source=source, alignment=alignment)
    return av.open(source.with_name(name))


@pytest.mark.filterwarnings("ignore:.*keep its subtitle track")  # beside a timecode, FFmpeg unlinks the chapters' track
@pytest.mark.parametrize("source", ["a.mov", "a.mkv"])
@pytest.mark.parametrize("name", ["out.mp4", "out.mkv"])
@pytest.mark.parametrize("more", [{}, {"com.apple.quicktime.make": "Apple"}])
def test_tags_timecode_and_chapters_are_true_to_the_range(tmp_path, source, name, more):
    with rewritten(encode(tmp_path / source, FRAMES, prepare=tagged(TAGS | more)), name) as video:
        tags = {key.lower(): text for each in (video, video.streams.video[0]) for key, text in each.metadata.items()}
        chapters = [(c["metadata"]["title"], float(c["start"] * c["time_base"])) for c in video.chapters()]
    created = "2020-01-02T03:04:05.500000Z" if name == "out.mkv" else TAGS["creation_time"]  # MP4 has whole seconds
    assert (TAGS | more | {"timecode": "10:21:00:05", "creation_time": created}).items() <= tags.items()
    assert chapters == [("part 2", 0), ("part 3", 0.7)]


@pytest.mark.parametrize(
    ("code", "frames", "rate", "expected"),
    [
        ("00:00:59;29", 1, NTSC, "00:01:00;02"),
        ("00:09:59;29", 1, NTSC, "00:10:00;00"),
        ("00:00:00;00", 107892, NTSC, "01:00:00;00"),
        ("00:01:00;04", 0, 2 * NTSC, "00:01:00;04"),
        ("00:00:59:29", 1, NTSC, "00:01:00:00"),
        ("23:59:59:24", 2, Fraction(25), "00:00:00:01"),
        ("noon", 0, NTSC, None),
    ],
)
def test_timecodes_count_as_smpte_says(code, frames, rate, expected):
    assert later_timecode(code, float(frames / rate), rate) == expected


def with_subtitles(tmp_path):
    (tmp_path / "a.srt").write_text(
        "1\n00:00:00,100 --> 00:00:00,300\nearly\n\n2\n00:00:00,400 --> 00:00:01,000\nkept\n"
    )
    with av.open(tmp_path / "a.srt") as subtitles:

        def prepare(output, stream):
            track = output.add_stream_from_template(subtitles.streams[0])
            for packet in subtitles.demux():
                if packet.size:
                    packet.stream = track
                    output.mux(packet)

        return encode(tmp_path / "a.mkv", FRAMES, prepare=prepare)


def test_subtitles_are_cut_to_the_range_or_named(tmp_path):
    with rewritten(with_subtitles(tmp_path), "out.mkv") as video:
        (cue,) = [packet for packet in video.demux(subtitles=0) if packet.size]
        assert (bytes(cue), cue.pts, cue.duration * cue.time_base) == (b"kept", 0, 0.5)
    with pytest.warns(TrgmcWarning, match=r"a.mkv: the written video does not keep its subtitle track 1 \(subrip\)"):
        rewritten(tmp_path / "a.mkv").close()


def test_attachments_and_transparency_are_named(tmp_path):
    def attach(output, stream):
        output.add_attachment("notes.txt", "text/plain", b"x")

    source = encode(tmp_path / "a.mkv", FRAMES[..., [0] * 4], "ffv1", "bgra", source_format="rgba", prepare=attach)
    with pytest.warns(TrgmcWarning, match=r"transparency, attachment track 1 \(notes.txt\)"):
        rewritten(source).close()


def test_a_spherical_video_is_named(tmp_path):
    path = encode(tmp_path / "a.mp4", filmed()[1][:3])
    fields = {"Spherical": "true", "Stitched": "true", "StitchingSoftware": "x", "ProjectionType": "equirectangular"}
    xml = "".join(f"<GSpherical:{name}>{text}</GSpherical:{name}>" for name, text in fields.items()).encode()
    box = struct.pack(">I4s", 24 + len(xml), b"uuid") + bytes.fromhex("ffcc8263f8554a938814587a02521fdd") + xml
    data = bytearray(path.read_bytes())
    movie, track = data.rfind(b"moov") - 4, data.rfind(b"trak") - 4
    end = track + int.from_bytes(data[track : track + 4])
    for start in (movie, track):
        struct.pack_into(">I", data, start, int.from_bytes(data[start : start + 4]) + len(box))
    path.write_bytes(data[:end] + box + data[end:])
    with pytest.warns(TrgmcWarning, match="a.mp4: this is a 360° video"):
        align(path)


@pytest.mark.parametrize("header", [b"YUV4MPEG2 W100000 H100000 F30:1 C420\nFRAME\n", b"P5\n100000 100000\n255\n"])
def test_a_size_that_ffmpeg_refuses_gets_the_message_about_size(tmp_path, header):
    path = tmp_path / ("a.y4m" if header.startswith(b"YUV") else "a.pgm")
    path.write_bytes(header + bytes(1000))
    with pytest.raises(TrgmcError, match="100000x100000 are over the limit"):
        align(path)


def test_pictures_of_wide_pixels_are_stretched(tmp_path):
    def widen(output, stream):
        stream.codec_context.sample_aspect_ratio = Fraction(2)

    source = encode(tmp_path / "a.mp4", filmed()[1][:1].repeat(4, 0), prepare=widen)
    assert main(f"-q --write background,mosaic,strobe,report -o {tmp_path} {source}".split()) == 0
    for name in ("background", "mosaic", "strobe"):
        with Image.open(tmp_path / "a" / f"{name}.png") as picture:
            assert picture.size == pytest.approx((640, 184), abs=4)
