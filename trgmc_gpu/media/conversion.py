"""Converting tensors to frames for an encoder, with the source's colour tags and, where the codec allows, its depth."""

import warnings
from collections.abc import Iterable, Iterator

import av
import numpy as np
import torch
from av.video.reformatter import ColorRange, Colorspace, Interpolation, VideoReformatter
from torch import Tensor

from ..errors import InputError, TrgmcWarning
from .clip import HLG, PQ, Block, Clip, PixelFormat, Size
from .options import H264, Encoding
from .pixels import MAX_16_BIT, guess_range
from .video import BT601, BT709, FAITHFUL, UNSPECIFIED, ColourTags, VideoFile, deep_plane_of, is_hd, plane_of

_RGB = 0  # the matrix of frames that are not YUV
_BT709_LIGHT = 1  # primaries and transfer
_RESERVED = (0, 3)  # primaries and transfers that have no meaning
# The matrices that swscale can encode in, by their numbers in ITU-T H.273.
_MATRICES = {
    BT709: Colorspace.ITU709,
    4: Colorspace.FCC,
    5: Colorspace.ITU601,
    BT601: Colorspace.ITU601,
    7: Colorspace.SMPTE240M,
    9: Colorspace.BT2020,
}
_LUMA_SHARES = {  # of red and of blue
    Colorspace.ITU709: (0.2126, 0.0722),
    Colorspace.FCC: (0.30, 0.11),
    Colorspace.ITU601: (0.299, 0.114),
    Colorspace.SMPTE240M: (0.212, 0.087),
    Colorspace.BT2020: (0.2627, 0.0593),
}


def from_rgb(
    batches: Iterable[Tensor],  # each [n, 1 or 3, H, W] uint8
    source: Clip | None,
    encoding: Encoding = H264,
) -> Iterator[av.VideoFrame]:
    """Convert RGB to 8-bit frames, with the source's colour tags where they still hold."""
    converter = VideoReformatter()
    for batch in batches:
        size: Size = batch.shape[-1], batch.shape[-2]
        tags = _colour_tags(source, size, is_tone_mapped=True)
        images = batch.expand(-1, 3, -1, -1).permute(0, 2, 3, 1).cpu().numpy()
        if encoding.is_lossless:
            yield from (_lossless(image, tags, is_grey=batch.shape[1] == 1) for image in images)
            continue
        # Players disagree on untagged HD. Left untagged, it looks as its source does in each of them.
        untagged = isinstance(source, VideoFile) and source.guessed_hd and size == source.size
        for image in _with_even_sides(images):
            frame = _subsampled(image, tags, converter)
            frame.colorspace = UNSPECIFIED if untagged else tags.matrix
            yield frame


def from_deep(
    batches: Iterable[Tensor],  # each [n, 1 or 3, H, W], whole numbers
    source: Clip,
    encoding: Encoding,
) -> Iterator[av.VideoFrame]:
    """Convert deep values to frames: as they are for a lossless codec, and otherwise to 10-bit 4:2:0."""
    converter = VideoReformatter()
    for batch in batches:
        tags = _colour_tags(source, source.size, is_tone_mapped=False)
        images = batch.permute(0, 2, 3, 1).cpu().numpy().astype(np.uint16)
        if encoding.is_lossless:
            yield from (_lossless_deep(image, tags, source.deep_bits) for image in images)
        else:
            yield from (_subsampled(image, tags, converter) for image in _with_even_sides(images))


def from_planes(batches: Iterable[tuple[Tensor, ...]], source: VideoFile) -> Iterator[av.VideoFrame]:
    """Convert the planes of `PixelFormat.YUV` to frames, in the matrix that `luma_shares` gives."""
    for luma, chroma in batches:
        tags = plane_tags(source, (luma.shape[-1], luma.shape[-2]))
        for (y,), (u, v) in zip(luma.cpu().numpy(), chroma.cpu().numpy(), strict=True):
            frame = av.VideoFrame(y.shape[1], y.shape[0], "yuv420p")
            for number, plane in enumerate((y, u, v)):
                plane_of(frame, number)[:] = plane
            tags.apply_to(frame)
            yield frame


def luma_shares(source: Clip, size: Size) -> tuple[float, float] | None:
    """Red's and blue's, in a video of `size` from this source. None if its planes cannot be drawn with as they are."""
    if not isinstance(source, VideoFile) or not source.has_plain_planes:
        return None
    if source.colour_tags.matrix not in (*_MATRICES, UNSPECIFIED):
        return None
    matrix = plane_tags(source, size).matrix
    return luma_shares_of(_guessed_matrix(size) if matrix == UNSPECIFIED else matrix)


def luma_shares_of(matrix: int) -> tuple[float, float]:
    return _LUMA_SHARES[_MATRICES[matrix]]


def plane_tags(source: VideoFile, size: Size) -> ColourTags:
    """At the source's size, the planes keep its matrix. They stay untagged only where players would guess it."""
    if size != source.size:
        return _colour_tags(source, size, is_tone_mapped=True)
    tags = source.colour_tags
    if tags.matrix == UNSPECIFIED and is_hd(size) and not source.guessed_hd:
        tags = tags._replace(matrix=BT601)
    return tags._replace(range=ColorRange.MPEG) if tags.range == ColorRange.JPEG else tags


def _guessed_matrix(size: Size) -> int:
    """As players that find no tag, or ignore it, guess."""
    return BT709 if is_hd(size) else BT601


def _with_even_sides(images: np.ndarray) -> np.ndarray:  # [n, H, W, 3]
    """4:2:0 needs them."""
    _, height, width, _ = images.shape
    if width % 2 or height % 2:
        return np.pad(images, ((0, 0), (0, height % 2), (0, width % 2), (0, 0)), "edge")
    return images


def _subsampled(image: np.ndarray, tags: ColourTags, converter: VideoReformatter) -> av.VideoFrame:  # [H, W, 3]
    is_deep = image.dtype == np.uint16
    frame = converter.reformat(
        av.VideoFrame.from_ndarray(np.ascontiguousarray(image), "rgb48le" if is_deep else "rgb24"),
        format="yuv420p10le" if is_deep else "yuv420p",
        dst_colorspace=_MATRICES[tags.matrix],
        dst_color_range=ColorRange.MPEG,
        interpolation=Interpolation.BILINEAR if is_deep else FAITHFUL,  # those flags garble 16-bit RGB
        threads=1,
    )
    tags.apply_to(frame)
    return frame


def _lossless(image: np.ndarray, tags: ColourTags, *, is_grey: bool) -> av.VideoFrame:  # [H, W, 3] uint8
    if is_grey:
        frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(image[..., 0]), "gray")
    else:
        frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(image), "rgb24").reformat(format="bgr0")
    return _in_full_range(frame, tags)


def _lossless_deep(image: np.ndarray, tags: ColourTags, bits: int) -> av.VideoFrame:  # [H, W, 1 or 3] uint16
    height, width, channels = image.shape
    frame = av.VideoFrame(width, height, f"gray{bits}le" if channels == 1 else "gbrp16le")
    for plane, channel in enumerate((0,) if channels == 1 else (1, 2, 0)):
        deep_plane_of(frame, plane)[:] = image[..., channel]
    return _in_full_range(frame, tags)


def _in_full_range(frame: av.VideoFrame, tags: ColourTags) -> av.VideoFrame:
    tags._replace(matrix=_RGB if frame.format.is_rgb else UNSPECIFIED, range=ColorRange.JPEG).apply_to(frame)
    return frame


def _colour_tags(source: Clip | None, size: Size, *, is_tone_mapped: bool) -> ColourTags:
    """The tags to encode RGB with that was read from `source`. `is_tone_mapped` matters only if that is HDR."""
    guess = _guessed_matrix(size)
    standard = ColourTags(guess, ColorRange.MPEG, _BT709_LIGHT, _BT709_LIGHT)
    if not isinstance(source, VideoFile):
        return standard
    tags = source.colour_tags
    if tags.transfer in (PQ, HLG) and is_tone_mapped:
        return standard
    return ColourTags(
        matrix=tags.matrix if tags.matrix in _MATRICES else guess,
        range=ColorRange.MPEG,
        primaries=UNSPECIFIED if tags.primaries in _RESERVED else tags.primaries,
        transfer=UNSPECIFIED if tags.transfer in _RESERVED else tags.transfer,
    )


class DeepClip(Clip):
    """A clip's own values on the renderers' scale of 0 to 255, by a straight line that `restored` undoes."""

    def __init__(self, clip: Clip, low: float, high: float) -> None:
        self.name, self.size, self.on_disk = clip.name, clip.size, clip.on_disk
        self.pixel_aspect = clip.pixel_aspect
        self._clip, self._low, self._step = clip, low, (high - low) / 255

    def read(
        self, frames: np.ndarray | None = None, form: PixelFormat = PixelFormat.RGB, size: Size | None = None
    ) -> Iterator[Block]:
        """Deep values are neither rounded nor clipped to that scale."""
        if form is PixelFormat.GREY:
            yield from self._clip.read(frames, form, size)
            return
        for block in self._clip.read(frames, PixelFormat.DEEP):
            levels = (block.pixels - self._low) / self._step
            yield Block(levels if form is PixelFormat.DEEP else self.rounded(levels), block.times)

    def rounded(self, levels: Tensor) -> Tensor:  # [n, 1 or 3, H, W] float -> [n, 3, H, W] uint8
        return levels.round().clamp_(0, 255).to(torch.uint8).expand(-1, 3, -1, -1)

    def restored(self, levels: Tensor) -> Tensor:  # [n, 1 or 3, H, W] -> int32, with the source's channels
        values = levels[:, : 1 if self._clip.is_deep_grey else 3].float() * self._step + self._low
        return values.round_().clamp_(0, 2**self._clip.deep_bits - 1).int()


def deep_clip(clip: Clip, first_number: int, encoding: Encoding) -> DeepClip | None:
    """None where the picture is drawn at 8 bits: the source has no more, or the codec cannot hold them."""
    if not clip.deep_bits or encoding.codec == "h264":
        return None
    if not clip.is_deep_grey:
        return DeepClip(clip, 0, MAX_16_BIT)
    if not encoding.is_lossless:  # a thermal camera's narrow range would fill only a few of HEVC's levels
        return None
    first = next(clip.read(np.array([first_number]), PixelFormat.DEEP), None)
    if first is None:
        raise InputError(f"{clip.name}: has no frame {first_number}; is this its alignment?")
    if not torch.equal(first.pixels, first.pixels.round().clamp(0, MAX_16_BIT)):
        cause = f"its values are not whole numbers from 0 to {MAX_16_BIT}, so they are stretched to 8 bits"
        warnings.warn(f"{clip.name}: {cause}", TrgmcWarning, stacklevel=1)
        return None
    return DeepClip(clip, *guess_range(first.pixels))
