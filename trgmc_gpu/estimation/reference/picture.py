"""A reference picture in levels and tiles: where in it a frame may be, and how it looks from there."""

import os
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import pad

from ... import kernels
from ...errors import InputError
from ...geometry import invert, project, resizing, scale_and_shift, translations
from ...geometry.camera import PINHOLE
from ...media.memory import as_tensor
from ...media.pixels import resize, size_of, to_grey
from ...media.reference import check_reference_size, read_reference
from ...runtime.devices import Batcher, joined, rows_of, upload
from ...runtime.progress import heartbeat
from ..congealing.fitting import motion_hypotheses
from ..features import raster_of
from ..features.keypoints import Keypoints, detect, mutual_matches

_TILE, _STRIDE = 256, 192  # pixels; they overlap by the window of the largest descriptor
_MIN_SIDE = 32  # pixels of the smallest picture, and of its smallest level
_QUERY_SIDES = (256, 128)  # pixels that a frame is shrunk to; the second finds it on a picture that is much coarser
_MATCHES = 96  # with each tile; further down the list, nearly all are wrong
_TOLERANCE = 0.03  # units of a tile, within which a match counts for a guess
_GUESSES = 6  # that the tracker then tries
_PAIR_BYTES = 2 << 20  # of matching a frame with a tile
_SAMPLED, _RANGE = 8, (0.001, 0.999)  # pixels between those that decide the range of a deep picture, and its quantiles
_STRIP = 512  # rows that are converted at once, which bounds the memory


class Picture:
    """Its `levels` are `[h, w]` bytes on the CPU, each half as large as the last, and 0 where it is transparent."""

    def __init__(self, source: Any, device: torch.device) -> None:
        is_file = isinstance(source, str | os.PathLike)
        self.name, self.device = f"the reference {source}" if is_file else "the reference", device
        self.levels = [_grey_bytes(*(read_reference(source) if is_file else _layers(source)))]
        if min(self.levels[0].shape) < _MIN_SIDE:
            raise InputError(f"{self.name} is under {_MIN_SIDE} pixels a side, too small to recognise")
        while max(self.levels[-1].shape) > _STRIDE and min(self.levels[-1].shape) >= 2 * _MIN_SIDE:
            self.levels.append(_halved(self.levels[-1]))

    def guesses(self, frame: Tensor) -> Tensor:  # [h, w] bytes -> [G, 3, 3] from its pixels to the picture's
        """Match the frame's blobs with those of every tile, and return the motions that most of them agree on."""
        (tiles, from_tiles), found = self._tiles, []
        for side in _QUERY_SIDES:
            raster = raster_of(*(max(_MIN_SIDE, round(each * side / max(frame.shape))) for each in size_of(frame)))
            small = resize(kernels.grey_levels(frame[None])[None], (raster.width, raster.height))[0]
            query = detect(upload(small, self.device), raster)

            def work(part: slice, query: Keypoints = query) -> tuple[Tensor, Tensor]:
                some = rows_of(tiles, part)
                each = Keypoints(*(field.expand(len(some.points), -1, -1) for field in query))
                matches = mutual_matches(each, some._replace(descriptors=some.descriptors.float()), _MATCHES)
                motions = motion_hypotheses(matches, PINHOLE, model="homography", count=1)[:, 0]
                agrees = (project(motions, matches.source) - matches.target).norm(dim=-1) < _TOLERANCE
                return motions, (agrees & matches.mask).sum(1)

            motions, votes = Batcher(self.device).run(work, len(from_tiles), _PAIR_BYTES)
            to_query = raster.to_unit() @ resizing(size_of(frame), (raster.width, raster.height))
            found.append((from_tiles @ motions.cpu().double() @ to_query, votes.cpu()))
        motions, votes = joined(found)
        return motions[votes.argsort(descending=True, stable=True)[:_GUESSES]]

    def views(self, rays: Tensor, zoom: float) -> Tensor:  # [B, 3, h, w] in its pixels -> [B, h, w] bytes
        """Sample the level that suits `zoom` of its pixels to each of a view's. What lies outside is 0."""
        level = int(np.clip(np.floor(np.log2(zoom) + 0.5), 0, len(self.levels) - 1))
        image = self.levels[level]
        x, y = ((rays[:, :2] / rays[:, 2:] + 0.5) / 2**level - 0.5).nan_to_num_(-1, -1, -1).unbind(1)
        left, top = x.floor().clamp(0, image.shape[1] - 2), y.floor().clamp(0, image.shape[0] - 2)
        # Only the four pixels around each point are read, since a warp would turn a whole map into floats.
        first = top.long() * image.shape[1] + left.long()
        a, b, c, d = (image.take(first + step).float() for step in (0, 1, image.shape[1], image.shape[1] + 1))
        across, down = x - left, y - top
        is_known = (
            (a * b * c * d > 0) & (rays[:, 2] > 0) & (torch.maximum((across - 0.5).abs(), (down - 0.5).abs()) <= 0.5)
        )
        return torch.where(is_known, a.lerp(b, across).lerp(c.lerp(d, across), down), 0).round_().byte()

    @cached_property
    def _tiles(self) -> tuple[Keypoints, Tensor]:  # [N, M, ...] and [N, 3, 3] from a tile's units to the picture
        return joined(list(self._rows_of_tiles()))

    def _rows_of_tiles(self) -> Iterator[tuple[Keypoints, Tensor]]:
        raster = raster_of(_TILE, _TILE)
        for level, image in enumerate(self.levels):
            lefts, tops = (range(0, max(side - _TILE, 0) + _STRIDE, _STRIDE) for side in size_of(image))
            to_picture = scale_and_shift(2**level, 2**level, (2**level - 1) / 2, (2**level - 1) / 2)
            for top in tops:
                heartbeat()
                strip = image[top : top + _TILE]
                strip = pad(strip, (0, lefts[-1] + _TILE - strip.shape[1], 0, _TILE - len(strip)))
                tiles = upload(strip, self.device).unfold(1, _TILE, _STRIDE).transpose(0, 1)
                points, descriptors = detect(kernels.grey_levels(tiles.contiguous()), raster)
                corners = torch.tensor([(left, top) for left in lefts], dtype=torch.float64)
                yield (
                    Keypoints(points, descriptors.half()),
                    to_picture @ translations(corners) @ invert(raster.to_unit()),
                )


def _layers(source: Any) -> tuple[Tensor, Tensor | None]:  # [1 or 3, H, W] and [H, W] bool
    image = as_tensor(np.asarray(source.convert("RGBA")) if isinstance(source, Image.Image) else source).cpu()
    image = image[None] if image.ndim == 2 else image.movedim(-1, 0) if image.ndim and image.shape[-1] <= 4 else image
    if image.ndim != 3 or len(image) not in (1, 3, 4) or not image.numel():
        raise InputError(f"the reference must be a path, (H, W), (H, W, C) or (C, H, W), not {np.shape(source)}")
    check_reference_size("the reference", image.shape[1:])
    return image[:3], image[3].float() > 0 if len(image) == 4 else None


def _grey_bytes(layers: Any, opaque: Any) -> Tensor:  # [1 or 3, H, W] and [H, W] bool or None -> [H, W]
    image, strips = as_tensor(layers), []
    is_known = torch.ones(1, dtype=torch.bool).expand(image.shape[1:]) if opaque is None else as_tensor(opaque)
    sample = image[:, ::_SAMPLED, ::_SAMPLED].float().mean(0)[is_known[::_SAMPLED, ::_SAMPLED]].numpy()
    low, high = np.nanquantile(sample, _RANGE) if np.isfinite(sample).any() else (0, 1)
    for strip, known in zip(image.split(_STRIP, 1), is_known.split(_STRIP), strict=True):
        grey = to_grey(strip[None], size_of(strip))[0]
        levels = grey if grey.dtype == torch.uint8 else ((grey - low) * (255 / (high - low or 1))).nan_to_num().round()
        strips.append(levels.clamp(1, 255).byte() * (known & grey.isfinite()))
    return torch.cat(strips)


def _halved(image: Tensor) -> Tensor:  # [h, w] bytes
    """Unlike `kernels.pyramid`, it stays in bytes, which a large map needs."""
    height, width = (side - side % 2 for side in image.shape)
    a, b, c, d = (image[row:height:2, column:width:2] for row in (0, 1) for column in (0, 1))
    means = a.short().add_(b).add_(c).add_(d).add_(2).div_(4, rounding_mode="floor").byte()
    return means * (a.minimum(b).minimum(c.minimum(d)) > 0)
