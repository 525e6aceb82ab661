"""An alignment as text: a CSV, and BoT-SORT's camera-motion file."""

import math

import numpy as np
from torch import Tensor

from ..alignment import Alignment
from ..estimation.features import FrameBoxes, padded_boxes
from ..runtime.indexing import chunks
from .adapters import centres_of, closest_similarities, similarities_under

_CSV_COLUMNS = "frame,time,segment,measured,error,h11,h12,h13,h21,h22,h23,h31,h32,h33,shot"
_TRANSFORM_COLUMNS = "frame,time,h11,h12,h13,h21,h22,h23,h31,h32,h33"


def gmc_text(alignment: Alignment) -> str:
    """A row per frame with the similarity closest to its step: the identity at first, and at each cut."""
    return _gmc_rows(closest_similarities(alignment.steps.numpy(), alignment.size), alignment.frames)


def gmc_text_under_boxes(alignment: Alignment, boxes: FrameBoxes) -> str:
    """The same for the ground under the boxes of the frame before, by the motion field."""
    similarities = []
    for rows in chunks(np.arange(len(alignment))):
        before = padded_boxes([boxes.get(frame - 1) for frame in alignment.frames[rows].tolist()])
        similarities.append(similarities_under(centres_of(before), alignment._motion, rows))
    return _gmc_rows(np.concatenate(similarities), alignment.frames)


def _gmc_rows(similarities: np.ndarray, frames: Tensor) -> str:  # [T, 2, 3] and [T]
    rows = zip(frames.tolist(), similarities.reshape(-1, 6).tolist(), strict=True)
    return "".join("\t".join([str(index), *(f"{value:.9g}" for value in row)]) + "\n" for index, row in rows)


def csv_text(alignment: Alignment) -> str:
    lines = [_CSV_COLUMNS]
    fields = alignment.frames, alignment.times, alignment.segments, alignment.measured, alignment.errors
    columns = [field.tolist() for field in (*fields, alignment.homographies.flatten(1), alignment.shots)]
    for frame, time, segment, measured, error, entries, shot in zip(*columns, strict=True):
        shown = "" if math.isnan(error) else f"{error:.4f}"
        matrix = ",".join(map(repr, entries))
        lines.append(f"{frame},{time:.6f},{segment},{int(measured)},{shown},{matrix},{shot}")
    return "\n".join(lines) + "\n"


def transforms_text(alignment: Alignment, homographies: Tensor) -> str:  # [T, 3, 3]
    """A row per frame with its homography, scaled so that the last entry is 1."""
    entries = (homographies / homographies[:, 2:, 2:]).flatten(1).tolist()
    rows = zip(alignment.frames.tolist(), alignment.times.tolist(), entries, strict=True)
    lines = [f"{frame},{time:.6f},{','.join(map(repr, matrix))}" for frame, time, matrix in rows]
    return "\n".join([_TRANSFORM_COLUMNS, *lines]) + "\n"
