from fractions import Fraction

import av
import numpy as np
import pytest
from av.stream import Disposition
from av.video.reformatter import ColorRange, Colorspace

from tests.support import BENCH, decoded, filmed, needs_bench
from trgmc_gpu import TrgmcWarning
from trgmc_gpu.cli import main
from trgmc_gpu.media.clip import PixelFormat
from trgmc_gpu.media.sources import open_clip

RATE = 48000


def record(path, codec="libx264", start=0, stamps=range(25), tracks=(), tags=None):
    """Video at 25 frames a second with B-frames. Each track lasts a second, and beeps at 0.6 s on every channel."""
    with av.open(str(path), "w") as output:
        output.metadata.update(tags or {})
        video = output.add_stream(codec, rate=25, width=96, height=64, options={"bf": "2"})
        streams = [output.add_stream(name, rate=RATE, layout=layout) for name, layout, _ in tracks]
        for stream, (_, _, labels) in zip(streams, tracks, strict=True):
            stream.metadata.update(labels)
            stream.disposition = Disposition.default if stream is streams[-1] else Disposition(0)
        packets = []
        for stamp, image in zip(stamps, filmed()[1], strict=False):
            frame = av.VideoFrame.from_ndarray(image[:64, :96].copy(), "rgb24")
            frame.pts, frame.time_base = 25 * start + stamp, Fraction(1, 25)
            packets += video.encode(frame)
        packets += video.encode()
        for stream in streams:
            sound = np.zeros((stream.codec_context.layout.nb_channels, RATE), np.float32)
            sound[:, 28800:30400] = 0.8 * np.sin(np.arange(1600) / 5)
            frame = av.AudioFrame.from_ndarray(sound, "fltp", stream.codec_context.layout.name)
            frame.rate, frame.pts, frame.time_base = RATE, start * RATE, Fraction(1, RATE)
            packets += stream.encode(frame) + stream.encode()
        output.mux(sorted(packets, key=lambda packet: packet.dts * packet.time_base))
    return path


def times(path):
    return np.concatenate([block.times for block in open_clip(path).read(None, PixelFormat.GREY, (32, 32))])


def write(path, kind="stabilized"):
    assert main(["-q", "--write", kind, "-o", str(path.parent / "out"), str(path)]) == 0
    return path.parent / "out" / path.stem / f"{kind}.mp4"


def beeps(path, track=0):
    with av.open(str(path)) as container:
        frames = list(container.decode(audio=track))
    loud = np.concatenate([f.time + np.flatnonzero(np.abs(f.to_ndarray()[0]) > 0.3) / f.rate for f in frames])
    return loud[np.diff(loud, prepend=-1) > 0.2].tolist()


@pytest.mark.parametrize(
    ("name", "codec"),
    [("a.avi", "libx264"), ("a.avi", "mpeg4"), ("a.asf", "libx264"), ("a.h264", "libx264"), ("a.m2v", "mpeg2video")],
)
def test_b_frames_are_evenly_timed(tmp_path, name, codec):
    assert times(record(tmp_path / name, codec)) == pytest.approx(0.04 * np.arange(25))


@pytest.mark.parametrize(("name", "gap"), [("a.mp4", 600), ("a.mkv", 600), ("a.ts", 2)])
def test_real_gaps_stay(tmp_path, name, gap):
    stamps = np.r_[0:10, 25 * gap : 25 * gap + 10]
    assert times(record(tmp_path / name, stamps=stamps.tolist())) == pytest.approx(stamps / 25)


@pytest.mark.parametrize("starts", [(1, 600, 1200), (600, 1, 300), (1, 1, 1)])
@pytest.mark.parametrize(("suffix", "codec", "sound"), [("ts", "libx264", "aac"), ("mpg", "mpeg2video", "mp2")])
def test_joined_streams_play_through_with_their_sound(tmp_path, capsys, suffix, codec, sound, starts):
    pieces = [record(tmp_path / f"a.{suffix}", codec, s, tracks=[(sound, "mono", {})]).read_bytes() for s in starts]
    (path := tmp_path / f"joined.{suffix}").write_bytes(b"".join(pieces))
    assert times(path) == pytest.approx(0.04 * np.arange(75))
    assert beeps(write(path)) == pytest.approx([0.6, 1.6, 2.6], abs=0.03)
    assert "damaged" not in capsys.readouterr().err


def test_a_transport_stream_that_lost_packets_still_warns(tmp_path):
    data = record(tmp_path / "a.ts").read_bytes()
    middle = len(data) // 188 * 2 // 3 * 188
    (tmp_path / "a.ts").write_bytes(data[:middle] + data[middle + 5 * 188 :])
    with pytest.warns(TrgmcWarning, match="damaged"):
        times(tmp_path / "a.ts")


@needs_bench
@pytest.mark.parametrize("name", ["h264_bframes.avi", "joined_with_jump.ts"])
def test_times_of_files_from_other_programs(name):
    assert times(BENCH / "formats" / name) == pytest.approx(0.04 * np.arange(50))


def test_every_track_is_kept_with_its_tags(tmp_path):
    tracks = [("ac3", "5.1(side)", {"language": "eng", "title": "Field"}), ("aac", "mono", {"language": "deu"})]
    path = record(tmp_path / "a.mkv", tracks=tracks, tags={"title": "CafQ", "creation_time": "2020-01-02T03:04:05Z"})
    path.write_bytes(path.read_bytes().replace(b"CafQ", b"Caf\xe9"))
    with av.open(str(written := write(path))) as container:
        streams = container.streams.audio
        found = [(s.codec_context.layout.name, s.language, bool(s.disposition & Disposition.default)) for s in streams]
        assert found == [("5.1", "eng", False), ("mono", "deu", True)]
        assert streams[0].metadata["handler_name"] == "Field"
        assert container.metadata["title"] == "Caf\ufffd"
        assert container.metadata["creation_time"].startswith("2020-01-02T03:04:05")
    assert beeps(written, 0) + beeps(written, 1) == pytest.approx([0.6, 0.6], abs=0.03)


def test_aac_in_a_transport_stream_is_copied(tmp_path):
    def payloads(path):
        with av.open(str(path)) as container:
            return [bytes(packet) for packet in container.demux(audio=0) if packet.size]

    path = record(tmp_path / "a.ts", tracks=[("aac", "stereo", {})])
    assert max(payloads(write(path)), key=len) == max(payloads(path), key=len)[7:]  # without its ADTS header


@pytest.mark.parametrize("kind", ["clean", "panorama", "stabilized"])
@pytest.mark.parametrize(
    ("pix_fmt", "matrix", "tags"),
    [("yuv420p", Colorspace.ITU709, (1, 12, 13)), ("yuv420p10le", Colorspace.BT2020, (9, 9, 14))],
)
def test_colour_tags_are_the_sources_and_true(tmp_path, pix_fmt, matrix, tags, kind):
    image = av.VideoFrame.from_ndarray(np.full((64, 96, 3), (200, 40, 60), np.uint8), "rgb24")
    frame = image.reformat(format=pix_fmt, dst_colorspace=matrix, dst_color_range=ColorRange.MPEG)
    with av.open(str(tmp_path / "a.mp4"), "w") as output:
        stream = output.add_stream("libx264", rate=25, width=96, height=64, pix_fmt=pix_fmt)
        codec = stream.codec_context
        codec.colorspace, codec.color_primaries, codec.color_trc = tags
        for frame.pts in range(3):
            output.mux(stream.encode(frame))
        output.mux(stream.encode())
    with av.open(str(written := write(tmp_path / "a.mp4", kind))) as container:
        frame = next(container.decode(video=0))
    assert (frame.colorspace, frame.color_primaries, frame.color_trc) == tags
    assert decoded(written)[0][1, 32, 48].tolist() == pytest.approx([200, 40, 60], abs=3)
