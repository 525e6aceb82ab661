"""A video file as a clip."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import av
import numpy as np
from av.sidedata.sidedata import Type as SideDataType
from av.video.reformatter import ColorRange, Colorspace, Interpolation, VideoReformatter

from ..errors import TrgmcWarning
from ..runtime.files import PathLike
from .clip import HLG, PQ, Block, Clip, PixelFormat, Size, block_length, blocks_of, grouped, picked
from .decoding import SeekPoint, decode, find_seek_point, first_frame, open_container, video_stream

if TYPE_CHECKING:  # grey frames can be decoded before torch has loaded
    from .pixels import DisplayRange

_LUMA_FIRST = {"gray", "nv12", "nv21", *(f"yuv{kind}{chroma}p" for kind in ("", "j") for chroma in (420, 422, 444))}
_STRIP = 32  # rows that are tone-mapped at once, few enough to stay in the cache
_GREY_DEPTHS = (9, 10, 12, 14)  # bits; FFmpeg has grey formats of these, besides 8 and 16
BT709, UNSPECIFIED, BT601 = 1, 2, 6  # colour matrices, as ITU-T H.273 numbers them
# Without the last two flags swscale darkens colours by a level or two.
FAITHFUL = Interpolation.BILINEAR | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT


# From full range to limited. Swscale would shift the chroma by half a level.
_LUMA_TABLE = (16 + np.arange(256) * 219 / 255).round().astype(np.uint8)
_CHROMA_TABLE = (128 + np.arange(-128, 128) * 224 / 255).round().astype(np.uint8)
_Timed = Iterator[tuple[np.ndarray, float]]  # images, and their times


class ColourTags(NamedTuple):
    """How to show a frame's values, in FFmpeg's numbers."""

    matrix: int  # between RGB and YUV
    range: int  # limited or full
    primaries: int
    transfer: int

    @classmethod
    def of(cls, frame: av.VideoFrame) -> ColourTags:
        return cls(frame.colorspace, frame.color_range, frame.color_primaries, frame.color_trc)

    def apply_to(self, target: av.VideoFrame | av.VideoCodecContext) -> None:
        target.colorspace = self.matrix
        target.color_range = self.range
        target.color_primaries = self.primaries
        target.color_trc = self.transfer


@dataclass(frozen=True)
class Orientation:
    """What a file's rotation and mirror tags ask for, in this order."""

    transpose: bool = False
    flip_x: bool = False
    flip_y: bool = False

    @classmethod
    def of(cls, frame: av.VideoFrame) -> Orientation:
        tag = frame.side_data.get("DISPLAYMATRIX")
        if tag is None:
            return cls()
        a, b, _, c, d = np.frombuffer(bytes(tag), np.int32)[:5].tolist()
        if abs(b) > abs(a):  # of the matrix [[a, b], [c, d]]
            return cls(transpose=True, flip_x=c < 0, flip_y=b < 0)
        return cls(transpose=False, flip_x=a < 0, flip_y=d < 0)

    @property
    def down(self) -> tuple[int, int]:
        """Where the stored picture's y axis points in the upright one."""
        return (1 - 2 * self.flip_x, 0) if self.transpose else (0, 1 - 2 * self.flip_y)

    def swap(self, size: Size) -> Size:
        return (size[1], size[0]) if self.transpose else size

    def upright(self, image: np.ndarray) -> np.ndarray:  # [h, w] or [h, w, 3]
        image = image.swapaxes(0, 1) if self.transpose else image
        return image[:: -1 if self.flip_y else 1, :: -1 if self.flip_x else 1]


class _GreyPass(NamedTuple):
    size: Size
    frames: _Timed
    damage: list[str]  # known once the frames have run out


class VideoFile(Clip):
    on_disk = True
    _seek_point: SeekPoint | None = None
    _started: _GreyPass | None = None

    def __init__(self, path: PathLike, fps: float | None = None) -> None:
        self.path, self.name, self._fps = path, str(path), fps
        with open_container(path) as container:
            stream = video_stream(container, path)
            self.expected_frames = stream.frames or None
            self.decoder_name, self.is_lossy = stream.codec_context.name, stream.codec_context.codec.lossy
            aspect = Fraction(stream.sample_aspect_ratio or 1)
            self.tags, self.stream_tags = dict(container.metadata), dict(stream.metadata)
            self.has_only_pictures = len(container.streams) == 1 and not container.chapters()
            self._first = first = first_frame(container, stream, path)
        self._orientation = Orientation.of(first)
        self.size = self._orientation.swap((first.width, first.height))
        self.pixel_aspect = 1 / aspect if self._orientation.transpose else aspect
        self.sensor_down = self._orientation.down
        self.start = first.time or 0.0  # in the file's own time, which its audio shares
        self.guessed_hd = first.colorspace == UNSPECIFIED and is_hd(self.size) and "yuvj" not in first.format.name
        self.colour_tags = ColourTags.of(first)
        self.side_data = {kind.name for kind in SideDataType if first.side_data.get(kind.name) is not None}
        self.has_alpha = _is_see_through(first)
        even = first.width % 2 == first.height % 2 == 0
        self.is_interlaced = first.interlaced_frame
        plain = not self.is_interlaced and first.color_trc not in (PQ, HLG)
        self.has_plain_planes = first.format.name in ("yuv420p", "yuvj420p") and even and plain
        bits = first.format.components[0].bits
        self.is_deep_grey = len(first.format.components) == 1 and bits > 8
        if bits > 8 or first.color_trc in (PQ, HLG):
            self.deep_bits = bits if self.is_deep_grey and bits in _GREY_DEPTHS else 16

    def count_frames(self) -> int:
        count = 0
        with open_container(self.path) as container, suppress(av.FFmpegError, IndexError):
            for packet in container.demux(video_stream(container, self.path)):
                count += packet.size > 0 and not packet.is_discard
        return count

    def seek(self, time: float, number: int | None = None) -> Clip:
        clip = copy(self)
        clip._seek_point = find_seek_point(self.path, time, number)
        clip.first_number = clip._seek_point.number if clip._seek_point else 0
        return clip

    def start_decoding(self, size: Size, threads: int, read_ahead: Callable[[_Timed], _Timed]) -> None:
        """Begin on the frames of the next `read`, if that is for all of them in grey at this size."""
        started = self._grey_pass(size, None, threads)
        # A view would keep the decoder's whole frame.
        self._started = started._replace(frames=read_ahead((image.copy(), time) for image, time in started.frames))

    def read(
        self, frames: np.ndarray | None = None, form: PixelFormat = PixelFormat.RGB, size: Size | None = None
    ) -> Iterator[Block]:
        if form is PixelFormat.GREY:
            return self._grey(size or self.size, frames)
        if form is PixelFormat.YUV:
            return self._planes(frames)
        from .pixels import DisplayRange

        scaler = VideoReformatter()
        convert = self._values if form is PixelFormat.DEEP else partial(self._rgb, levels=DisplayRange())
        return blocks_of(((convert(frame, scaler), time) for frame, time in self._frames(frames)), self.size)

    def _grey(self, size: Size, wanted: np.ndarray | None) -> Iterator[Block]:
        if wanted is None:
            self._warn_if_spherical()
        reading, self._started = self._started, None
        if reading is None or reading.size != size or wanted is not None:
            reading = self._grey_pass(size, wanted, None)
        yield from blocks_of(reading.frames, size)
        if wanted is None and reading.damage:
            warnings.warn(reading.damage[0], TrgmcWarning, stacklevel=1)

    def _planes(self, wanted: np.ndarray | None) -> Iterator[Block]:
        import torch

        scaler, stored = VideoReformatter(), self._orientation.swap(self.size)
        frames = ((*_limited_planes(frame, stored, scaler), time) for frame, time in self._frames(wanted))
        for group in grouped(frames, max(2, block_length(self.size) // 2)):
            *planes, times = zip(*group, strict=True)
            y, u, v = (np.stack(list(map(self._orientation.upright, plane))) for plane in planes)
            yield Block(torch.from_numpy(y[:, None]), np.array(times), torch.from_numpy(np.stack([u, v], 1)))

    def rgb_of_planes(self, luma: np.ndarray, chroma: np.ndarray) -> np.ndarray:  # -> [n, H, W, 3]
        """Convert a few frames that were read in YUV as reading them in RGB does, which spares another pass."""
        # They go through a decoded frame, since PyAV cannot tell a new one where its chroma is sited.
        frame, scaler, images = self._first.reformat(format="yuv420p"), VideoReformatter(), []
        frame.make_writable()
        frame.color_range = ColorRange.MPEG
        for (y,), (u, v) in zip(luma, chroma, strict=True):
            for index, plane in enumerate((y, u, v)):
                self._orientation.upright(plane_of(frame, index))[:] = plane
            images.append(self._orientation.upright(self._converted(frame, scaler, deep=False)))
        return np.stack(images)

    def _warn_if_spherical(self) -> None:
        if "SPHERICAL" in self.side_data:
            cause = "this is a 360° video, which no homography fits; export a flat view of it and align that"
            warnings.warn(f"{self.name}: {cause}", TrgmcWarning, stacklevel=1)

    def _grey_pass(self, size: Size, wanted: np.ndarray | None, threads: int | None) -> _GreyPass:
        scaler, rough = VideoReformatter(), max(self.size) >= 2 * max(size)
        damage: list[str] = []
        frames = self._frames(wanted, threads=threads, report_damage=damage.append, rough=rough)
        return _GreyPass(size, ((self._luma(frame, size, scaler), time) for frame, time in frames), damage)

    def _frames(
        self,
        wanted: np.ndarray | None,
        *,
        threads: int | None = None,
        report_damage: Callable[[str], None] | None = None,
        rough: bool = False,
    ) -> Iterator[tuple[av.VideoFrame, float]]:
        if threads is None:
            from ..runtime.threads import codec_threads

            threads = codec_threads()
        frames = decode(
            self.path,
            threads=threads,
            fps=self._fps,
            report_damage=report_damage,
            rough=rough,
            seek_point=self._seek_point,
            stop_time=self.stop_time,
        )
        return picked(frames, wanted, self.first_number)

    def _luma(self, frame: av.VideoFrame, size: Size, scaler: VideoReformatter) -> np.ndarray:
        width, height = self._orientation.swap(size)
        if self.is_deep_grey:
            image = scaler.reformat(frame, width, height, "gray16le", interpolation="AREA", threads=1).to_ndarray()
            return self._finish(image.astype(np.float32), frame)
        grey = frame
        if (frame.width, frame.height) != (width, height) or frame.format.name not in _LUMA_FIRST:
            grey = scaler.reformat(frame, width, height, "gray", interpolation="AREA", threads=1)
        return self._finish(plane_of(grey, 0), frame)

    def _rgb(self, frame: av.VideoFrame, scaler: VideoReformatter, levels: DisplayRange) -> np.ndarray:
        import torch

        from .pixels import tone_map

        if self.is_deep_grey:
            grey = levels(torch.from_numpy(self._luma(frame, self.size, scaler).copy())).numpy()
            return np.repeat(grey[..., None], 3, axis=2)
        hdr = frame.color_trc in (PQ, HLG)
        image = self._converted(frame, scaler, deep=hdr)
        if hdr:
            strips = torch.from_numpy(image.astype(np.int32)).permute(2, 0, 1)[None].split(_STRIP, 2)
            image = torch.cat([tone_map(strip, frame.color_trc) for strip in strips], 2)[0].permute(1, 2, 0).numpy()
        return self._finish(image, frame)

    def _values(self, frame: av.VideoFrame, scaler: VideoReformatter) -> np.ndarray:  # [H, W, 1 or 3] float32
        if self.is_deep_grey:
            grey = scaler.reformat(frame, *self._orientation.swap(self.size), f"gray{self.deep_bits}le", threads=1)
            image = deep_plane_of(grey, 0)[..., None]
        else:
            image = self._converted(frame, scaler, deep=True)
        return self._finish(image, frame).astype(np.float32)

    def _converted(self, frame: av.VideoFrame, scaler: VideoReformatter, *, deep: bool) -> np.ndarray:  # [h, w, 3]
        return scaler.reformat(
            frame,
            *self._orientation.swap(self.size),
            "rgb48le" if deep else "rgb24",
            src_colorspace=Colorspace.ITU709 if self.guessed_hd else None,
            src_color_range=ColorRange(frame.color_range),
            interpolation=Interpolation.BILINEAR if deep else FAITHFUL,  # those flags garble 16-bit RGB
            threads=1,
        ).to_ndarray()

    def _finish(self, image: np.ndarray, frame: av.VideoFrame) -> np.ndarray:
        return self._orientation.upright(_blend_fields(image) if frame.interlaced_frame else image)


def _is_see_through(frame: av.VideoFrame) -> bool:
    has_alpha = any(component.is_alpha for component in frame.format.components)
    return has_alpha and bool(frame.to_ndarray(format="rgba")[..., 3].min() < 255)


def is_hd(size: Size) -> bool:
    """Players take untagged video of this size for BT.709, and smaller video for BT.601."""
    return max(size) >= 1280 or min(size) > 576


def plane_of(frame: av.VideoFrame, index: int) -> np.ndarray:  # [h, w] uint8, a view
    plane = frame.planes[index]
    return np.frombuffer(plane, np.uint8).reshape(plane.height, -1)[:, : plane.width]  # type: ignore[call-overload]


def deep_plane_of(frame: av.VideoFrame, index: int) -> np.ndarray:  # [h, w] uint16, a view
    plane = frame.planes[index]
    return np.frombuffer(plane, "<u2").reshape(plane.height, -1)[:, : plane.width]  # type: ignore[call-overload]


def _limited_planes(frame: av.VideoFrame, size: Size, scaler: VideoReformatter) -> list[np.ndarray]:
    """Y, U and V of 4:2:0. Most frames are that already, and cost nothing."""
    frame = scaler.reformat(frame, *size, "yuvj420p" if frame.format.name == "yuvj420p" else "yuv420p")
    y, u, v = (plane_of(frame, index) for index in range(3))
    if frame.color_range == ColorRange.JPEG:
        return [_LUMA_TABLE.take(y), _CHROMA_TABLE.take(u), _CHROMA_TABLE.take(v)]
    return [y, u, v]


def _blend_fields(image: np.ndarray) -> np.ndarray:
    """Remove the combing of interlaced video; the frame then shows the moment between its fields."""
    if len(image) <= 1:
        return image
    rows = np.concatenate([image[1:2], image, image[-2:-1]]).astype(np.float32)
    above, middle, below = rows[:-2], rows[1:-1], rows[2:]
    return ((above + 2 * middle + below + 1.5) / 4).astype(image.dtype)
