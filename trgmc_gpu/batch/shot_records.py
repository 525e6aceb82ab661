"""Described shots as they are stored: in a clip's record, and in `shots.csv`."""

from __future__ import annotations

import math
import os
from typing import TYPE_CHECKING, Any

from ..runtime.files import PathLike
from .folders import Manifest
from .job import OUTPUTS, Record
from .locating import records_by_name

if TYPE_CHECKING:
    from ..geometry.shots import Shot

_DIGITS = 6  # decimals, which is more than is known
_TRAVEL = ("travel_right", "travel_up", "travel_forward")


def read_shots(folder: PathLike) -> list[dict[str, Any]]:
    """Each shot of a preprocessed dataset as a dict: its clip's `input`, and the fields of `Alignment.describe`."""
    folder = os.path.abspath(folder)
    in_shards = [(record, "") for record in Manifest(folder).read().values() if "shard" in record]
    records = in_shards or [(record, name) for name, (record, _) in sorted(records_by_name(folder).items())]
    done = [(record, os.path.join(folder, name)) for record, name in records if record["status"] == "done"]
    return [{"input": record["input"]} | shot for record, output in done for shot in shots_of(record, output)]


def shots_of(record: Record, output: str) -> list[dict[str, Any]]:
    """The fields of each of a clip's shots. A release did not record them, so they then come from its alignment."""
    if record.get("moves") is None:
        from ..alignment import Alignment

        return list(map(vars, Alignment.load(os.path.join(output, OUTPUTS["alignment"].file)).describe()))
    return [{name: _loaded(value) for name, value in shot.items()} for shot in record["moves"]]


def as_records(shots: list[Shot]) -> list[dict[str, Any]]:
    return [{name: _stored(value) for name, value in vars(shot).items()} for shot in shots]


def shots_text(shots: list[Shot]) -> str:
    rows = as_records(shots)
    for row in rows:
        row.update(zip(_TRAVEL, row.pop("travel"), strict=True), labels=" ".join(row["labels"]))
    lines = [rows[0], *(["" if value is None else str(value) for value in row.values()] for row in rows)]
    return "".join(",".join(line) + "\n" for line in lines)


def _stored(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, float):
        return round(value, _DIGITS) + 0.0 if math.isfinite(value) else None
    return list(map(_stored, value)) if isinstance(value, tuple) else value


def _loaded(value: Any) -> Any:
    return math.nan if value is None else tuple(value) if isinstance(value, list) else value
