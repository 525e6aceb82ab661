"""An alignment as text: a CSV, and BoT-SORT's camera-motion file."""

from __future__ import annotations

import math
from contextlib import ExitStack

import numpy as np
import torch
from torch import Tensor

from ..aligners.clips import read_frames
from ..alignment import Alignment
from ..features.flow import Blocks, measure_flow
from ..features.ignore import FrameBoxes
from ..features.raster import Scaling
from ..features.window import regroup
from ..geometry import identities
from ..runtime.progress import Advance
from ..video.clip import Clip
from .ground import box_centres, closest_similarity, in_pixels, similarity_near_boxes

_WORK_SIZE = 640  # pixels; the default preset's, so that the file says what the adapters would
_WINDOW_FRAMES = 16  # frames measured at once; it bounds the memory
_CSV_COLUMNS = "frame,time,segment,measured,error,h11,h12,h13,h21,h22,h23,h31,h32,h33,shot"


def gmc_text(alignment: Alignment) -> str:
    """A row per frame with the similarity closest to its step: the identity at first, and at each cut."""
    scaling, steps = _in_units(alignment)
    return _gmc_rows(in_pixels(closest_similarity(steps, scaling.raster), scaling), alignment.frames)


def gmc_text_near_boxes(
    alignment: Alignment,
    clip: Clip,
    boxes: FrameBoxes,  # what they and their mask cover is left out
    device: torch.device,
    advance: Advance,
) -> str:
    """The same for the ground near the boxes of the frame before, which takes another look at the clip."""
    scaling, steps = _in_units(alignment)
    similarities = closest_similarity(steps, scaling.raster)
    blocks = Blocks.below_thumbnail(scaling.raster)
    # An exact identity is a cut or a repeated frame, and stays as it is.
    has_step = (alignment.steps != identities()).flatten(1).any(1).numpy()

    with ExitStack() as readers:
        pieces = read_frames(clip, scaling, boxes, device, readers, ahead=_WINDOW_FRAMES)
        for window in regroup(pieces, _WINDOW_FRAMES, carry=True):
            frames = window.frame[1:]
            if not len(frames):
                continue
            flow = measure_flow(window.pyramid(np.arange(len(window))), blocks)
            before = box_centres([boxes.get(clip.first_number + frame - 1) for frame in frames], scaling)
            near = similarity_near_boxes(window, flow, blocks, before, similarities[frames])
            is_refined = has_step[frames] & np.isfinite(before).any((1, 2))
            similarities[frames[is_refined]] = near[is_refined]
            advance(len(frames))
    return _gmc_rows(in_pixels(similarities, scaling), alignment.frames)


def _in_units(alignment: Alignment) -> tuple[Scaling, Tensor]:
    """A raster for the clip, and the plain steps `[T, 3, 3]` in its units."""
    scaling = Scaling.plan(alignment.size, _WORK_SIZE)
    steps = scaling.to_unit() @ alignment.steps @ scaling.from_unit
    return scaling, steps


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
