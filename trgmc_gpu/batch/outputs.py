"""The options that change a picture but not the alignment, and which outputs each one changes."""

from __future__ import annotations

import os
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any

from ..errors import MissingFileError, check_positive
from ..media.codecs import DEFAULT_CRF, Encoding
from .fingerprint import fingerprint

if TYPE_CHECKING:
    from ..render.moving.masks import MaskOptions
    from ..render.stabiliser.shot import SteadyOptions

Options = dict[str, Any]  # by name; only those that differ from their defaults
_STEADYING = ("smoothing", "border", "crop", "locked")
_CANVAS = ("projection", "max_size")
_ENCODING = ("codec", "crf")
_MASKING = ("sensitivity", "shadows", "min_size")
_FILES = ("remove", "landmarks")
_OPTIONS_OF = {
    "background": _CANVAS,
    "mosaic": _CANVAS,
    "report": _CANVAS,
    "tracks": _CANVAS,
    "top_view": (*_CANVAS, "landmarks"),
    "trajectories": ("landmarks",),
    "panorama": _CANVAS + _ENCODING,
    "masks": _MASKING,
    "detections": _MASKING,
    "strobe": (*_CANVAS, *_MASKING, "every"),
    "clean": ("sensitivity", "min_size", "remove", *_ENCODING),
    "stabilized": _STEADYING + _ENCODING,
    "transforms": _STEADYING,
}


@dataclass(frozen=True, kw_only=True)
class Drawing:
    smoothing: float = 1.0
    border: str = "crop"
    crop: float | None = None
    locked: bool = False
    projection: str = "auto"
    max_size: int | None = None  # by default, each picture has its own
    codec: str = "h264"
    crf: float | None = None
    sensitivity: float = 1.0
    shadows: bool = False
    min_size: float | None = None
    every: float | None = None
    remove: str | None = None  # a path
    landmarks: str | None = None  # a path

    def __post_init__(self) -> None:
        """The renderers' checks import torch, so defaults are spared them."""
        self.encoding()
        if self._changed(_STEADYING):
            self.steadying()
        if self._changed(_MASKING):
            self.masking()
        if self.every is not None:
            check_positive("every", self.every)
        for name, path in self._changed(_FILES).items():
            if not os.path.exists(path):
                raise MissingFileError(f"{path}: no such file or folder")
            object.__setattr__(self, name, os.path.abspath(path))
        if self._changed(_CANVAS):
            from ..render.canvas_planning import MAX_SIZE, check_canvas

            check_canvas(self.projection, MAX_SIZE if self.max_size is None else self.max_size)

    def encoding(self) -> Encoding:
        return Encoding(self.codec, self.crf)

    def steadying(self) -> SteadyOptions:
        from ..render.stabiliser.shot import SteadyOptions

        return SteadyOptions(smoothing=self.smoothing, border=self.border, crop=self.crop, locked=self.locked)

    def masking(self) -> MaskOptions:
        from ..render.moving.masks import MaskOptions

        return MaskOptions(sensitivity=self.sensitivity, shadows=self.shadows, min_size=self.min_size)

    @cached_property
    def _contents(self) -> Options:
        """Of the options that name a file, so that an edited one draws its outputs again."""
        return {name: f"{path}:{fingerprint(path)}" for name, path in self._changed(_FILES).items()}

    def options_of(self, kind: str) -> Options:
        """What a stamp records of an output. Defaults are left out, so a stamp without any stands for them."""
        changed = self._changed(_OPTIONS_OF.get(kind, ()))
        changed = {name: self._contents.get(name, value) for name, value in changed.items()}
        # JSON refuses NumPy's numbers.
        return {name: value if isinstance(value, str | int) else float(value) for name, value in changed.items()}

    def unused(self, kinds: tuple[str, ...]) -> dict[str, list[str]]:
        """The options that were set but change none of `kinds`, each with the outputs that it would change."""
        given = self._changed(tuple(option.name for option in fields(self)))
        users = {name: [kind for kind, names in _OPTIONS_OF.items() if name in names] for name in given}
        return {name: its_users for name, its_users in users.items() if not set(its_users) & set(kinds)}

    def _changed(self, names: tuple[str, ...]) -> Options:
        changed = {name: getattr(self, name) for name in names if getattr(self, name) != getattr(Drawing, name)}
        if changed.get("crf") == DEFAULT_CRF.get(self.codec):
            changed.pop("crf", None)
        return changed
