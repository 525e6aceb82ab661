"""A multi-page TIFF or an animated WebP as a clip."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

from PIL import Image, ImageOps

from ..errors import InputError, TrgmcWarning
from ..runtime.files import PathLike
from .clip import Clip, check_fps, check_size
from .folder import TOO_LARGE, Images, in_plain_mode
from .names import Pages, tiff_pages

# What Pillow raises for a damaged page.
_DAMAGE = (OSError, ValueError, SyntaxError, EOFError, TypeError, KeyError)


class ImageStack(Images):
    def __init__(self, path: PathLike, fps: float | None = None) -> None:
        self._path, self.name, self._fps = path, str(path), check_fps(fps)
        with self._open() as stack:
            self._is_animation = stack.format != "TIFF"
            if not self._is_animation:
                with open(path, "rb") as file:
                    self._pages = tiff_pages(file)
            else:
                self._pages = Pages(list(range(getattr(stack, "n_frames", 1))), cut_short=False)
        self.expected_frames = len(self._pages.numbers)
        first = next(self._images(), None)
        if first is None:
            raise InputError(f"{path}: none of its frames can be decoded")
        image, _ = first
        self._describe(image)

    def seek(self, time: float, number: int | None = None) -> Clip:
        """An animation's frames are drawn over one another, and have times of their own."""
        return self if self._is_animation else super().seek(time, number)

    def _open(self) -> Image.Image:
        try:
            return Image.open(self._path)
        except TOO_LARGE:
            raise InputError(f"{self.name}: the frames are over the limit of 8192x8192 pixels") from None
        except _DAMAGE:
            cause = "damaged, or of a kind of pixel that cannot be read, such as floating-point RGB"
            raise InputError(f"{self.name}: the stack is {cause}") from None

    def _images(self, *, warn: bool = False) -> Iterator[tuple[Image.Image, float]]:
        kept, milliseconds = 0, 1000 * self._skipped / self._fps
        damaged = self._pages.cut_short
        with self._open() as stack:
            for number in self._pages.numbers[self._skipped :]:
                if milliseconds / 1000 >= self.stop_time:
                    break
                image = self._page(stack, number)
                damaged |= image is None
                if image is not None:
                    kept += 1
                    yield image, milliseconds / 1000
                milliseconds += stack.info.get("duration") or 1000 / self._fps
        if warn and damaged:
            warnings.warn(f"{self.name}: damaged or cut short; kept the {kept} frames that decode", TrgmcWarning, 1)

    def _page(self, stack: Image.Image, number: int) -> Image.Image | None:
        """None if it is damaged."""
        try:
            stack.seek(number)
            check_size(self.name, stack.size)
            return in_plain_mode(ImageOps.exif_transpose(stack))
        except InputError:
            raise
        except _DAMAGE:
            return None
