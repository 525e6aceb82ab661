"""Errors that input can cause. Each is a `TrgmcError` and the fitting built-in."""

import math
import os
from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Real


class TrgmcError(Exception):
    """The base of every error that input can cause."""


class TrgmcWarning(UserWarning):
    """The work goes on, but not quite as asked."""


class InputError(TrgmcError, ValueError):
    """A file, array or setting that cannot be used."""


class InputTypeError(InputError, TypeError):
    """An argument of the wrong kind."""


class FrameIndexError(TrgmcError, IndexError):
    """A frame that the alignment does not have."""


class MissingFileError(TrgmcError, FileNotFoundError):
    """A path that does not exist."""


class FileAccessError(TrgmcError, OSError):
    """A file that the system will not read or write."""


class DiskFullError(FileAccessError):
    """No room is left for the output."""


def unreadable(path: str | os.PathLike[str], error: OSError) -> TrgmcError:
    """Our form of a failure to open `path`."""
    if isinstance(error, FileNotFoundError):
        return MissingFileError(f"{path}: no such file or folder")
    return FileAccessError(f"{path}: cannot be read: {error.strerror or error}")


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value that is not one of `choices`, and name the nearest that is."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        nearest = get_close_matches(str(value).lower(), choices, n=1, cutoff=0)[0]
        raise InputError(f"unknown {name} {value!r}; did you mean {nearest!r}? Choose from: {', '.join(choices)}")


def check_positive(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a number above 0, not {value!r}")


class HardwareError(TrgmcError):
    """A GPU's video engine has failed, so the work must be done in software."""


class WrongFramesError(HardwareError):
    """A video engine ran, and its frames differ from the software's."""
