"""The alignment file. `docs/files.md` describes the format."""

import io
import json
import os
import zipfile
from collections.abc import Container
from contextlib import suppress
from typing import IO, Any

import numpy as np

from ..errors import InputError, InputTypeError, unreadable
from ..geometry.lens import Lens
from ..runtime.files import PathLike, replacing

FORMAT_VERSION = 4
_MAX_UNPACKED_BYTES = 8 << 30  # forty million frames; more is a damaged header, which must not exhaust the memory
_ANY = -1  # the length of an axis, from 2 up
# Each array's type, and its shape after the first axis.
_ARRAYS: dict[str, tuple[type, tuple[int, ...]]] = {
    "homographies": (np.float64, (3, 3)),
    "segments": (np.int64, ()),
    "frames": (np.int64, ()),
    "measured": (np.bool_, ()),
    "errors": (np.float64, ()),
    "times": (np.float64, ()),
    "size": (np.int64, ()),
    "keyframes": (np.int64, ()),
    "point_counts": (np.int64, ()),
    "points": (np.float16, (3,)),
    "link_frames": (np.int64, (2,)),
    "link_points": (np.float32, (2, 2)),
    "shots": (np.int64, ()),
    "steps": (np.float64, (3, 3)),
    "lenses": (np.float64, (6,)),
    "ideal_homographies": (np.float64, (3, 3)),
    "ideal_steps": (np.float64, (3, 3)),
    "shutters": (np.float64, (4,)),
    "shutter_neighbours": (np.float64, (4, 3, 3)),
    "motion_field": (np.float16, (2, _ANY, _ANY)),
    "fixed_frames": (np.int64, ()),
    "fixed_layer": (np.bool_, (_ANY, _ANY)),
    "subject_field": (np.float16, (2, _ANY, _ANY)),
    "on_picture": (np.float64, (3, 3)),
}
OPTICS = ("lenses", "ideal_homographies", "ideal_steps", "shutters", "shutter_neighbours")
EXTRAS = ("motion_field", "subject_field", "on_picture")
_FIXED = ("fixed_frames", "fixed_layer")
# A file has either none of a group's first arrays, or all of the second.
_OPTIONAL = ((OPTICS[:3],) * 2, (OPTICS[3:], OPTICS), (_FIXED,) * 2, *(((name,),) * 2 for name in EXTRAS))
_SINCE_VERSION = {"shots": 2, "steps": 2}  # an older file lacks these, and they then follow from the rest


def save(values: dict[str, Any], file: PathLike | IO[bytes]) -> None:
    """`values` has each array of the format, or None for an optional one, and `notes`."""
    names = _names([name for name, value in values.items() if value is not None])
    arrays: dict[str, Any] = {name: np.asarray(values[name]).astype(_ARRAYS[name][0]) for name in names}
    packed = io.BytesIO()  # so that a stream that cannot seek gets the same bytes
    np.savez_compressed(packed, format_version=FORMAT_VERSION, notes=json.dumps(values["notes"]), **arrays)
    if isinstance(file, io.TextIOBase):
        raise InputTypeError(f"{name_of(file)}: must be open in binary mode")
    if not isinstance(file, str | os.PathLike):
        file.write(packed.getvalue())
        return
    with replacing(file) as temporary:
        temporary.write_bytes(packed.getbuffer())


def load(file: PathLike | IO[bytes] | bytes) -> dict[str, Any]:
    """What `save` was given, checked."""
    try:
        stream = _opened(file)
    except OSError as error:
        raise unreadable(name_of(file), error) from None
    with stream:
        try:
            return _read(stream)
        except InputError as error:
            raise InputError(f"{name_of(file)}: {error}") from None
        except Exception as error:  # zipfile, zlib and NumPy's header parser each fail in ways of their own
            raise InputError(f"{name_of(file)}: not an alignment file, or damaged ({error})") from None


def name_of(file: object) -> str:
    if isinstance(file, str | os.PathLike):
        return str(file)
    return "the bytes" if isinstance(file, bytes | bytearray) else str(getattr(file, "name", "the file object"))


def _opened(file: Any) -> IO[bytes]:
    if isinstance(file, io.TextIOBase):
        raise InputTypeError(f"{name_of(file)}: must be open in binary mode")
    if hasattr(file, "read"):
        with suppress(AttributeError, OSError):  # a stream is read from where it is
            file.seek(0)
        return io.BytesIO(file.read())
    is_data = isinstance(file, bytearray) or (isinstance(file, bytes) and not os.path.exists(file))
    return io.BytesIO(file) if is_data else open(os.fspath(file), "rb")


def _names(present: Container[str]) -> list[str]:
    optional = {name for group, _ in _OPTIONAL for name in group}
    needed = {name for group, needs in _OPTIONAL if any(each in present for each in group) for name in needs}
    return [name for name in _ARRAYS if name in needed or name not in optional]


def _read(file: Any) -> dict[str, Any]:
    with zipfile.ZipFile(file) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > _MAX_UNPACKED_BYTES:
            raise InputError("damaged: it claims to hold over 8 GB")
    file.seek(0)
    with np.load(file, allow_pickle=False) as stored:
        if "format_version" not in stored:
            raise InputError("not an alignment file: it has no format_version")
        version = stored["format_version"].item()
        if version > FORMAT_VERSION:
            raise InputError(f"format version {version} is newer than this release reads; upgrade trgmc_gpu")
        if version not in range(1, FORMAT_VERSION + 1):
            raise InputError(f"damaged: there is no format version {version}")
        arrays = {
            name: _checked(name, stored[name]) for name in _names(stored) if _SINCE_VERSION.get(name, 1) <= version
        }
        notes = dict(json.loads(stored["notes"].item()))
    _check_together(arrays)
    return arrays | {"notes": notes}


def _checked(name: str, array: np.ndarray) -> np.ndarray:
    kind, shape = _ARRAYS[name]
    sides = zip(array.shape[1:], shape, strict=False)
    fits = array.ndim == 1 + len(shape) and all(
        side == wanted or (wanted == _ANY and side > 1) for side, wanted in sides
    )
    if not fits or not np.can_cast(array.dtype, kind, "same_kind"):
        raise InputError(f"damaged: {name} is {array.dtype} of shape {array.shape}")
    with np.errstate(over="ignore"):
        array = array.astype(kind)
    if name != "errors" and not np.isfinite(array).all():
        raise InputError(f"damaged: {name} is not finite")
    return array


def _is_lens(row: np.ndarray) -> bool:  # [6], or zeros for none
    k1, k2, centre_x, centre_y, *unit = row.tolist()
    return not row.any() or (min(unit) > 0 and Lens(k1, k2, (centre_x, centre_y), tuple(unit)).is_possible)


def _check_together(arrays: dict[str, np.ndarray]) -> None:
    counts = arrays["point_counts"]
    if "on_picture" in arrays:
        arrays = arrays | {"on_picture": arrays["on_picture"][arrays["on_picture"].any((1, 2))]}
    squares = [each.reshape(-1, 3, 3) for name, each in arrays.items() if _ARRAYS[name][1][-2:] == (3, 3)]
    matrices = np.concatenate(squares)
    with np.errstate(all="ignore"):
        determinants = np.linalg.det(matrices)
    checks = {
        "size is not a width and a height": arrays["size"].shape == (2,) and (arrays["size"] > 0).all(),
        "a homography cannot be inverted": (np.isfinite(determinants) & (determinants != 0)).all(),
        "a frame number is negative": (arrays["frames"] >= 0).all(),
        "the keyframes and their points disagree": len(counts) == len(arrays["keyframes"])
        and (counts >= 0).all()
        and counts.sum() == len(arrays["points"]),
        "the links' frames and points disagree": len(arrays["link_frames"]) == len(arrays["link_points"]),
        "the fixed layer and its frames disagree": len({len(arrays.get(name, ())) for name in _FIXED}) == 1
        and (np.diff(arrays.get("fixed_frames", [])) > 0).all(),
        "a readout is impossible": "shutters" not in arrays or (np.abs(arrays["shutters"][:, 0]) <= 1).all(),
        "a lens is impossible": "lenses" not in arrays or all(map(_is_lens, np.unique(arrays["lenses"], axis=0))),
    }
    for fault, holds in checks.items():
        if not holds:
            raise InputError(f"damaged: {fault}")
