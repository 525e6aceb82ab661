"""Writing the files that `--write` names."""

from __future__ import annotations

import colorsys
import os
import re
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..alignment import Alignment
from ..render.footage import Footage
from ..render.plates.subtraction import Split
from ..render.report.figures import with_lines
from ..render.report.page import report_page
from ..render.scene import Scene, stabilised
from ..render.stabiliser.stabiliser import steadied_planes
from ..render.stabiliser.views import SteadyOptions, plan_views
from ..runtime.files import remove, replacing, write_text
from ..runtime.progress import Advance
from ..trackers.exports import csv_text, gmc_text, gmc_text_near_boxes
from ..video.clip import Clip
from ..video.file import VideoFile
from ..video.output.encoding import from_planes, from_rgb, to_pillow, write_image, write_video
from ..video.sources import ReadAhead
from .ignoring import IgnoredRegions

if TYPE_CHECKING:
    import av

_Item = TypeVar("_Item")


class Outputs:
    """Each `write_<kind>` method takes the path to write, and a function to tell of the frames done."""

    def __init__(self, clip: Clip, alignment: Alignment, device: torch.device, ignored: IgnoredRegions) -> None:
        self._clip, self._alignment, self._ignored = clip, alignment, ignored
        self._footage = Footage(clip, alignment, device)

    @cached_property
    def _scene(self) -> Scene:
        return Scene(self._footage)

    def write_alignment(self, path: Path, advance: Advance) -> None:
        self._alignment.save(path)

    def write_csv(self, path: Path, advance: Advance) -> None:
        write_text(path, csv_text(self._alignment))

    def write_gmc(self, path: Path, advance: Advance) -> None:
        if self._ignored.tracks is None:
            write_text(path, gmc_text(self._alignment))
        else:
            boxes, device = self._ignored.boxes(), self._footage.device
            write_text(path, gmc_text_near_boxes(self._alignment, self._clip, boxes, device, advance))

    def write_background(self, path: Path, advance: Advance) -> None:
        self._per_segment(path, (plate.rgba() for plate in self._scene.plates()), advance)

    def write_mosaic(self, path: Path, advance: Advance) -> None:
        self._per_segment(path, self._scene.mosaics(), advance)

    def write_panorama(self, path: Path, advance: Advance) -> None:
        self._video(path, from_rgb(self._scene.panorama(), self._clip), advance)

    def write_clean(self, path: Path, advance: Advance) -> None:
        self._video(path, from_rgb(self._scene.splits(Split.clean), self._clip), advance)

    def write_masks(self, path: Path, advance: Advance) -> None:
        masks = (mask for batch in self._scene.splits(Split.masks) for mask in batch.cpu())
        with replacing(path) as folder:
            folder.mkdir()
            for number, mask in enumerate(_counted(masks, advance)):
                to_pillow(mask).save(folder / f"{number:06d}.png", compress_level=1)

    def write_stabilized(self, path: Path, advance: Advance) -> None:
        clip = self._clip
        if isinstance(clip, VideoFile) and clip.has_plain_planes:
            with ReadAhead(clip.planes(), 2) as planes:
                views = plan_views(self._footage, SteadyOptions())
                steadied = steadied_planes(planes, views, self._footage.device)
                self._video(path, from_planes(steadied, clip), advance)
        else:
            self._video(path, from_rgb(stabilised(self._footage, SteadyOptions()), clip), advance)

    def write_report(self, path: Path, advance: Advance) -> None:
        write_text(path, report_page(self._scene, os.path.basename(os.path.abspath(self._clip.name))))

    def write_tracks(self, path: Path, advance: Advance) -> None:
        """The boxes in common coordinates, and the path of each one's foot on the background."""
        tracks = self._ignored.tracks
        assert tracks is not None
        write_text(path, tracks.common_text(self._alignment))
        order = np.lexsort((tracks.frames, tracks.ids))
        feet = torch.from_numpy(np.c_[tracks.boxes[:, 0::2].mean(1), tracks.boxes[:, 3]])
        for number, plate in enumerate(self._scene.plates()):
            mine = order[np.isin(tracks.frames[order], plate.canvas.rows)]
            points = plate.canvas.place(tracks.frames[mine], feet[mine, None])[:, 0].numpy()
            # Detections have no identity, and so no path: each is a dot.
            breaks = np.flatnonzero((np.diff(tracks.ids[mine]) != 0) | (tracks.ids[mine][1:] < 0)) + 1
            lines = np.split(points, breaks) if len(mine) else []
            colours = [_colour(tracks.ids[mine[start]]) for start in np.r_[0, breaks][: len(lines)]]
            with replacing(_numbered(path.with_suffix(".png"), number)) as temporary:
                with_lines(plate.rgba(), lines, colours).save(temporary)

    def _video(self, path: Path, frames: Iterator[av.VideoFrame], advance: Advance) -> None:
        write_video(path, _counted(frames, advance), self._alignment.times.numpy(), self._clip)

    def _per_segment(self, path: Path, images: Iterable[Tensor], advance: Advance) -> None:
        segments = self._footage.segments
        for number, image in enumerate(images):
            write_image(_numbered(path, number), image)
            advance(len(segments[number]))
        for old in path.parent.iterdir():
            match = re.fullmatch(rf"{path.stem}-([0-9]+)\.png", old.name)
            if match and int(match[1]) > len(segments):  # from an earlier alignment with more segments
                remove(old)


def _numbered(path: Path, number: int) -> Path:
    return path.with_stem(f"{path.stem}-{number + 1}") if number else path


def _counted(items: Iterable[_Item], advance: Advance) -> Iterator[_Item]:
    for item in items:
        yield item
        advance(1)


def _colour(track: int) -> tuple[int, int, int]:
    red, green, blue = (round(255 * value) for value in colorsys.hsv_to_rgb(track * 0.618 % 1, 0.85, 1))
    return red, green, blue
