"""Drift-free camera-motion compensation. `docs/api.md` lists the public names; all others are private."""

from __future__ import annotations

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from .config import Config
from .errors import TrgmcError, TrgmcWarning
from .moved import MovedModules

if TYPE_CHECKING:
    from . import render, trackers
    from .alignment import Alignment
    from .batch.dataset import ClipDataset
    from .batch.preprocessing import preprocess
    from .batch.shot_records import read_shots
    from .estimation.clips import align
    from .estimation.streams import OnlineAligner
    from .transform import Compensate

__version__ = "0.1.0"
__all__ = [
    "Alignment",
    "ClipDataset",
    "Compensate",
    "Config",
    "OnlineAligner",
    "TrgmcError",
    "TrgmcWarning",
    "align",
    "preprocess",
    "read_shots",
    "render",
    "trackers",
]

sys.meta_path.append(MovedModules())

# Loaded on first use, so that `--help` does not wait for torch.
_HOMES = {
    "Alignment": ".alignment",
    "ClipDataset": ".batch.dataset",
    "Compensate": ".transform",
    "OnlineAligner": ".estimation.streams",
    "preprocess": ".batch.preprocessing",
    "read_shots": ".batch.shot_records",
    "align": ".estimation.clips",
}


def __getattr__(name: str) -> Any:
    if name in ("render", "trackers"):
        return import_module(f".{name}", __name__)
    if name in _HOMES:
        return getattr(import_module(_HOMES[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
