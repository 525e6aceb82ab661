"""The table of outputs, their options, and the jobs and records of a run. Nothing here imports torch.

To add an output, give it a row in `OUTPUTS` and a method `write_<kind>` in `writers.OutputWriter`.
"""

from __future__ import annotations

import hashlib
import json
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, fields
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ..config import Config, as_config
from ..errors import InputError, MissingFileError, check_choice, check_positive, unreadable
from ..media.options import CODECS, DEFAULT_CRF, WHOLE, Encoding, Span, check_rate, parse_span
from ..runtime.files import PathLike
from .content import fingerprint

if TYPE_CHECKING:
    from ..render.moving.masks import MaskOptions
    from ..render.stabiliser.shot import SteadyOptions

_STEADYING = ("smoothing", "border", "crop", "locked")
_CANVAS = ("projection", "max_size")
_ENCODING = ("codec", "crf")
_MASKING = ("sensitivity", "shadows", "min_size")
_LAYERS = (".pgw", "_clean.png", "_clean.pgw", "_tracks.png", "_tracks.pgw")
FILE_OPTIONS = ("remove", "landmarks")

Record = dict[str, Any]  # a line of the manifest
_FINISHED = {  # what the record of a finished clip holds
    **dict.fromkeys(("input", "output", "status"), str),
    **dict.fromkeys(("frames", "segments", "shots", "measured", "seconds"), Real),
    **dict.fromkeys(("warnings", "summary", "poor_pictures"), list),
}


class Output(NamedTuple):
    file: str  # in the clip's folder; `{clip}` is the clip's name, and `{video}` the codec's suffix
    options: tuple[str, ...] = ()  # the fields of `OutputOptions` that change it
    companions: tuple[str, ...] = ()  # what may follow the file's stem in the names of further files
    implied_by: tuple[str, ...] = ()  # boxes, and known ground, ask for it; it is then no choice of `--write`


OUTPUTS = {
    "alignment": Output("alignment.npz"),
    "csv": Output("homographies.csv"),
    "gmc": Output("GMC-{clip}.txt"),
    "background": Output("background.png", _CANVAS),
    "panorama": Output("panorama{video}", _CANVAS + _ENCODING),
    "mosaic": Output("mosaic.png", _CANVAS),
    "masks": Output("masks", _MASKING),
    "clean": Output("clean{video}", ("sensitivity", "min_size", "remove", *_ENCODING)),
    "stabilized": Output("stabilized{video}", _STEADYING + _ENCODING, companions=(".tif",)),
    "transforms": Output("stabilized.csv", _STEADYING),
    "report": Output("report.html", _CANVAS),
    "detections": Output("det.txt", _MASKING),
    "strobe": Output("strobe.png", (*_CANVAS, *_MASKING, "every")),
    "shots": Output("shots.csv"),
    "tracks": Output("tracks.txt", _CANVAS, companions=(".png",), implied_by=("boxes",)),
    "top_view": Output("top_view.png", (*_CANVAS, "landmarks", "anchor"), _LAYERS, implied_by=("ground",)),
    "trajectories": Output("trajectories.csv", ("landmarks", "anchor"), (".geojson",), implied_by=("boxes", "ground")),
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
    anchor: str = "feet"

    def __post_init__(self) -> None:
        """Check the options that were changed. The renderers' checks import torch, so the defaults skip them."""
        self.encoding()
        check_choice("anchor", self.anchor, ("feet", "centre"))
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


class Job(NamedTuple):
    input: str  # absolute
    output: str  # the clip's folder, absolute
    shown: str  # the input as the user would write it
    label: str | None = None  # that a list gave it
    listed_in: str | None = None  # that list, absolute
    data: bytes | None = None  # of a shard's member, which has no folder: its record brings the alignment back

    def file(self, kind: str, options: Options | None = None) -> str:
        """The path of an output that is drawn with these options."""
        name = os.path.basename(self.input)
        if kind == "gmc" and not os.path.isdir(self.input):
            name = os.path.splitext(name)[0]
        suffix = Encoding((options or {}).get("codec", Encoding.codec)).suffix
        return os.path.join(self.output, OUTPUTS[kind].file.format(clip=name, video=suffix))

    def files(self, kind: str, options: Options | None = None) -> list[Path]:
        """All of an output that has been written: with its companions, and the pictures of later segments."""
        main = Path(self.file(kind, options))
        paths = [main, *filter(Path.exists, companions(main, kind))]
        return paths + (later_segments(paths[-1]) if paths[-1].suffix == ".png" else [])

    def possible_files(self) -> list[str]:
        return list(dict.fromkeys(self.file(kind, {"codec": codec}) for kind in OUTPUTS for codec in CODECS))


def companions(main: Path, kind: str) -> list[Path]:
    return [main.with_name(main.stem + ending) for ending in OUTPUTS[kind].companions]


def later_segments(picture: Path) -> list[Path]:
    """The files that exist beside the first segment's `picture`, in order."""
    numbered = re.compile(rf"{picture.stem}-([0-9]+)\.png")
    found = {int(match[1]): path for path in picture.parent.iterdir() if (match := numbered.fullmatch(path.name))}
    return [found[number] for number in sorted(found) if number > 1]


@dataclass(frozen=True)
class Settings:
    """What all the jobs of a run share."""

    config: Config
    write: tuple[str, ...]  # keys of `OUTPUTS`
    device: str = "auto"
    ignore: str | None = None  # a mask image
    boxes: str | None = None  # a MOTChallenge file
    online: bool = False
    overwrite: bool = False
    span: Span = WHOLE
    fps: float | None = None
    options: OutputOptions = field(default_factory=OutputOptions)
    channel: int | None = None  # of a stack
    hwaccel: bool = False
    reference: str | None = None  # a picture

    def __post_init__(self) -> None:
        if self.fps is not None:
            check_rate(self.fps)

    @classmethod
    def from_arguments(cls, given: Mapping[str, Any], write: tuple[str, ...] = ()) -> Settings:
        """Check the arguments of the command or of `preprocess`, which have the same names."""
        names = {option.name for option in fields(OutputOptions)} & given.keys()
        files: dict[str, Any] = {
            name: given.get(name) and os.path.abspath(given[name]) for name in ("ignore", "boxes", "reference")
        }
        return cls(
            config=as_config(given["config"]),
            write=write,
            device=f"cuda:{given['device']}" if isinstance(given["device"], int) else str(given["device"]),
            span=parse_span(given["start"], given["end"]),
            options=OutputOptions(**{name: given[name] for name in names}),
            **files,
            **{name: given[name] for name in ("online", "overwrite", "fps", "channel", "hwaccel")},
        )

    def options_of(self, kind: str) -> Options:
        """Return what a stamp records of an output's options. Defaults are left out, as in the oldest stamps."""
        changed = self.options.changed(OUTPUTS[kind].options)
        values: Options = {name: self._file_options.get(name, value) for name, value in changed.items()}
        # JSON refuses NumPy's numbers.
        return {name: value if isinstance(value, str | int) else float(value) for name, value in values.items()}

    @cached_property
    def _file_options(self) -> Options:
        """The options that name a file, with its fingerprint, so that an edited file draws its outputs again."""
        return {name: f"{path}:{fingerprint(path)}" for name, path in self.options.changed(FILE_OPTIONS).items()}

    @cached_property
    def digest(self) -> str:
        """A hash of everything that changes an alignment. Output folders store it, so its form must not change."""
        config = asdict(self.config)
        # Earlier releases lack these settings, and their folders must resume. The paper's method uses neither.
        for name in ("lens", "shutter"):
            if config[name] == "auto" or self.config.method == "paper":
                del config[name]
        parts: list[Any] = [
            config,
            self.online,
            *(_file_digest(path) for path in (self.ignore, self.boxes)),
        ]
        if self.span != WHOLE or self.fps is not None:
            parts.append([*self.span, self.fps and float(self.fps)])
        if self.channel is not None:
            parts.append({"channel": int(self.channel)})
        if self.reference is not None:
            from ..media.reference import sidecars

            parts.append({"reference": [_file_digest(self.reference), *map(_file_digest, sidecars(self.reference))]})
        return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]


def new_record(job: Job, status: str, cause: str | None = None) -> Record:
    outcome = {"input": job.input, "output": job.output, "status": status, "cause": cause}
    figures: Record = dict.fromkeys(("frames", "segments", "measured", "seconds"))
    remarks: Record = {"warnings": [], "summary": [], "shots": None, "poor_pictures": []}
    return outcome | figures | remarks | {"label": job.label, "list": job.listed_in, "content": None, "moves": None}


def upgraded(record: object) -> Record | None:
    """A finished clip's stored record, with the keys that older ones lack. None if it is damaged."""
    if not isinstance(record, dict):
        return None
    # The shots of an alignment in format 1 are its segments.
    whole = record | {
        "shots": record.get("shots", record.get("segments")),
        "poor_pictures": record.get("poor_pictures", []),
    }
    is_sound = all(isinstance(whole.get(key), kind) for key, kind in _FINISHED.items())
    return whole if is_sound and whole["summary"] else None


def _file_digest(path: PathLike | None) -> str | None:
    if path is None:
        return None
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise unreadable(path, error) from None
