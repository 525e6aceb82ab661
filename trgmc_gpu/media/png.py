"""Writing PNG files."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from itertools import chain
from pathlib import Path

from PIL import Image
from torch import Tensor

from ..runtime.devices import download_later
from ..runtime.files import replacing
from ..runtime.queues import WriteBehind

# Matching only runs of bytes is as quick as zlib's lowest level, and masks come out under half the size.
_PNG = {"compress_type": zlib.Z_RLE}


def write_image(path: Path, image: Tensor | Image.Image) -> None:  # [1, 3 or 4, H, W] uint8
    with replacing(path) as temporary:
        (to_pillow(image) if isinstance(image, Tensor) else image).save(temporary, None, **_PNG)


@contextmanager
def folder_writer(path: Path, numbers: Sequence[int]) -> Iterator[Callable[[Tensor], None]]:
    """Give a function that takes batches `[n, C, H, W]`. A thread writes one image for each of `numbers`."""

    def write(batches: Iterator[Iterator[tuple[Tensor, ...]]]) -> None:
        images = (to_pillow(image) for (batch,) in chain.from_iterable(batches) for image in batch)
        with replacing(path) as folder:
            folder.mkdir()
            for number, image in zip(numbers, images, strict=True):
                image.save(folder / f"{number:06d}.png", None, **_PNG)

    def add(batch: Tensor) -> None:
        writer.put(download_later([batch]), batch[:, 0].numel())

    with WriteBehind(write) as writer:
        yield add


def with_square_pixels(image: Tensor | Image.Image, pixel_aspect: Fraction, max_side: int) -> Image.Image:
    """Few viewers heed a picture's pixel shape, so it is stretched as a player would, up to `max_side`."""
    image = to_pillow(image) if isinstance(image, Tensor) else image
    if pixel_aspect == 1:
        return image
    width, height = image.width * max(float(pixel_aspect), 1), image.height / min(float(pixel_aspect), 1)
    scale = min(1, max_side / max(width, height))
    return image.resize((max(1, round(width * scale)), max(1, round(height * scale))), Image.Resampling.BICUBIC)


def to_pillow(image: Tensor) -> Image.Image:
    bands = [Image.fromarray(band) for band in image.cpu().numpy()]  # Pillow interleaves them sooner than torch
    return bands[0] if len(bands) == 1 else Image.merge("RGBA"[: len(bands)], bands)
