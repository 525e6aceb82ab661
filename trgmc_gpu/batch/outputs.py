"""The table of outputs, and the options that change them but not the alignment. Nothing here imports torch.

To add an output, give it a row in `OUTPUTS` and a method `write_<kind>` in `writers.OutputWriter`.
"""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, NamedTuple

from ..errors import InputError, MissingFileError, check_choice, check_positive
from ..media.codecs import DEFAULT_CRF, Encoding

if TYPE_CHECKING:
    from ..render.moving.masks import MaskOptions
    from ..render.stabiliser.shot import SteadyOptions

_STEADYING = ("smoothing", "border", "crop", "locked")
_CANVAS = ("projection", "max_size")
_ENCODING = ("codec", "crf")
_MASKING = ("sensitivity", "shadows", "min_size")
FILE_OPTIONS = ("remove", "landmarks")


class Output(NamedTuple):
    file: str  # in the clip's folder; `{clip}` is the clip's name, and `{video}` the codec's suffix
    options: tuple[str, ...] = ()  # the fields of `OutputOptions` that change it
    companion: str | None = None  # the suffix of a second file that it may have
    implied_by: tuple[str, ...] = ()  # flags that together ask for it; it is then no choice of `--write`


OUTPUTS = {
    "alignment": Output("alignment.npz"),
    "csv": Output("homographies.csv"),
    "gmc": Output("GMC-{clip}.txt"),
    "background": Output("background.png", _CANVAS),
    "panorama": Output("panorama{video}", _CANVAS + _ENCODING),
    "mosaic": Output("mosaic.png", _CANVAS),
    "masks": Output("masks", _MASKING),
    "clean": Output("clean{video}", ("sensitivity", "min_size", "remove", *_ENCODING)),
    "stabilized": Output("stabilized{video}", _STEADYING + _ENCODING, companion=".tif"),
    "transforms": Output("stabilized.csv", _STEADYING),
    "report": Output("report.html", _CANVAS),
    "detections": Output("det.txt", _MASKING),
    "strobe": Output("strobe.png", (*_CANVAS, *_MASKING, "every")),
    "tracks": Output("tracks.txt", _CANVAS, companion=".png", implied_by=("boxes",)),
    "top_view": Output("top_view.png", (*_CANVAS, "landmarks"), companion=".pgw", implied_by=("landmarks",)),
    "trajectories": Output("trajectories.csv", ("landmarks",), implied_by=("boxes", "landmarks")),
}
WRITABLE = (*(kind for kind, output in OUTPUTS.items() if not output.implied_by), "all")

Options = dict[str, Any]  # by name; only those that differ from their defaults


def parse_outputs(write: str | Iterable[str]) -> tuple[str, ...]:
    kinds = [kind.strip() for kind in (write.split(",") if isinstance(write, str) else write) if kind.strip()]
    if not kinds:
        raise InputError(f"nothing to write; choose from: {', '.join(WRITABLE)}")
    for kind in kinds:
        check_choice("output", kind, WRITABLE)
    return tuple(kind for kind in WRITABLE[:-1] if kind in kinds or "all" in kinds)


@dataclass(frozen=True, kw_only=True)
class OutputOptions:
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
        """Check the options that were changed. The renderers' checks import torch, so the defaults skip them."""
        self.encoding()
        if self.changed(_STEADYING):
            self.steadying()
        if self.changed(_MASKING):
            self.masking()
        if self.every is not None:
            check_positive("every", self.every)
        for name, path in self.changed(FILE_OPTIONS).items():
            if not os.path.exists(path):
                raise MissingFileError(f"{path}: no such file or folder")
            object.__setattr__(self, name, os.path.abspath(path))
        if self.changed(_CANVAS):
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

    def unused(self, kinds: Iterable[str]) -> list[str]:
        """Return the options that were set but change none of these outputs."""
        used = {name for kind in kinds for name in OUTPUTS[kind].options}
        return list(self.changed(option.name for option in fields(self) if option.name not in used))

    def changed(self, names: Iterable[str]) -> Options:
        values = {name: getattr(self, name) for name in names if getattr(self, name) != getattr(OutputOptions, name)}
        if values.get("crf") == DEFAULT_CRF.get(self.codec):
            values.pop("crf", None)
        return values
