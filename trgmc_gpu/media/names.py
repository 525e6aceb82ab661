"""Telling images, stacks of images, videos and pipes from stray files, without importing anything heavy."""

import configparser
import os
import re
import stat
import struct
from collections import Counter, defaultdict
from pathlib import Path
from typing import BinaryIO

from ..errors import InputError, unreadable
from ..runtime.files import PathLike
from .options import check_rate
from .tables import as_on_disk, read_text

IMAGE_SUFFIXES = frozenset(".jpg .jpeg .png .bmp .tif .tiff .webp .ppm .pgm .pnm .jp2".split())
VIDEO_SUFFIXES = frozenset(
    ".mp4 .m4v .mov .avi .mkv .webm .mpg .mpeg .ts .mts .m2ts .wmv .flv .3gp .ogv .gif .ivf .h264 .h265 .264 .hevc "
    ".y4m .mxf .vob .asf .dv .apng".split()
)
NUMBERED_IMAGE = re.compile(r"[0-9]{6,}\.png")  # as we write them into a folder
DESCRIPTOR = re.compile(r"/dev/stdin|/(?:dev|proc/self|proc/thread-self)/fd/([0-9]+)")
_MAX_LINKS = 40  # in a chain; Linux follows no more
_STACK_SUFFIXES = frozenset((".tif", ".tiff", ".webp", ".png"))
_PROBED_IMAGES = 32  # of a folder; opening every frame would make the search of a dataset slow
_MIN_NUMBERED_SHARE = 0.6  # of a folder's images; with fewer, the unnumbered ones are taken for frames too
_MIN_SERIES, _MAX_SERIES = 3, 8  # images in a series, and numbered series in a folder
_DERIVED = re.compile("flow|mask|depth|label|seg", re.IGNORECASE)
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_WEBP_ANIMATED = 0b10  # a bit of the VP8X chunk


def has_suffix(name: str, suffixes: frozenset[str]) -> bool:
    """Hidden files never count: macOS leaves a `._` twin beside each real one."""
    return not name.startswith(".") and os.path.splitext(name)[1].lower() in suffixes


def is_shard(name: str) -> bool:
    return name.lower().endswith((".tar", ".tar.gz", ".tgz")) and not os.path.isdir(name)


def natural_key(name: str) -> tuple[list[str | int], str]:
    """Sorts `2.png` before `10.png`."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def images_in(folder: Path) -> list[Path]:
    try:
        with os.scandir(folder) as entries:
            names = [entry.name for entry in entries if has_suffix(entry.name, IMAGE_SUFFIXES) and entry.is_file()]
    except OSError as error:
        raise unreadable(folder, error) from None
    return [folder / name for name in sorted(_without_strays(names), key=natural_key)]


def _without_strays(names: list[str]) -> list[str]:
    """Among numbered frames, a `cover.jpg` or `Thumbnail.png` is not a frame."""
    numbered = [name for name in names if re.search(r"[0-9]", os.path.splitext(name)[0])]
    return numbered if len(numbered) >= max(2, _MIN_NUMBERED_SHARE * len(names)) else names


def one_series(paths: list[Path]) -> tuple[list[Path], list[Path]]:
    """Return the frames, and the images of series that have the same numbers under other names, such as their flow.

    Those are left out of the frames, unless they only come later and may be further parts, as `day2_001` may.
    """
    names = [re.split(r"([0-9]+)", path.stem) for path in paths]  # numbers have the odd places
    variety = Counter(place for place, _ in {each for name in names for each in enumerate(name) if each[0] % 2})
    series = defaultdict[tuple[str, ...], dict[tuple[int, ...], Path]](dict)
    for path, name in zip(paths, names, strict=True):
        places = range(1, len(name), 2)
        counter = max(places, key=variety.__getitem__, default=0)
        # A number with few values names a series if it is one digit or follows a letter. The rest may be a date.
        few = [at for at in places if at != counter and variety[at] <= _MAX_SERIES]
        naming = [at for at in few if len(name[at]) == 1 or name[at - 1][-1:].isalpha()]
        kind = " ".join([*name[::2], *(name[at] for at in naming if at > counter), path.suffix])
        number = tuple(int(name[at]) for at in places if at not in naming)
        series[(kind, *(name[at] for at in naming))][number] = path
    longest = max(map(len, series.values()), default=0)
    if longest < _MIN_SERIES or len(series) == 1:
        return paths, []
    ties = [key for key, each in series.items() if len(each) == longest]
    best = max(ties, key=lambda key: (not _DERIVED.search(key[0]), sum(map(os.path.getsize, series[key].values()))))
    rivals = [key for key, each in series.items() if 2 * len(each.keys() & series[best].keys()) > len(each) > 1]
    left_out = {path for key in rivals if key[0] != best[0] for path in series[key].values()}
    frames = [path for path in paths if path not in left_out]
    return frames, [path for key in rivals if frames[0] not in series[key].values() for path in series[key].values()]


def is_mot_sequence(folder: Path) -> bool:
    return os.path.isfile(folder / "seqinfo.ini") or (os.path.isdir(folder / "img1") and os.path.isdir(folder / "det"))


def sequence_info(folder: Path) -> tuple[Path, float | None]:
    """A MOTChallenge sequence's image folder and frame rate."""
    path = folder / "seqinfo.ini"
    if not path.is_file():
        return folder / "img1", None
    text = read_text(path)
    parser = configparser.ConfigParser(interpolation=None, strict=False, inline_comment_prefixes=(";", "#"))
    try:
        parser.read_string("\n".join(line.strip() for line in text.splitlines()))
        info = {key: value.strip("\"'") for section in parser.values() for key, value in section.items()}
        fps = check_rate(float(info["framerate"].replace(",", "."))) if "framerate" in info else None
    except (configparser.Error, ValueError) as error:
        raise InputError(f"{path}: not a MOTChallenge seqinfo.ini: {str(error).splitlines()[0]}") from None
    if (name := as_on_disk(info.get("imdir", "img1"), folder)) is None:
        raise InputError(f"{path}: imDir is not UTF-8 text; save the file as UTF-8")
    return folder / name, fps


def stacks_among(folder: PathLike, names: list[str]) -> set[str]:
    """The image files that hold several frames. A large folder is searched only if a sample of it has one."""
    names = [name for name in names if has_suffix(name, _STACK_SUFFIXES)]
    sample = names[:: len(names) // _PROBED_IMAGES + 1] + names[-1:]
    if not any(stack_format(os.path.join(folder, name)) for name in sample):
        return set()
    return {name for name in names if stack_format(os.path.join(folder, name))}


def stack_format(path: PathLike) -> str | None:
    """`TIFF`, `WEBP` or `PNG` for an image file that holds several frames, whatever its name."""
    if not os.path.isfile(path):
        return None
    try:
        with open(path, "rb") as file:
            head = file.read(32)
            if head.startswith(_TIFF_MARKS):
                return "TIFF" if _is_tiff_stack(file) else None
            if head[8:16] == b"WEBPVP8X":
                return "WEBP" if head[20] & _WEBP_ANIMATED else None
            return "PNG" if head.startswith(b"\x89PNG") and _is_animated_png(file) else None
    except (OSError, IndexError, struct.error):  # whatever reads it next gives the cause
        return None


def _is_animated_png(file: BinaryIO) -> bool:
    file.seek(8)
    while True:
        length, kind, frames = struct.unpack(">I4sI", file.read(12))
        if kind in (b"acTL", b"IDAT"):
            return kind == b"acTL" and frames > 1
        file.seek(length, os.SEEK_CUR)


def _is_tiff_stack(file: BinaryIO) -> bool:
    from tifffile import TiffFile

    from .tiff import read_axes

    file.seek(0)
    has_pages = False
    try:
        with TiffFile(file, _multifile=False) as tiff:
            has_pages = bool(tiff.pages)
            return read_axes(tiff).is_stack
    except Exception:  # tifffile fails in many ways. `TiffStack` names the cause, where FFmpeg would read one page
        return has_pages


def is_descriptor(path: str) -> bool:
    """Tell whether an absolute path, or a link there, means another file in each process, as `/dev/stdin` does."""
    for _ in range(_MAX_LINKS):
        if DESCRIPTOR.fullmatch(path) or not os.path.islink(path):
            break
        path = os.path.normpath(os.path.join(os.path.dirname(path), os.readlink(path)))
    return DESCRIPTOR.fullmatch(path) is not None


def is_pipe(path: PathLike) -> bool:
    try:
        mode = os.stat(path).st_mode
    except OSError:  # opening it gives the cause
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode)
