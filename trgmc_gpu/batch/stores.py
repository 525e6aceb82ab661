"""Files that lie on a disk or, through fsspec, in an object store. fsspec is imported only for a URL."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from ..errors import FileAccessError, TrgmcError, unreadable
from ..runtime.files import PARTIAL, remove_abandoned, replacing
from .content import content_of, is_unchanged

_URL = re.compile(r"[a-z][a-z0-9+]+://")
_ACROSS = re.compile(r"\{([0-9]+)\.\.([0-9]+)\}")  # as WebDataset writes a range of shards


def is_url(path: str) -> bool:
    return _URL.match(path) is not None


def absolute(path: str) -> str:
    path = path.removeprefix("file://")
    return path.rstrip("/") if is_url(path) else os.path.abspath(path)


def joined(folder: str, name: str) -> str:
    return f"{folder}/{name.replace(os.sep, '/')}" if is_url(folder) else os.path.join(folder, name)


def expanded(pattern: str) -> list[str]:
    """Write out each range such as `{000..012}`."""
    if not (match := _ACROSS.search(pattern)):
        return [pattern]
    before, rest = pattern[: match.start()], expanded(pattern[match.end() :])
    numbers = (str(number).zfill(len(match[1])) for number in range(int(match[1]), int(match[2]) + 1))
    return [before + number + after for number in numbers for after in rest]


def matching(url: str) -> list[str]:
    with _store(url) as (store, path):
        return sorted(map(store.unstrip_protocol, store.glob(path)))


def size_of(path: str) -> int | None:
    """Return a file's bytes, or None if it is not there."""
    with suppress(FileNotFoundError):
        if not is_url(path):
            return os.path.getsize(path) if os.path.exists(path) else None
        with _store(path) as (store, inner):
            return store.size(inner)
    return None


def content(path: str) -> str:
    """Return what `holds` compares a file with later."""
    if not is_url(path):
        return content_of(path)
    with _store(path) as (store, inner):
        info = store.info(inner)
    tags = (info[key] for key in ("ETag", "etag", "md5Hash", "LastModified", "mtime") if info.get(key))
    return f"{info['size']}:{next(tags, '')}"


def holds(path: str, stored: object) -> bool:
    return size_of(path) is not None and (content(path) == stored if is_url(path) else is_unchanged(path, stored))


@contextmanager
def reading(path: str) -> Iterator[IO[bytes]]:
    if is_url(path):
        with _store(path) as (store, inner), store.open(inner, "rb") as file:
            yield file
        return
    try:
        with open(path, "rb") as file:
            yield file
    except OSError as error:
        raise unreadable(path, error) from None


@contextmanager
def writing_whole(path: str) -> Iterator[IO[bytes]]:
    """Give a file that becomes `path` if the block succeeds. Until then, a search for its suffix does not find it."""
    if not is_url(path):
        remove_abandoned(Path(path).parent)
        with replacing(path, suffix="") as temporary, open(temporary, "wb") as file:
            yield file
        return
    with _store(path) as (store, inner):
        folder, _, name = inner.rpartition("/")
        partial = f"{folder}/{PARTIAL}{name}-"  # the same each time, so that a rerun replaces what a kill has left
        try:
            with store.open(partial, "wb") as file:
                yield file
            store.mv(partial, inner)
        except BaseException:
            with suppress(Exception):
                store.rm_file(partial)
            raise


@contextmanager
def _store(url: str) -> Iterator[tuple[Any, str]]:
    """Give the file system and the path within it, and name the URL in any error."""
    from fsspec.core import url_to_fs

    try:
        yield url_to_fs(url, use_listings_cache=False)
    except TrgmcError:
        raise
    except OSError as error:
        raise unreadable(url, error) from None
    except Exception as error:  # each store's library has its own, as for missing credentials
        raise FileAccessError(f"{url}: {type(error).__name__}: {error}") from None
