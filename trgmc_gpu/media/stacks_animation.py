"""An animated WebP as a clip."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

from PIL import Image, ImageOps

from ..errors import InputError, TrgmcWarning
from ..runtime.files import PathLike
from .clip import Clip, check_fps, check_size
from .images import TOO_LARGE, Images, in_plain_mode

# What Pillow raises for a damaged frame.
_DAMAGE = (OSError, ValueError, SyntaxError, EOFError, TypeError, KeyError)


class Animation(Images):
    def __init__(self, path: PathLike, fps: float | None = None) -> None:
        self._path, self.name, self._fps = path, str(path), check_fps(fps)
        with self._open() as file:
            check_size(self.name, file.size)
            self.expected_frames = self._length = getattr(file, "n_frames", 1)
        first = next(self._images(), None)
        if first is None:
            raise InputError(f"{path}: none of its frames can be decoded")
        self._describe(first[0])

    def seek(self, time: float, number: int | None = None) -> Clip:
        """The frames are drawn over one another, and have times of their own."""
        return self

    def _open(self) -> Image.Image:
        try:
            return Image.open(self._path)
        except TOO_LARGE:
            raise InputError(f"{self.name}: the frames are over the limit of 8192x8192 pixels") from None
        except _DAMAGE:
            raise InputError(f"{self.name}: the animation is damaged") from None

    def _images(self, *, warn: bool = False) -> Iterator[tuple[Image.Image, float]]:
        kept, milliseconds, damaged = 0, 0.0, False
        with self._open() as file:
            for number in range(self._length):
                if milliseconds / 1000 >= self.stop_time:
                    break
                image = _frame(file, number)
                damaged |= image is None
                if image is not None:
                    kept += 1
                    yield image, milliseconds / 1000
                milliseconds += file.info.get("duration") or 1000 / self._fps
        if warn and damaged:
            warnings.warn(f"{self.name}: damaged or cut short; kept the {kept} frames that decode", TrgmcWarning, 1)


def _frame(file: Image.Image, number: int) -> Image.Image | None:
    """None if it is damaged."""
    try:
        file.seek(number)
        return in_plain_mode(ImageOps.exif_transpose(file))
    except _DAMAGE:
        return None
