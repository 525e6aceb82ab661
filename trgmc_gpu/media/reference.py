"""A reference picture: its pixels, and where a world file or GeoTIFF tags put it. Nothing here imports torch."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageOps

from ..errors import InputError, TrgmcError, unreadable
from ..runtime.files import PathLike
from .tables import read_text

MAX_PIXELS = 13_000**2  # decoding takes up to six bytes for each
_PIXEL_SCALE, _TIE_POINTS, _TRANSFORMATION, _GEO_KEYS = 33550, 33922, 34264, 34735  # GeoTIFF's tags
_MODEL_TYPE, _RASTER_TYPE, _PROJECTION = 1024, 1025, 3072  # and its keys
_GEOGRAPHIC, _PIXEL_IS_POINT = 2, 2
_WEB_MERCATOR = (3857, 3785, 900913)


class Georeference(NamedTuple):
    matrix: np.ndarray  # [3, 3] from the picture's pixels to X, Y
    size: tuple[int, int]
    system: str | None  # "degrees", "mercator" or "plain"; None if the files do not say


def read_reference(path: PathLike) -> np.ndarray:  # [H, W] uint8, or float32 in any range
    """Return the picture's brightness. Where it is transparent, bytes are 0 and floats NaN."""
    with _opened(path) as image:
        if not sidecars(path):  # GIS programs do not turn a picture
            ImageOps.exif_transpose(image, in_place=True)
        if image.mode[0] in "IF":
            return np.array(image, np.float32)
        if "transparency" in image.info:
            image = image.convert("RGBA")
        grey = np.maximum(np.asarray(image.convert("L")), 1)
        if "A" in image.getbands():
            grey *= np.asarray(image.getchannel("A")) == 255
        return grey


def sidecars(path: PathLike) -> list[Path]:
    """Return the picture's world file and then its `.prj`, as far as they exist."""
    path = Path(path)
    suffix = path.suffix.lower()
    names = {".wld", f"{suffix}w", f".{suffix[1:2]}{suffix[-1:]}w"}
    beside = sorted(each for each in path.parent.iterdir() if each.stem == path.stem)
    worlds = [each for each in beside if each.suffix.lower() in names][:1]
    return worlds and worlds + [each for each in beside if each.suffix.lower() == ".prj"][:1]


def read_georeference(path: PathLike) -> Georeference | None:
    """A world file goes before the picture's own tags, as in GDAL."""
    with _opened(path) as image:
        size, tags = image.size, dict(getattr(image, "tag_v2", {}))
    matrix, system = _from_sidecars(*files) if (files := sidecars(path)) else _from_tags(path, tags)
    if matrix is None:
        return None
    if not (np.isfinite(matrix).all() and np.linalg.det(matrix[:, :2])):
        raise InputError(f"{files[0] if files else path}: its coordinates give the picture no area")
    return Georeference(np.r_[matrix, [[0, 0, 1]]], size, system)


def _from_sidecars(world: Path, projection: Path | None = None) -> tuple[np.ndarray, str | None]:  # [2, 3]
    try:
        words = read_text(world).replace(",", ".").replace("\u2212", "-").split()
        matrix = np.array(words, float).reshape(3, 2).T
    except TrgmcError:
        raise
    except ValueError:
        raise InputError(f"{world}: a world file must hold six numbers, one to a line") from None
    if projection is None:
        return matrix, None
    text = read_text(projection).strip()
    is_mercator = re.search("(pseudo|web).mercator", text, re.IGNORECASE)
    return matrix, "degrees" if text.startswith(("GEOG", "GEOD")) else "mercator" if is_mercator else "plain"


def _from_tags(path: PathLike, tags: dict[int, Any]) -> tuple[np.ndarray | None, str | None]:  # [2, 3]
    if len(tags.get(_TRANSFORMATION, ())) == 16:
        matrix = np.reshape(tags[_TRANSFORMATION], (4, 4))[:2, [0, 1, 3]]
    elif _PIXEL_SCALE in tags and len(tags.get(_TIE_POINTS, ())) >= 6:
        linear, tie = np.diag(np.multiply(tags[_PIXEL_SCALE][:2], (1, -1))), np.array(tags[_TIE_POINTS])
        matrix = np.c_[linear, tie[3:5] - linear @ tie[:2]]
    elif _TIE_POINTS in tags:
        raise InputError(f"{path}: is placed only by control points; warp it to a grid first, as gdalwarp does")
    else:
        return None, None
    entries = tags.get(_GEO_KEYS, ())
    keys = dict(zip(entries[4::4], entries[7::4], strict=False))
    if keys.get(_RASTER_TYPE) != _PIXEL_IS_POINT:  # the tags then count from the first pixel's outer corner
        matrix[:, 2] += matrix[:, :2].sum(1) / 2
    if keys.get(_PROJECTION) in _WEB_MERCATOR:
        return matrix, "mercator"
    return matrix, None if _MODEL_TYPE not in keys else "degrees" if keys[_MODEL_TYPE] == _GEOGRAPHIC else "plain"


def check_reference_size(name: object, size: tuple[int, ...] = ()) -> None:
    """Without a `size`, it is known to be too large."""
    if not size or size[0] * size[1] > MAX_PIXELS:
        raise InputError(f"{name}: a reference is limited to the area of 13,000 x 13,000 pixels; crop or shrink it")


@contextmanager
def _opened(path: PathLike) -> Iterator[Image.Image]:
    try:
        with (
            warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning),
            Image.open(path) as image,
        ):
            check_reference_size(path, image.size)
            yield image
    except TrgmcError:
        raise
    except Image.DecompressionBombError:
        check_reference_size(path)
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise unreadable(path, error) from None
    except (OSError, ValueError, SyntaxError):
        raise InputError(f"{path}: not a grey or colour picture, or damaged") from None
