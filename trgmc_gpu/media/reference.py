"""A reference picture: its pixels, and where a world file or GeoTIFF tags put it."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple
from warnings import catch_warnings

import numpy as np
from PIL import Image, ImageOps

from ..errors import InputError, TrgmcError, unreadable
from ..runtime.files import PathLike
from .tables import read_text

if TYPE_CHECKING:
    from tifffile import TiffPage

MAX_PIXELS = 13_000**2  # decoding takes about six bytes for each, in 8-bit colour
_PIXEL_SCALE, _TIE_POINTS, _TRANSFORMATION, _GEO_KEYS = 33550, 33922, 34264, 34735  # GeoTIFF's tags
_MODEL_TYPE, _RASTER_TYPE, _PROJECTION = 1024, 1025, 3072  # and its keys
_NO_DATA = 42113  # GDAL's tag
_GEOGRAPHIC, _PIXEL_IS_POINT = 2, 2
_WEB_MERCATOR = (3857, 3785, 900913)


class Georeference(NamedTuple):
    matrix: np.ndarray  # [3, 3] from the picture's pixels to X, Y
    size: tuple[int, int]
    system: str | None  # "degrees", "mercator" or "plain"; None if the files do not say


def read_reference(path: PathLike) -> tuple[np.ndarray, np.ndarray | None]:  # [1 or 3, H, W] and [H, W] bool
    """Return the picture, and which of its pixels are known if some may not be."""
    with _opened(path) as image:
        if not isinstance(image, Image.Image):
            return _bands(image)
        if not sidecars(path):  # GIS programs do not turn a picture
            ImageOps.exif_transpose(image, in_place=True)
        if image.mode[0] in "IF":
            return np.array(image)[None], None
        if "transparency" in image.info:
            image = image.convert("RGBA")
        is_known = np.asarray(image.getchannel("A")) > 127 if "A" in image.getbands() else None
        return np.asarray(image.convert("L"))[None], is_known


def _bands(page: TiffPage) -> tuple[np.ndarray, np.ndarray | None]:
    from .tiff import as_seen

    bands = as_seen(page.asarray(), page, alpha=True)
    if any(page.extrasamples[-1:]):
        bands, is_known = bands[:-1], bands[-1] > bands[-1].max() / 2
    else:
        is_known = (bands != page.nodata).any(0) if _NO_DATA in page.tags else None
    return bands[: 3 if len(bands) > 2 else 1], is_known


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
        if isinstance(image, Image.Image):
            size, tags = image.size, {}
        else:
            size, tags = (image.imagewidth, image.imagelength), {tag.code: tag.value for tag in image.tags}
    entries, files = tags.get(_GEO_KEYS, ()), sidecars(path)
    keys = dict(zip(entries[4::4], entries[7::4], strict=False))
    matrix = _world_file(files[0]) if files else _from_tags(path, tags, keys)
    system = _named_system(files[1]) if len(files) > 1 else _keyed_system(keys)
    if matrix is None:
        return None
    if not (np.isfinite(matrix).all() and np.linalg.det(matrix[:, :2])):
        raise InputError(f"{files[0] if files else path}: its coordinates give the picture no area")
    return Georeference(np.r_[matrix, [[0, 0, 1]]], size, system)


def _world_file(path: Path) -> np.ndarray:  # [2, 3]
    words = read_text(path).replace(",", ".").replace("\u2212", "-").split()
    try:
        return np.array(words, float).reshape(3, 2).T
    except ValueError:
        raise InputError(f"{path}: a world file must hold six numbers, one to a line") from None


def _named_system(path: Path) -> str:
    text = read_text(path).strip()
    is_mercator = re.search("(pseudo|web|global).mercator|900913", text, re.IGNORECASE)
    return "degrees" if text.startswith(("GEOG", "GEOD")) else "mercator" if is_mercator else "plain"


def _keyed_system(keys: dict[int, int]) -> str | None:
    if keys.get(_PROJECTION) in _WEB_MERCATOR:
        return "mercator"
    return None if _MODEL_TYPE not in keys else "degrees" if keys[_MODEL_TYPE] == _GEOGRAPHIC else "plain"


def _from_tags(path: PathLike, tags: dict[int, Any], keys: dict[int, int]) -> np.ndarray | None:  # [2, 3]
    if np.size(tags.get(_TRANSFORMATION, ())) == 16:
        matrix = np.reshape(tags[_TRANSFORMATION], (4, 4))[:2, [0, 1, 3]]
    elif _PIXEL_SCALE in tags and len(tags.get(_TIE_POINTS, ())) >= 6:
        linear, tie = np.diag(np.multiply(tags[_PIXEL_SCALE][:2], (1, -1))), np.array(tags[_TIE_POINTS])
        matrix = np.c_[linear, tie[3:5] - linear @ tie[:2]]
    elif _TIE_POINTS in tags:
        raise InputError(f"{path}: is placed only by control points; warp it to a grid first, as gdalwarp does")
    else:
        return None
    if keys.get(_RASTER_TYPE) != _PIXEL_IS_POINT:  # the tags then count from the first pixel's outer corner
        matrix[:, 2] += matrix[:, :2].sum(1) / 2
    return matrix


def check_reference_size(name: object, size: tuple[int, ...] = ()) -> None:
    """Without a `size`, it is known to be too large."""
    if not size or size[0] * size[1] > MAX_PIXELS:
        raise InputError(f"{name}: a reference is limited to the area of 13,000 x 13,000 pixels; crop or shrink it")


@contextmanager
def _opened(path: PathLike) -> Iterator[Image.Image | TiffPage]:
    """Pillow misreads the deeper and the planar kinds of TIFF."""
    try:
        if Path(path).suffix.lower() in (".tif", ".tiff"):
            from tifffile import TiffFile

            with TiffFile(path) as file:
                check_reference_size(path, (file.pages.first.imagewidth, file.pages.first.imagelength))
                yield file.pages.first
        else:
            with catch_warnings(action="ignore", category=Image.DecompressionBombWarning), Image.open(path) as image:
                check_reference_size(path, image.size)
                yield image
    except (TrgmcError, MemoryError):
        raise
    except Image.DecompressionBombError:
        check_reference_size(path)
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise unreadable(path, error) from None
    except Exception as error:  # each codec fails in ways of its own
        raise InputError(f"{path}: not a picture, or damaged ({error})") from None
