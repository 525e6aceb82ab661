"""Decoding with NVDEC and encoding with NVENC, so that frames stay in device memory, and checking both."""

import tempfile
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import zip_longest
from pathlib import Path
from typing import Any

import av
import numpy as np
import torch
from av.codec.hwaccel import HWAccel
from av.video.reformatter import ColorRange
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from ..errors import HardwareError, WrongFramesError
from .clip import HLG, PQ, Block, PixelFormat, Size, blamed_on_hardware, block_length, grouped, picked
from .conversion import luma_shares_of, plane_tags
from .decoding import decode
from .encoding import write_video
from .options import Encoding
from .pixels import MAX_16_BIT, size_of, to_grey, tone_map
from .video import BT601, BT709, UNSPECIFIED, ColourTags, VideoFile

_PITCH = 256  # bytes; the rows of a CUDA surface start on multiples of this
WAVES_SIZE = (328, 248)  # above the engines' least size, and no multiple of the pitch or a block

_CHECKED_FRAMES = 4  # the first keyframe, and some that are predicted from it
_SAMPLE_FRAMES = 80  # more than a decoder has surfaces, so that each is used again
_MAX_DIFFERENCE = 3.0  # grey levels; rounding, the chroma's filters and encoding each leave about one
# PyAV opens AV1 with a library that has no hardware path. FFmpeg's own decoder has one, and no other.
_WITH_NVDEC = {"libdav1d": "av1", "libaom-av1": "av1"}


def planes_of(frames: Sequence[av.VideoFrame]) -> tuple[Tensor, Tensor]:  # [n, 1, H, W] and [n, 2, H / 2, W / 2]
    """Copies on the frames' own device: bytes, or for more bits, float32 on the same scale."""
    # Given the plane itself, torch would pass a stream, which PyAV refuses. Both work on the default one.
    luma, chroma = ([torch.from_dlpack(frame.planes[index].__dlpack__()) for frame in frames] for index in (0, 1))
    return _stacked(luma)[:, None], _stacked(chroma).movedim(3, 1).contiguous()


def _stacked(planes: list[Tensor]) -> Tensor:
    if planes[0].dtype == torch.uint8:
        return torch.stack(planes)
    # Few operations take uint16. The value's bits are the word's highest.
    return (torch.stack([plane.view(torch.int16) for plane in planes]).int() & MAX_16_BIT) / 256


def frames_of(luma: Tensor, chroma: Tensor) -> Iterator[av.VideoFrame]:  # bytes, shaped as above
    """NVENC is given only the luma's address and pitch, so the chroma must follow in the same buffer."""
    count, _, height, width = luma.shape
    surfaces = luma.new_empty(count, height * 3 // 2, -(-width // _PITCH) * _PITCH)[..., :width]
    surfaces[:, :height] = luma[:, 0]
    surfaces[:, height:] = chroma.movedim(1, 3).flatten(2)
    context = {"cuda_context": _context(luma.device)} if luma.is_cuda else {}
    return (av.VideoFrame.from_dlpack((surface[:height], surface[height:]), **context) for surface in surfaces)


def moving_waves(count: int) -> Tensor:  # [count, 3, H, W] uint8
    """Draw frames to try an engine on, in which every plane and every frame differs."""
    time, channel, y, x = torch.meshgrid(*map(torch.arange, (count, 3, *WAVES_SIZE[::-1])), indexing="ij")
    return (128 + 90 * (x / 17 + y / 11 + time / 2 + 2 * channel).sin()).byte()


def make_current(device: torch.device) -> None:
    """FFmpeg is to use torch's CUDA context, which a new thread gets only with its first call."""
    if device.type == "cuda":
        torch.cuda.set_device(device)
        torch.cuda.synchronize(device)


@cache
def _context(device: torch.device) -> Any:
    return av.video.frame.CudaContext(device.index, primary_ctx=False, current_ctx=True)


def in_limited_range(luma: Tensor, chroma: Tensor) -> tuple[Tensor, Tensor]:  # bytes in full range
    return (16 + luma * (219 / 255)).round_().byte(), (128 + (chroma - 128.0) * (224 / 255)).round_().byte()


def to_rgb(luma: Tensor, chroma: Tensor, tags: ColourTags) -> Tensor:  # -> [n, 3, H, W] uint8
    """HDR is tone-mapped."""
    is_full = tags.range == ColorRange.JPEG
    bright = luma / 255 if is_full else (luma - 16.0) / 219
    colour = interpolate((chroma - 128.0) / (255 if is_full else 224), luma.shape[2:], mode="bilinear")
    red_share, blue_share = luma_shares_of(tags.matrix)
    blue = bright + (2 - 2 * blue_share) * colour[:, :1]
    red = bright + (2 - 2 * red_share) * colour[:, 1:]
    green = (bright - red_share * red - blue_share * blue) / (1 - red_share - blue_share)
    signal = torch.cat([red, green, blue], 1).clamp_(0, 1)
    if tags.transfer in (PQ, HLG):
        return tone_map(signal.mul_(MAX_16_BIT).round_().int(), tags.transfer)
    return signal.mul_(255).round_().byte()


class DeviceFile(VideoFile):
    """Reading raises `HardwareError` at any fault, also at damage, which only the software path handles."""

    home: torch.device

    @classmethod
    def checked(cls, software: VideoFile, device: torch.device, count: int = _CHECKED_FRAMES) -> "DeviceFile":
        """Return the same file, if its first `count` frames come out as they do in `software`."""
        if software.is_interlaced:
            raise HardwareError("interlaced video is decoded only in software")
        clip = cls.__new__(cls)
        clip.__dict__ = software.__dict__ | {"home": device}
        for own, expected in zip_longest(clip.read(np.arange(count)), software.read(np.arange(count))):
            is_alike = own and expected and np.array_equal(own.times, expected.times)
            if not is_alike or difference(own.pixels, expected.pixels) > _MAX_DIFFERENCE:
                raise WrongFramesError("NVDEC's frames differ from those of the software decoder")
        return clip

    def read(
        self, frames: np.ndarray | None = None, form: PixelFormat = PixelFormat.RGB, size: Size | None = None
    ) -> Iterator[Block]:
        if form is PixelFormat.DEEP:
            yield from super().read(frames, form)
            return
        if form is PixelFormat.GREY and frames is None:
            self._warn_if_spherical()
        with blamed_on_hardware("NVDEC"):
            make_current(self.home)
            decoded = decode(
                self.path,
                threads=1,
                fps=self._fps,
                seek_point=self._seek_point,
                stop_time=self.stop_time,
                hwaccel=_accelerator(self.home),
                decoder_name=_WITH_NVDEC.get(self.decoder_name),
                report_damage=_give_up,
            )
            for group in grouped(picked(decoded, frames, self.first_number), block_length(self.size)):
                luma, chroma = map(self._upright, planes_of([frame for frame, _ in group]))
                if size_of(luma) != self.size:
                    raise HardwareError("the size of the frames changes")
                times = np.array([time for _, time in group])
                yield self._converted_block(luma, chroma, times, form, size or self.size)

    def _converted_block(self, luma: Tensor, chroma: Tensor, times: np.ndarray, form: PixelFormat, size: Size) -> Block:
        tags = self.colour_tags
        if form is PixelFormat.GREY:
            as_bytes = luma.round_().clamp_(max=255).byte() if luma.is_floating_point() else luma
            return Block(to_grey(as_bytes, size), times)
        if form is PixelFormat.YUV:
            luma, chroma = in_limited_range(luma, chroma) if tags.range == ColorRange.JPEG else (luma, chroma)
            return Block(luma, times, chroma)
        if tags.matrix == UNSPECIFIED:
            tags = tags._replace(matrix=BT709 if self.guessed_hd else BT601)
        return Block(to_rgb(luma, chroma, tags), times)

    def _upright(self, planes: Tensor) -> Tensor:  # [n, C, h, w]
        turn = self._orientation
        flipped = [axis for axis, is_flipped in ((2, turn.flip_y), (3, turn.flip_x)) if is_flipped]
        planes = planes.mT if turn.transpose else planes
        return (planes.flip(flipped) if flipped else planes).contiguous()


def check_decoder(encoder: str, pixel_format: str, device: torch.device) -> None:
    """Raise `HardwareError` unless NVDEC decodes all of a video from this encoder as the software does."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "check.mp4")
        with av.open(str(path), "w") as output:
            stream: Any = output.add_stream(encoder, rate=30)
            stream.width, stream.height, stream.pix_fmt = *WAVES_SIZE, pixel_format
            for image in moving_waves(_SAMPLE_FRAMES).permute(0, 2, 3, 1).contiguous().numpy():
                output.mux(stream.encode(av.VideoFrame.from_ndarray(image, "rgb24")))
            output.mux(stream.encode())
        DeviceFile.checked(VideoFile(path), device, _SAMPLE_FRAMES)


def difference(own: Tensor, expected: Tensor) -> float:  # [n, 3, H, W] uint8 each
    """In grey levels, between the means of small squares, since the two paths interpolate the chroma differently."""
    return float(avg_pool2d(own.cpu().float() - expected, 8, ceil_mode=True).abs().mean())


def _accelerator(device: torch.device) -> HWAccel:
    # PyAV's default asks for the primary context with flags of its own, which fails once torch has started CUDA.
    options: dict[str, object] = {"primary_ctx": "0", "current_ctx": "1"}
    return HWAccel("cuda", device.index, allow_software_fallback=False, options=options, is_hw_owned=True)


def device_frames(luma: Tensor, chroma: Tensor, source: VideoFile | None) -> Iterator[av.VideoFrame]:
    """Convert planes to frames as `from_planes` does, but leave them on their device."""
    with blamed_on_hardware("NVENC"):
        make_current(luma.device)
        for frame in frames_of(luma, chroma):
            if source is not None:
                plane_tags(source, (frame.width, frame.height)).apply_to(frame)
            yield frame


def check_encoder(codec: str, device: torch.device) -> None:
    """Raise `HardwareError` unless some moving waves come back from the software decoder as they went in."""
    waves = moving_waves(_CHECKED_FRAMES)
    planes = waves[:, :1], waves[:, 1:, ::2, ::2]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "check.mp4")
        frames = device_frames(planes[0].to(device), planes[1].to(device), None)
        write_video(path, frames, None, encoding=Encoding(codec, on_gpu=True))
        with blamed_on_hardware("NVENC"):
            blocks = VideoFile(path).read(form=PixelFormat.YUV)
            decoded = map(torch.cat, zip(*(block.planes for block in blocks), strict=True))
            differences = [(own.float() - given).abs().mean() for own, given in zip(decoded, planes, strict=True)]
    if max(map(float, differences)) > _MAX_DIFFERENCE:
        raise WrongFramesError("NVENC's test video differs from what it was given")


def _give_up(damage: str) -> None:
    raise HardwareError("NVDEC could not decode every frame")
