"""Writing the files that `--write` names."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import replace
from functools import cached_property
from itertools import chain, count
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import torch

from ..alignment import Alignment
from ..geometry.ground import Ground
from ..media.clip import Clip
from ..media.codecs import Encoding
from ..media.conversion import DeepClip, deep_clip, from_deep, from_planes, from_rgb
from ..media.encoding import video_writer
from ..media.hardware import device_frames
from ..media.images import folder_writer, with_square_pixels, write_image
from ..media.video import VideoFile
from ..render.canvas_planning import MAX_SIZE
from ..render.footage import Footage, Reader
from ..render.moving.separation import SEPARATED, Separation
from ..render.planes import RGB, Format, Planes
from ..render.report import report_page
from ..render.scene import PAINTED, VIDEO_SIZE, PanoramaOptions, Scene, stabilised
from ..render.stabiliser.frames import steadied_planes, steadied_slices
from ..render.stabiliser.views import SteadyPath, SteadyViews, plan_views
from ..render.top_view import top_view
from ..runtime.devices import download_later
from ..runtime.files import remove, replacing, write_text
from ..runtime.progress import Advance
from ..trackers.exports import csv_text, gmc_text, gmc_text_under_boxes, transforms_text
from ..trackers.landmarks import LandmarkFile, read_landmarks, trajectories_text
from ..trackers.mot import detection_rows, with_tracks
from .folders import Drawn, Written
from .job import later_segments
from .outputs import Drawing
from .regions import IgnoredRegions, read_removal

if TYPE_CHECKING:
    import av

    from ..media.tiff import TiffStack

_VIDEOS = ("panorama", "clean")  # of the kinds that can share a pass
_ON_BACKGROUND = ("background", "panorama", "top_view")  # the kinds that are as poor as it is
_STEADIED = ("stabilized", "transforms")
_Add = Callable[[Any], object]  # takes the next part of an output
_SceneKey = tuple[Footage, str, int, bool]  # the arguments of `Scene`; the last, whether anything is to be removed


class Outputs:
    """Each `write_<kind>` method takes the path to write, and a function to tell of the frames done.

    The kinds that can share a pass over the source have a `_<kind>_writer` instead, which is given batches.
    """

    def __init__(
        self,
        clip: Clip,
        alignment: Alignment,
        device: torch.device,
        ignored: IgnoredRegions,
        drawing: Drawing,
        encoding: Encoding,
    ) -> None:
        self._clip, self._alignment = clip, alignment
        self._device, self._ignored = device, ignored
        self._drawing, self._encoding = drawing, encoding
        self._scenes: dict[_SceneKey, Scene] = {}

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

    @cached_property
    def _views(self) -> SteadyViews:
        return plan_views(self._footage, self._drawing.steadying(), self._ignored.for_clip(self._clip))

    @cached_property
    def _landmarks(self) -> LandmarkFile:
        return read_landmarks(str(self._drawing.landmarks))

    @cached_property
    def ground(self) -> Ground:
        return self._landmarks.ground(self._alignment)

    def ground_summary(self) -> list[str]:
        return [] if self._drawing.landmarks is None else [self._landmarks.residuals_text(self.ground)]

    def _scene_key(self, kind: str) -> _SceneKey:
        """The canvas's options apply only where it is shown, so that they leave the masks as they are."""
        drawing = Drawing() if kind in ("masks", "detections", "clean") else self._drawing
        footage = self._video_footage if kind in _VIDEOS else self._footage
        return footage, drawing.projection, drawing.max_size or MAX_SIZE, kind == "clean" and bool(self._drawing.remove)

    def _scene(self, kind: str) -> Scene:
        key = self._scene_key(kind)
        if key not in self._scenes:
            footage, projection, max_size, is_removing = key
            removed = read_removal(Path(str(self._drawing.remove)), self._alignment) if is_removing else None
            self._scenes[key] = Scene(footage, projection, max_size, removed=removed)
        return self._scenes[key]

    def _format(self, kind: str) -> Format:
        """What a picture is drawn in. A lossless video holds RGB."""
        if kind not in _VIDEOS:
            return self._footage.format
        return RGB if self._encoding.is_lossless else self._video_footage.format

    def passes(self, kinds: list[str]) -> list[list[str]]:
        """`kinds` in the groups that `write` takes."""
        groups: dict[object, list[str]] = {}
        for kind in kinds:
            shared: object = kind
            if kind in PAINTED:
                shared = self._scene_key(kind), self._format(kind)
            elif kind in SEPARATED:
                shared = self._scene_key(kind)
            groups.setdefault(shared, []).append(kind)
        return list(groups.values())

    def write(self, paths: dict[str, Path], advance: Advance) -> Drawn:
        """The outputs of one pass, by kind."""
        first = next(iter(paths))
        remarks: dict[str, list[str]] = {}
        if first in SEPARATED:
            remarks = self._write_separated(paths, advance)
        elif first in PAINTED:
            self._write_painted(paths, advance)
        else:
            getattr(self, f"write_{first}")(paths[first], advance)
        remarks |= {kind: self._scene(kind).remarks() for kind in paths if kind in _ON_BACKGROUND}
        remarks |= {kind: self._views.remarks() for kind in paths if kind == "stabilized"}
        notes = [self._views.summary()] if first in _STEADIED else []
        return {kind: Written(self._drawing.options_of(kind), remarks.get(kind, []), notes) for kind in paths}

    def _write_painted(self, paths: dict[str, Path], advance: Advance) -> None:
        first, max_size = next(iter(paths)), self._drawing.max_size or VIDEO_SIZE
        panorama = PanoramaOptions(max_size=max_size - max_size % 2)  # an odd side would gain a pixel
        batches = self._scene(first).draw(paths, self._format(first), panorama)
        with self._writers(paths) as adders, closing(batches):
            for length, pictures in batches:
                for kind, planes in pictures.items():
                    adders[kind](planes)
                advance(length)

    def _write_separated(self, paths: dict[str, Path], advance: Advance) -> dict[str, list[str]]:
        """It gives what is poor about each."""
        drawing, form = self._drawing, self._format("clean") if "clean" in paths else RGB
        separation = Separation(self._scene(next(iter(paths))), drawing.masking(), every=drawing.every, form=form)
        with self._writers(paths) as adders, closing(separation.draw(paths)) as parts:
            adders["progress"] = advance
            for kind, part in parts:
                adders[kind](part)
        return {kind: separation.remarks(kind) for kind in paths}

    @contextmanager
    def _writers(self, paths: dict[str, Path]) -> Iterator[dict[str, _Add]]:
        with ExitStack() as stack:
            yield {kind: stack.enter_context(getattr(self, f"_{kind}_writer")(path)) for kind, path in paths.items()}

    def write_alignment(self, path: Path, advance: Advance) -> None:
        self._alignment.save(path)

    def write_csv(self, path: Path, advance: Advance) -> None:
        write_text(path, csv_text(self._alignment))

    def write_gmc(self, path: Path, advance: Advance) -> None:
        if self._ignored.tracks is None:
            write_text(path, gmc_text(self._alignment))
        else:
            alignment, boxes = self._alignment, self._ignored.boxes()
            if alignment._motion_field is None:
                alignment = self._footage.with_motion_field(boxes)
            write_text(path, gmc_text_under_boxes(alignment, boxes))

    def write_background(self, path: Path, advance: Advance) -> None:
        with self._segment_writer(path) as add:
            for plate in self._scene("background").plates():
                add(plate.rgba())
                advance(len(plate.canvas.rows))

    def write_stabilized(self, path: Path, advance: Advance) -> None:
        footage, views = self._video_footage, self._views
        if self._clip.is_hyperstack:
            self._write_steady_stack(path.with_suffix(".tif"))
        with self._video_writer(path, views.alignment) as add, ExitStack() as readers:
            clip = footage.clip
            if isinstance(clip, VideoFile) and clip.has_plain_planes and not views.fills:
                reader = readers.enter_context(Reader(footage, clip.planes(footage.frame_numbers)))
                batches = steadied_planes(footage, reader, views)
            else:
                batches = ((batch,) for batch in stabilised(footage, views, deep=self._deep is not None))
            for planes in batches:
                add(planes)
                advance(len(planes[0]))

    def _write_steady_stack(self, path: Path) -> None:
        from ..media.tiff import write_stack

        stack = cast("TiffStack", self._footage.clip)
        write_stack(path, steadied_slices(self._footage, stack, self._views), len(self._alignment), stack)

    def write_transforms(self, path: Path, advance: Advance) -> None:
        write_text(path, transforms_text(self._alignment, SteadyPath(self._views).homographies))

    def write_report(self, path: Path, advance: Advance) -> None:
        write_text(path, report_page(self._scene("report"), os.path.basename(os.path.abspath(self._clip.name))))

    def write_tracks(self, path: Path, advance: Advance) -> None:
        """The boxes in common coordinates, and the path of each one's foot on the background."""
        assert self._ignored.tracks is not None
        tracks = self._ignored.tracks.within(self._alignment)
        write_text(path, tracks.common_text(self._alignment))
        with self._segment_writer(path.with_suffix(".png")) as add:
            for plate in self._scene("tracks").plates():
                add(with_tracks(plate, tracks, self._alignment))

    def write_top_view(self, path: Path, advance: Advance) -> None:
        ground, (rows, places) = self.ground, self._landmarks.in_alignment(self._alignment)
        is_used = ~np.isin(np.arange(len(rows)), ground.rejected)
        plate = next(plate for plate in self._scene("top_view").plates() if rows[0] in plate.canvas.rows)
        view = top_view(plate, ground, rows[is_used], torch.from_numpy(places[is_used]))
        write_image(path, view.image)
        write_text(path.with_suffix(".pgw"), view.world_file())

    def write_trajectories(self, path: Path, advance: Advance) -> None:
        assert self._ignored.tracks is not None
        ground, (rows, _) = self.ground, self._landmarks.in_alignment(self._alignment)
        write_text(path, trajectories_text(self._ignored.tracks, self._alignment, ground, rows[0]))

    @contextmanager
    def _mosaic_writer(self, path: Path) -> Iterator[_Add]:
        with self._segment_writer(path) as add:
            yield lambda planes: add(planes[0][0])

    def _strobe_writer(self, path: Path) -> AbstractContextManager[_Add]:
        return self._segment_writer(path)

    def _masks_writer(self, path: Path) -> AbstractContextManager[_Add]:
        return folder_writer(path, self._alignment.frames.tolist())

    @contextmanager
    def _detections_writer(self, path: Path) -> Iterator[_Add]:
        def add(part: tuple[np.ndarray, np.ndarray]) -> None:
            _, objects = part
            frames = self._alignment.frames.numpy()[objects[:, 0].astype(int)]
            np.savetxt(file, detection_rows(frames, objects[:, 1:5], objects[:, 5]), "%.10g", ",")

        with replacing(path) as temporary, open(temporary, "wb") as file:
            yield add

    def _panorama_writer(self, path: Path) -> AbstractContextManager[_Add]:
        return self._video_writer(path, self._alignment, is_still=True)

    @contextmanager
    def _clean_writer(self, path: Path) -> Iterator[_Add]:
        with self._video_writer(path, self._alignment) as add:
            if self._deep is None:
                yield add
                return
            deep, rows = self._deep, iter(range(len(self._alignment)))

            def add_with_own_values(planes: Planes) -> None:
                """Wherever drawing has left a pixel as it was, its value from before it was rounded to a byte."""
                (drawn,) = planes
                (own,) = reader.take(np.fromiter(rows, int, len(drawn)))
                is_untouched = (drawn == deep.rounded(own)).all(1, keepdim=True)
                add((torch.where(is_untouched, own, drawn),))

            with self._video_footage.reader(deep=True) as reader:
                yield add_with_own_values

    @contextmanager
    def _segment_writer(self, path: Path) -> Iterator[_Add]:
        """Give a function that writes the next segment's image."""
        numbers, shape = count(), (self._clip.pixel_aspect, self._drawing.max_size or MAX_SIZE)
        yield lambda image: write_image(_numbered(path, next(numbers)), with_square_pixels(image, *shape))
        written = next(numbers)
        for old in later_segments(path)[max(0, written - 1) :]:  # from an earlier alignment with more segments
            remove(old)

    @contextmanager
    def _video_writer(self, path: Path, alignment: Alignment, *, is_still: bool = False) -> Iterator[_Add]:
        """Give a function that takes the batches drawn from `_video_footage`."""
        clip, deep = self._clip, self._deep
        encoding = self._encoding if deep is None else replace(self._encoding, on_gpu=False)  # it gets only 8 bits

        def frames(planes: Planes) -> Iterator[av.VideoFrame]:
            if deep is not None:
                return from_deep(chain.from_iterable(download_later([deep.restored(planes[0])])), clip, encoding)
            if len(planes) == 1:
                return from_rgb(chain.from_iterable(download_later(planes)), clip, encoding)
            assert isinstance(clip, VideoFile)
            return (
                device_frames(planes[0], planes[1], clip)
                if encoding.on_gpu
                else from_planes(download_later(planes), clip)
            )

        with video_writer(path, alignment.times.numpy(), clip, encoding, is_still=is_still) as add:
            yield lambda planes: add(frames(planes), planes[0][:, 0].numel())


def _numbered(path: Path, number: int) -> Path:
    return path.with_stem(f"{path.stem}-{number + 1}") if number else path
