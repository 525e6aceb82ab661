"""Described shots as they are stored: in a clip's record, and in `shots.csv`."""

from __future__ import annotations

import math
import os
from typing import TYPE_CHECKING, Any

from ..runtime.files import PathLike
from .folders import read_stamp
from .job import OUTPUTS, upgraded
from .locating import read_records, records_by_name

if TYPE_CHECKING:
    from ..geometry.shots import Shot

_DIGITS = 6  # decimals, which is more than is known
_TRAVEL = ("travel_right", "travel_up", "travel_forward")


def read_shots(folder: PathLike) -> list[dict[str, Any]]:
    """Each shot of a preprocessed dataset as a dict: its clip's `input`, and the fields of `Alignment.describe`."""
    folder = os.path.abspath(folder)
    records = [record for record in read_records(folder) if record.get("status") == "done"]
    by_name = records_by_name([record for record in records if "shard" not in record], folder)
    shots = [(record, shots_in(os.path.join(folder, name))) for name, (record, _) in sorted(by_name.items())]
    shots += [(record, _loaded(record["moves"])) for record in records if "shard" in record]
    return [{"input": record["input"]} | shot for record, its_shots in shots for shot in its_shots]


def shots_in(output: str) -> list[dict[str, Any]]:
    """The fields of a clip's shots: from its folder's stamp, unless that lacks them or is of another alignment."""
    stamp, path = read_stamp(output) or {}, os.path.join(output, OUTPUTS["alignment"].file)
    moves = (upgraded(stamp.get("record")) or {}).get("moves")
    if moves is not None and ("alignment" in stamp["outputs"] or not os.path.exists(path)):
        return _loaded(moves)
    from ..alignment import Alignment

    return list(map(vars, Alignment.load(path).describe()))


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


def _loaded(moves: list[dict[str, Any]]) -> list[dict[str, Any]]:
    def loaded(value: Any) -> Any:
        return math.nan if value is None else tuple(value) if isinstance(value, list) else value

    return [{name: loaded(value) for name, value in shot.items()} for shot in moves]
