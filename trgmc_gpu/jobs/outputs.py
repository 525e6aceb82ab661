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
from ..render.canvas.planning import MAX_SIZE
from ..render.footage import Footage
from ..render.plates.subtraction import Split
from ..render.report.figures import with_lines
from ..render.report.page import report_page
from ..render.scene import VIDEO_SIZE, Scene, stabilised
from ..render.stabiliser.stabiliser import steadied_planes
from ..render.stabiliser.views import plan_views
from ..runtime.files import remove, replacing, write_text
from ..runtime.progress import Advance
from ..trackers.exports import csv_text, gmc_text, gmc_text_near_boxes
from ..video.clip import Clip
from ..video.file import VideoFile
from ..video.output.depth import DeepClip, deep_clip
from ..video.output.encoding import to_pillow, write_image, write_video
from ..video.output.frames import from_deep, from_planes, from_rgb
from ..video.sources import ReadAhead
from .drawing import Drawing
from .ignoring import IgnoredRegions

if TYPE_CHECKING:
    import av

_Item = TypeVar("_Item")


class Outputs:
    """Each `write_<kind>` method takes the path to write, and a function to tell of the frames done."""

    def __init__(
        self,
        clip: Clip,
        part: Clip,  # the frames of it that were aligned
        alignment: Alignment,
        device: torch.device,
        ignored: IgnoredRegions,
        drawing: Drawing,
    ) -> None:
        self._clip, self._part, self._alignment = clip, part, alignment
        self._device, self._ignored = device, ignored
        self._drawing, self._encoding = drawing, drawing.encoding()
        self._scenes: dict[tuple[Footage, str, int], Scene] = {}

    @cached_property
    def _footage(self) -> Footage:
        return Footage(self._clip, self._alignment, self._device)

    @cached_property
    def _deep(self) -> DeepClip | None:
        return deep_clip(self._footage.clip, int(self._footage.frame_numbers[0]), self._encoding)

    @cached_property
    def _video_footage(self) -> Footage:
        """What videos are drawn from: the source's own values where the codec keeps them."""
        return self._footage if self._deep is None else Footage(self._deep, self._alignment, self._device)

    def _scene(self, footage: Footage | None = None, *, shown: bool = True) -> Scene:
        """The canvas's options apply only where it is `shown`, so that they leave the masks as they are."""
        drawing = self._drawing if shown else Drawing()
        key = (footage or self._footage, drawing.projection, drawing.max_size or MAX_SIZE)
        if key not in self._scenes:
            self._scenes[key] = Scene(*key)
        return self._scenes[key]

    def write_alignment(self, path: Path, advance: Advance) -> None:
        self._alignment.save(path)

    def write_csv(self, path: Path, advance: Advance) -> None:
        write_text(path, csv_text(self._alignment))

    def write_gmc(self, path: Path, advance: Advance) -> None:
        if self._ignored.tracks is None:
            write_text(path, gmc_text(self._alignment))
        else:
            boxes, device = self._ignored.boxes(), self._device
            write_text(path, gmc_text_near_boxes(self._alignment, self._part, boxes, device, advance))

    def write_background(self, path: Path, advance: Advance) -> None:
        self._per_segment(path, (plate.rgba() for plate in self._scene().plates()), advance)

    def write_mosaic(self, path: Path, advance: Advance) -> None:
        self._per_segment(path, self._scene().mosaics(), advance)

    def write_panorama(self, path: Path, advance: Advance) -> None:
        max_size = self._drawing.max_size or VIDEO_SIZE
        max_size -= max_size % 2  # an odd side would gain a pixel
        self._drawn_video(path, self._scene(self._video_footage).panorama(max_size=max_size), advance)

    def write_clean(self, path: Path, advance: Advance) -> None:
        batches = self._scene(self._video_footage, shown=False).splits(Split.clean)
        self._drawn_video(path, batches if self._deep is None else self._with_own_values(batches, self._deep), advance)

    def write_masks(self, path: Path, advance: Advance) -> None:
        masks = (mask for batch in self._scene(shown=False).splits(Split.masks) for mask in batch.cpu())
        with replacing(path) as folder:
            folder.mkdir()
            for number, mask in zip(self._alignment.frames.tolist(), _counted(masks, advance), strict=True):
                to_pillow(mask).save(folder / f"{number:06d}.png", compress_level=1)

    def write_stabilized(self, path: Path, advance: Advance) -> None:
        footage, options = self._video_footage, self._drawing.steadying()
        clip = footage.clip
        if isinstance(clip, VideoFile) and clip.has_plain_planes and not options.fills:
            views = plan_views(footage, options)
            with ReadAhead(clip.planes(footage.frame_numbers), 2) as planes:
                frames = from_planes(steadied_planes(planes, views, self._device), clip)
                self._video(path, frames, advance, views.alignment.times)
        else:
            self._drawn_video(path, stabilised(footage, options, deep=self._deep is not None), advance)

    def write_report(self, path: Path, advance: Advance) -> None:
        write_text(path, report_page(self._scene(), os.path.basename(os.path.abspath(self._clip.name))))

    def write_tracks(self, path: Path, advance: Advance) -> None:
        """The boxes in common coordinates, and the path of each one's foot on the background."""
        assert self._ignored.tracks is not None
        tracks = self._ignored.tracks.within(self._alignment)
        rows = tracks.rows(self._alignment)
        write_text(path, tracks.common_text(self._alignment))
        order = np.lexsort((tracks.frames, tracks.ids))
        feet = torch.from_numpy(np.c_[tracks.boxes[:, 0::2].mean(1), tracks.boxes[:, 3]])
        for number, plate in enumerate(self._scene().plates()):
            mine = order[np.isin(rows[order], plate.canvas.rows)]
            points = plate.canvas.place(rows[mine], feet[mine, None])[:, 0].numpy()
            # Detections have no identity, and so no path: each is a dot.
            breaks = np.flatnonzero((np.diff(tracks.ids[mine]) != 0) | (tracks.ids[mine][1:] < 0)) + 1
            lines = np.split(points, breaks) if len(mine) else []
            colours = [_colour(tracks.ids[mine[start]]) for start in np.r_[0, breaks][: len(lines)]]
            with replacing(_numbered(path.with_suffix(".png"), number)) as temporary:
                with_lines(plate.rgba(), lines, colours).save(temporary)

    def _video(
        self, path: Path, frames: Iterator[av.VideoFrame], advance: Advance, times: Tensor | None = None
    ) -> None:
        times = self._alignment.times if times is None else times
        write_video(path, _counted(frames, advance), times.numpy(), self._clip, self._encoding)

    def _drawn_video(self, path: Path, batches: Iterator[Tensor], advance: Advance) -> None:
        """`batches` were drawn from `_video_footage`."""
        if self._deep is None:
            frames = from_rgb(batches, self._clip, self._encoding)
        else:
            frames = from_deep(map(self._deep.restored, batches), self._clip, self._encoding)
        self._video(path, frames, advance)

    def _with_own_values(self, batches: Iterator[Tensor], deep: DeepClip) -> Iterator[Tensor]:
        """Wherever drawing has left a pixel as it was, its value from before it was rounded to a byte."""
        rows = np.arange(len(self._alignment))
        with self._video_footage.reader(deep=True) as reader:
            for drawn in batches:
                own = torch.cat([pixels for _, pixels in reader.take(rows[: len(drawn)])])
                rows = rows[len(drawn) :]
                is_untouched = (drawn == deep.rounded(own)).all(1, keepdim=True)
                yield torch.where(is_untouched, own, drawn)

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
