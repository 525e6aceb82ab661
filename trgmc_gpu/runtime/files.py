"""Writing files that are whole or absent."""

import errno
import os
import platform
import secrets
import shutil
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import DiskFullError, FileAccessError, TrgmcError

PathLike = str | os.PathLike[str]
PARTIAL = ".partial-"  # begins the name of a file that is still being written
_HOST = f"{zlib.crc32(platform.node().encode()):08x}"
_ABANDONED_SECONDS = 24 * 3600  # untouched, after which such a file goes, whoever began it


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turn the system's refusals inside the block into errors that name `path`."""
    try:
        yield
    except TrgmcError:
        raise
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise DiskFullError(f"{path}: the disk is full; free some space and run again") from None
        raise FileAccessError(f"{path}: cannot be written: {error.strerror or error}") from None


@contextmanager
def replacing(path: PathLike, suffix: str | None = None) -> Iterator[Path]:
    """Give a temporary path, which becomes `path` if the block succeeds. A folder keeps the files that it had."""
    path = Path(path)
    temporary = partial_beside(path, path.suffix if suffix is None else suffix)
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield temporary
            if temporary.is_dir() and path.is_dir():
                for file in temporary.iterdir():
                    os.replace(file, path / file.name)
            else:
                os.replace(temporary, path)
    finally:
        remove(temporary)


def partial_beside(path: Path, suffix: str = "") -> Path:
    """Return a temporary name that says which process it belongs to."""
    return path.with_name(f"{PARTIAL}{_HOST}-{os.getpid()}-{secrets.token_hex(4)}{suffix}")


def remove_abandoned(folder: Path) -> None:
    """Delete what killed runs have left, and nothing that a live run may still be writing."""
    for path in folder.glob(f"{PARTIAL}*"):
        host, process, *_ = *path.name.removeprefix(PARTIAL).split("-"), ""
        with suppress(OSError):
            is_old = time.time() - path.stat().st_mtime > _ABANDONED_SECONDS
            if is_old or not process.isdecimal() or (host == _HOST and _has_ended(int(process))):
                remove(path)


def _has_ended(process: int) -> bool:
    try:
        if os.name == "posix":  # on Windows, this would end it
            os.kill(process, 0)
    except ProcessLookupError:
        return True
    return False


def remove(path: Path) -> None:
    """Delete a file or folder of our own, if it is there."""
    with suppress(OSError):
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink()


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="replace", newline="\n")
