"""Clips with known truth, and scores against it."""

import io
import tarfile
from dataclasses import replace
from fractions import Fraction
from functools import cache
from pathlib import Path

import av
import numpy as np
import pytest
import torch

from trgmc_gpu import Alignment
from trgmc_gpu.alignment import Evidence
from trgmc_gpu.evaluation import metrics
from trgmc_gpu.evaluation.scenes import SportsScene
from trgmc_gpu.geometry import frame_lattice, invert, lattice, project, rotations, scale_and_shift
from trgmc_gpu.geometry.camera import Maps, to_maps
from trgmc_gpu.geometry.optics import Optics

SIZE = (320, 184)
NO_LAYER = Evidence(fixed_frames=np.zeros(0, int), fixed_layer=np.zeros((0, 2, 2), bool))
BENCH = Path(__file__).parents[2] / "shared" / "bench"
needs_bench = pytest.mark.skipif(not BENCH.is_dir(), reason="the shared clips are absent")


@cache
def filmed(move="pan", length=40, **options):
    """A scene and its frames `[T, H, W, 3]`, which are shared between tests and so are read-only."""
    scene = SportsScene(move, length, **{"size": SIZE} | options)
    frames = scene.frames()
    frames.flags.writeable = False
    return scene, frames


def blobs(seed, height, width, grain=5):
    """A texture `[H, W, 3]` that has nothing in common with the stadium."""
    noise = torch.rand(1, 3, height // grain + 1, width // grain + 1, generator=torch.Generator().manual_seed(seed))
    image = torch.nn.functional.interpolate(noise, (height, width), mode="bicubic").clamp(0, 1)
    return (255 * image[0]).byte().permute(1, 2, 0).numpy()


def other_place(length):
    wide = blobs(1, SIZE[1], SIZE[0] + 2 * length)
    return np.stack([wide[:, 2 * time : 2 * time + SIZE[0]] for time in range(length)])


def drift(alignment, truth):
    kept = alignment.measured
    return metrics.drift(alignment.homographies[kept], truth[kept], alignment.size)


def gap(first, second, size=SIZE):
    """The furthest that two sets of homographies put a corner apart."""
    corners = frame_lattice(size)
    return float((project(invert(second) @ first, corners) - corners).norm(dim=-1).max())


def autocast(device):
    """The stand-in for a GPU has none of its own, and computes on the CPU."""
    return torch.autocast("cuda" if device.type == "cuda" else "cpu", torch.bfloat16)


def cuts(alignment):
    return (alignment.segments.diff().nonzero()[:, 0] + 1).tolist()


def unmeasured(alignment):
    return (~alignment.measured).nonzero()[:, 0].tolist()


def alignment_of(homographies, size=SIZE, **fields):
    count = len(homographies)
    defaults = {
        "segments": torch.zeros(count, dtype=torch.int64),
        "frames": torch.arange(count),
        "measured": torch.ones(count, dtype=torch.bool),
        "errors": torch.zeros(count, dtype=torch.float64),
        "times": torch.arange(count).double() / 30,
    }
    return Alignment(homographies=invert(homographies[0]) @ homographies, size=size, **defaults | fields)


def seen_through(cameras, poses, size, **fields):
    """An alignment with these ideal poses, which also stand in for the plain ones."""
    plain = alignment_of(poses, size, **fields)
    return replace(plain, _optics=Optics.of(cameras, plain.homographies, plain.steps))


def turning(degrees, size, focal):
    """The ideal poses of a pan, in pixels."""
    yaw = degrees.double().deg2rad()
    turns = rotations(-yaw)[:, [0, 2, 1]][:, :, [0, 2, 1]]
    to_pixels = scale_and_shift(focal, focal, (size[0] - 1) / 2, (size[1] - 1) / 2)
    return to_pixels @ turns @ invert(to_pixels)


def encode(path, frames, codec="libx264", pix_fmt="yuv420p", stamps=None, source_format="rgb24", prepare=None):
    with av.open(f"file:{path}", "w") as output:
        stream = output.add_stream(codec, rate=30, options={"crf": "12"} if codec == "libx264" else {})
        stream.codec_context.height, stream.codec_context.width = frames.shape[1:3]
        stream.codec_context.pix_fmt, stream.codec_context.time_base = pix_fmt, Fraction(1, 3000)
        if prepare:
            prepare(output, stream)
        for number, image in enumerate(frames):
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(image), source_format)
            frame.pts, frame.time_base = 100 * number if stamps is None else stamps[number], Fraction(1, 3000)
            output.mux(stream.encode(frame))
        output.mux(stream.encode())
    return path


def decoded(path):
    """Frames `[T, H, W, 3]` and their times, read without the project's own reader."""
    with av.open(str(path)) as container:
        frames = list(container.decode(video=0))
    flags = av.video.reformatter.Interpolation
    exact = flags.BILINEAR | flags.ACCURATE_RND | flags.FULL_CHR_H_INT
    return np.stack([f.to_ndarray(format="rgb24", interpolation=exact) for f in frames]), [f.time for f in frames]


def maps_of(sources, size, source_size=None):
    """For `resample`. `sources` lead from the pixels of an output of `size` to those of its source."""
    pixels = lattice((0, 0), (size[0] - 1, size[1] - 1), *size)
    places = project(to_maps(source_size or size) @ sources, pixels).unflatten(1, size[::-1])
    return Maps(*places.float().unbind(-1))


def write_tar(path, members):
    path.parent.mkdir(parents=True, exist_ok=True)
    with tarfile.open(path, "w:gz" if path.suffix == ".tgz" else "w") as archive:
        for name, data in members.items():
            header = tarfile.TarInfo(name)
            header.size = len(data)
            archive.addfile(header, io.BytesIO(data))
    return path


def read_tar(data):
    with tarfile.open(fileobj=io.BytesIO(data)) as archive:
        return {header.name: archive.extractfile(header).read() for header in archive}
