"""Trackers' files: MOTChallenge tracks, `frame, id, left, top, width, height, ...` from 1, and an alignment as text."""

import colorsys
import math
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from ..alignment import Alignment
from ..errors import InputError
from ..estimation.features import FrameBoxes, padded_boxes
from ..media.images import to_pillow
from ..media.tables import read_table
from ..render.report import with_lines
from ..render.scene import Plate
from ..runtime.files import PathLike
from ..runtime.indexing import chunks, run_ends
from .adapters import centres_of, closest_similarities, similarities_under

_FILLERS = (1.0, -1.0, -1.0, -1.0)  # confidence, and the three columns that only 3D tracking uses
_LABELS = {"frame": "frame(id|no|num|number|index|idx)?", "id": "(track|object|obj|target)?id|track|identity"}
_TOP_LEFT = {"left": "(bb|bbox|box)?(left|x|x1|xmin|xtl)", "top": "(bb|bbox|box)?(top|y|y1|ymin|ytl)"}
_SIZE = {"width": "(bb|bbox|box)?(width|w)", "height": "(bb|bbox|box)?(height|h)"}
# A header may give a box in other ways:
_CORNER = {"x2": "(bb|bbox|box)?(right|x2|xmax|xbr)", "y2": "(bb|bbox|box)?(bottom|y2|ymax|ybr)"}
_CENTRE = {"cx": "cx|xc|xcent(er|re)|cent(er|re)x", "cy": "cy|yc|ycent(er|re)|cent(er|re)y"}
_COLUMNS = 6  # the frame, the id and the box
_MAX_MAGNITUDE = 1e12  # of those six; frames and ids must fit an integer

_HUE_STEP = 0.618  # of the colour circle; the golden ratio keeps near numbers far apart
_PIXELS_PER_TEXT_HEIGHT = 110  # of the picture's longer side

_CSV_COLUMNS = "frame,time,segment,measured,error,h11,h12,h13,h21,h22,h23,h31,h32,h33,shot"
_TRANSFORM_COLUMNS = "frame,time,h11,h12,h13,h21,h22,h23,h31,h32,h33"


class MotTracks(NamedTuple):
    path: PathLike
    frames: np.ndarray  # [N] from 0
    ids: np.ndarray  # [N]
    boxes: np.ndarray  # [N, 4] x1, y1, x2, y2 from 0
    rest: np.ndarray  # [N, up to 4]

    def by_frame(self) -> FrameBoxes:
        order = np.argsort(self.frames, kind="stable")
        frames, starts = np.unique(self.frames[order], return_index=True)
        return FrameBoxes(zip(frames.tolist(), np.split(self.boxes[order], starts[1:]), strict=False))

    def check_length(self, frames: int) -> None:
        if self.frames.max(initial=0) >= frames:
            raise InputError(f"{self.path}: has boxes in frame {self.frames.max() + 1}, but the clip ends at {frames}")

    def within(self, alignment: Alignment) -> "MotTracks":
        """The boxes of the frames that it holds."""
        return self.at(np.isin(self.frames, alignment.frames.numpy()))

    def at(self, index: np.ndarray) -> "MotTracks":
        return MotTracks(self.path, self.frames[index], self.ids[index], self.boxes[index], self.rest[index])

    def in_order(self) -> "MotTracks":
        """By track, and then by frame."""
        return self.at(np.lexsort((self.frames, self.ids)))

    @property
    def feet(self) -> np.ndarray:  # [N, 2] the middle of each box's lower edge
        return np.c_[self.boxes[:, 0::2].mean(1), self.boxes[:, 3]]

    def starts_path(self) -> np.ndarray:  # [N] bool
        """Of tracks `in_order`: the first box of each, and the first after a gap. A detection is a path of its own."""
        goes_on = (np.diff(self.ids, prepend=-1) == 0) & (self.ids >= 0)
        steps = np.diff(self.frames, prepend=0)
        usual = np.median(steps[goes_on]) if goes_on.any() else 1  # a file may hold only every few frames
        return ~goes_on | (steps > usual)

    def rows(self, alignment: Alignment) -> np.ndarray:  # [N]
        """Each box's row in an alignment that holds its frame."""
        return np.searchsorted(alignment.frames.numpy(), self.frames)

    def common_text(self, alignment: Alignment) -> str:
        """The same file, with each box in the common coordinates of its frame's segment."""
        boxes = alignment.boxes_to_common(self.boxes, self.rows(alignment)).numpy()
        top_left, bottom_right = np.split(boxes, 2, axis=1)
        table = np.c_[top_left + 1, bottom_right - top_left, self.rest].round(3)
        rows = zip((self.frames + 1).tolist(), self.ids.tolist(), table.tolist(), strict=True)
        return "".join(f"{frame},{track}," + ",".join(f"{n:.10g}" for n in row) + "\n" for frame, track, row in rows)


def read_tracks(path: PathLike) -> MotTracks:
    table = read_table(path, _COLUMNS)
    count = max(_COLUMNS, len(table.names))
    if count > _COLUMNS + len(_FILLERS) and not any(table.names):
        raise InputError(f"{path}: has {count} columns; a MOTChallenge row has six to ten")
    values = np.array([row + [np.nan] * (count - len(row)) for row in table.rows.values()]).reshape(-1, count)
    is_centred = table.has(_CENTRE) and not table.has(_TOP_LEFT)
    has_corner = table.has(_CORNER) and not table.has(_SIZE)
    roles = _LABELS | (_CENTRE if is_centred else _TOP_LEFT) | (_CORNER if has_corner else _SIZE)
    columns = table.columns(roles) if table.rows else list(range(_COLUMNS))
    labels, start, extent = np.split(values[:, columns], 3, axis=1)
    extent = extent - start if has_corner else extent
    faults = {
        "the frame, the id and the box must be finite": ~(np.abs(values[:, columns]) < _MAX_MAGNITUDE).all(1),
        "MOTChallenge frames are whole numbers from 1": (labels[:, 0] < 1) | (labels[:, 0] != labels[:, 0].round()),
        "a box has a negative width or height": (extent < 0).any(1),
    }
    for fault, rows in faults.items():
        if rows.any():
            raise InputError(f"{path}: line {list(table.rows)[rows.argmax()]}: {fault}")
    rest = np.delete(values, columns, axis=1)[:, : len(_FILLERS)]
    rest = np.where(np.isnan(rest), _FILLERS[: rest.shape[1]], rest)
    frames, ids = labels.astype(np.int64).T
    top_left = start - is_centred * extent / 2 - 1  # the file counts from 1
    return MotTracks(path, frames - 1, ids, np.c_[top_left, top_left + extent], rest)


def detection_rows(frames: np.ndarray, boxes: np.ndarray, scores: np.ndarray) -> np.ndarray:  # [N], [N, 4] and [N]
    """The columns of a `det.txt`, in which a box has no identity."""
    unknown = np.full((len(frames), 3), -1)
    return np.c_[frames + 1, unknown[:, 0], boxes[:, :2] + 1, boxes[:, 2:] - boxes[:, :2], scores, unknown].round(2)


def with_tracks(plate: Plate, tracks: MotTracks, alignment: Alignment) -> Image.Image:
    """The path of each track's feet in the plate's segment, broken where it was not seen, and ending in its number."""
    tracks = tracks.at(np.isin(tracks.rows(alignment), plate.canvas.rows)).in_order()
    points = plate.canvas.place(tracks.rows(alignment), torch.from_numpy(tracks.feet)[:, None])[:, 0].numpy()
    return with_paths(to_pillow(plate.rgba()), points, tracks.ids, tracks.starts_path())


def with_paths(image: Image.Image, points: np.ndarray, ids: np.ndarray, starts_path: np.ndarray) -> Image.Image:
    """Draw N `points` `[N, 2]`, which are in order of their `ids`."""
    starts = np.flatnonzero(starts_path)
    picture = with_lines(image, np.split(points, starts)[1:], list(map(_colour, ids[starts])))

    draw, font = ImageDraw.Draw(picture), ImageFont.load_default(max(11, max(picture.size) // _PIXELS_PER_TEXT_HEIGHT))
    for last in np.flatnonzero(run_ends(ids) & (ids >= 0)):
        place, track = tuple(points[last].clip(0, picture.size)), ids[last]
        draw.text(place, str(track), _colour(track), font, "mb", stroke_width=2, stroke_fill="black")
    return picture


def _colour(track: int) -> tuple[int, int, int]:
    red, green, blue = (round(255 * value) for value in colorsys.hsv_to_rgb(track * _HUE_STEP % 1, 0.85, 1))
    return red, green, blue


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
