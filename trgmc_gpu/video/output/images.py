"""Writing PNG files."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from PIL import Image
from torch import Tensor

from ...runtime.files import replacing
from .behind import WriteBehind

# Matching only runs of bytes is as quick as zlib's lowest level, and masks come out under half the size.
_PNG = {"compress_type": zlib.Z_RLE}


def write_image(path: Path, image: Tensor | Image.Image) -> None:  # [1, 3 or 4, H, W] uint8
    with replacing(path) as temporary:
        (to_pillow(image) if isinstance(image, Tensor) else image).save(temporary, None, **_PNG)


@contextmanager
def folder_writer(path: Path, numbers: Sequence[int]) -> Iterator[Callable[[Tensor], None]]:
    """Give a function that takes batches `[n, C, H, W]`. A thread writes one image for each of `numbers`."""

    def write(images: Iterator[Image.Image]) -> None:
        with replacing(path) as folder:
            folder.mkdir()
            for number, image in zip(numbers, images, strict=True):
                image.save(folder / f"{number:06d}.png", None, **_PNG)

    def add(batch: Tensor) -> None:
        for image in map(to_pillow, batch.cpu()):
            writer.put(image, image.width * image.height)

    with WriteBehind(write) as writer:
        yield add


def to_pillow(image: Tensor) -> Image.Image:
    bands = [Image.fromarray(band) for band in image.cpu().numpy()]  # Pillow interleaves them sooner than torch
    return bands[0] if len(bands) == 1 else Image.merge("RGBA"[: len(bands)], bands)
