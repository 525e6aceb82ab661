"""What is to be done, to which clip, and what came of it."""

from __future__ import annotations

import hashlib
import json
import os
import re
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

from ..config import Config
from ..errors import InputError, check_choice, unreadable
from ..media.clip import WHOLE, Span, check_rate
from ..media.codecs import CODECS, Encoding
from .outputs import Drawing, Options

OUTPUT_FILES = {
    "alignment": "alignment.npz",
    "csv": "homographies.csv",
    "gmc": "GMC-{clip}.txt",
    "background": "background.png",
    "panorama": "panorama{video}",
    "mosaic": "mosaic.png",
    "masks": "masks",
    "clean": "clean{video}",
    "stabilized": "stabilized{video}",
    "transforms": "stabilized.csv",
    "report": "report.html",
    "detections": "det.txt",
    "strobe": "strobe.png",
    "tracks": "tracks.txt",
    "top_view": "top_view.png",
    "trajectories": "trajectories.csv",
}
_UNASKED = ("tracks", "top_view", "trajectories")  # no choices of --write: they come with --boxes and --landmarks
_COMPANIONS = {"tracks": ".png", "top_view": ".pgw", "stabilized": ".tif"}  # of a second file that an output may have
WRITABLE = (*(kind for kind in OUTPUT_FILES if kind not in _UNASKED), "all")
Record = dict[str, Any]  # a line of the manifest
_FINISHED = {  # what the record of a finished clip holds
    **dict.fromkeys(("input", "output", "status"), str),
    **dict.fromkeys(("frames", "segments", "shots", "measured", "seconds"), Real),
    **dict.fromkeys(("warnings", "summary", "poor_pictures"), list),
}


class Job(NamedTuple):
    input: str  # absolute
    output: str  # the clip's folder, absolute
    shown: str  # the input as the user would write it

    def file(self, kind: str, options: Options | None = None) -> str:
        """The path of an output that is drawn with these options."""
        name = os.path.basename(self.input)
        if kind == "gmc" and not os.path.isdir(self.input):
            name = os.path.splitext(name)[0]
        suffix = Encoding((options or {}).get("codec", Encoding.codec)).suffix
        return os.path.join(self.output, OUTPUT_FILES[kind].format(clip=name, video=suffix))

    def files(self, kind: str, options: Options | None = None) -> list[Path]:
        """All of an output that has been written: with its companion, and the pictures of later segments."""
        paths = [Path(self.file(kind, options))]
        if kind in _COMPANIONS and (companion := paths[0].with_suffix(_COMPANIONS[kind])).exists():
            paths.append(companion)
        return paths + (later_segments(paths[-1]) if paths[-1].suffix == ".png" else [])

    def possible_files(self) -> list[str]:
        return list(dict.fromkeys(self.file(kind, {"codec": codec}) for kind in OUTPUT_FILES for codec in CODECS))


def later_segments(picture: Path) -> list[Path]:
    """The files that exist beside the first segment's `picture`, in order."""
    numbered = re.compile(rf"{picture.stem}-([0-9]+)\.png")
    found = {int(match[1]): path for path in picture.parent.iterdir() if (match := numbered.fullmatch(path.name))}
    return [found[number] for number in sorted(found) if number > 1]


@dataclass(frozen=True)
class Settings:
    """What all the jobs of a run share."""

    config: Config
    write: tuple[str, ...]  # keys of `OUTPUT_FILES`
    device: str = "auto"
    ignore: str | None = None  # a mask image
    boxes: str | None = None  # a MOTChallenge file
    online: bool = False
    overwrite: bool = False
    span: Span = WHOLE
    fps: float | None = None
    drawing: Drawing = field(default_factory=Drawing)
    channel: int | None = None  # of a stack
    hwaccel: bool = False

    def __post_init__(self) -> None:
        if self.fps is not None:
            check_rate(self.fps)

    def file(self, job: Job, kind: str) -> str:
        return job.file(kind, self.drawing.options_of(kind))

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
        return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]


def parse_outputs(write: str | Iterable[str]) -> tuple[str, ...]:
    kinds = [kind.strip() for kind in (write.split(",") if isinstance(write, str) else write) if kind.strip()]
    if not kinds:
        raise InputError(f"nothing to write; choose from: {', '.join(WRITABLE)}")
    for kind in kinds:
        check_choice("output", kind, WRITABLE)
    return tuple(kind for kind in WRITABLE[:-1] if kind in kinds or "all" in kinds)


def new_record(job: Job, status: str, cause: str | None = None) -> Record:
    outcome = {"input": job.input, "output": job.output, "status": status, "cause": cause}
    figures: Record = dict.fromkeys(("frames", "segments", "measured", "seconds"))
    return outcome | figures | {"warnings": [], "summary": [], "shots": None, "poor_pictures": []}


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


def _file_digest(path: str | None) -> str | None:
    if path is None:
        return None
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise unreadable(path, error) from None
