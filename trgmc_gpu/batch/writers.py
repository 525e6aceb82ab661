"""The writer of each output, and the loop that lets them share their passes over the clip."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import cached_property
from itertools import chain, count
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np
import torch
from PIL import Image

from ..alignment import Alignment
from ..estimation.features import FrameBoxes
from ..geometry.ground import Site
from ..media.clip import Clip, PixelFormat
from ..media.conversion import DeepClip, deep_clip, from_deep, from_planes, from_rgb
from ..media.encoding import video_writer
from ..media.hardware import device_frames
from ..media.images import folder_writer, with_square_pixels, write_image
from ..media.options import Encoding
from ..media.reference import read_georeference
from ..media.video import VideoFile
from ..render.canvas_planning import MAX_SIZE
from ..render.compositing import VIDEO_SIZE, draw_mosaics, panorama_frames
from ..render.footage import Footage
from ..render.moving.clean import clean_frames
from ..render.moving.masks import Foreground, find_foreground
from ..render.moving.strobe import draw_strobes
from ..render.report import report_page
from ..render.scene import Scene
from ..render.stabiliser.views import SteadyPath, SteadyViews, plan_views, steadied, steadied_slices
from ..render.top_view import TopView
from ..render.warping import RGB, ColourModel, Planes
from ..runtime.devices import download_later
from ..runtime.files import remove, replacing, write_text
from ..runtime.indexing import run_starts
from ..runtime.progress import OpenProgress, no_progress
from ..trackers.files import (
    csv_text,
    detection_rows,
    gmc_text,
    gmc_text_under_boxes,
    transforms_text,
    with_paths,
    with_tracks,
)
from ..trackers.sites import read_landmarks, site_on_map
from ..trackers.trajectories import Trajectories, follow
from .job import OUTPUTS, Job, Settings, companions, later_segments
from .regions import IgnoredRegions, read_removal
from .shot_records import shots_text

if TYPE_CHECKING:
    import av


class OutputWriter:
    """Each `write_<kind>` method writes one output to a path.

    One that needs the clip's pixels is a generator, which yields each count of frames that it has been through. The
    writer that is furthest behind goes next, so all keep pace and share the frames, the backgrounds and the foreground.
    """

    def __init__(
        self,
        clip: Clip,
        alignment: Alignment,
        device: torch.device,
        settings: Settings,
        ignored: IgnoredRegions | None = None,
        encoding: Encoding | None = None,
    ) -> None:
        self.remarks = defaultdict[str, list[str]](list)  # the quality warnings of each output
        self.notes = defaultdict[str, list[str]](list)  # what else the summary says of it
        self._clip, self._alignment, self._device = clip, alignment, device
        self._settings, self._options = settings, settings.options
        self._ignored, self._encoding = ignored or IgnoredRegions(settings), encoding or self._options.encoding()
        self._footages: dict[Clip, Footage] = {}
        self._scenes: dict[tuple[Footage, str, int], Scene] = {}
        self._kinds: list[str] = []  # that are being written
        self._progress: OpenProgress = no_progress

    def write(self, job: Job, kinds: list[str], progress: OpenProgress = no_progress) -> Generator[str]:
        """Write these outputs side by side, and yield the kind of each once it is whole."""
        self._kinds, self._progress = kinds, progress
        with ExitStack() as stack:
            running, done = {}, {}
            for kind in kinds:
                steps = getattr(self, f"write_{kind}")(Path(job.file(kind, self._settings.options_of(kind))))
                if steps is None:
                    yield kind
                else:
                    running[kind], done[kind] = stack.enter_context(closing(steps)), 0
            if running:
                advance = stack.enter_context(progress(", ".join(running), len(self._alignment)))
            while done:
                kind = min(done, key=done.__getitem__)
                before = done.pop(kind)
                if before:  # every writer has begun
                    for footage in self._footages.values():
                        footage.streams.close()
                if (frames := next(running[kind], None)) is None:
                    yield kind
                else:
                    done[kind] = before + frames
                advance(min(done.values(), default=before) - before)

    def write_alignment(self, path: Path) -> None:
        self._alignment.save(path)

    def write_csv(self, path: Path) -> None:
        write_text(path, csv_text(self._alignment))

    def write_shots(self, path: Path) -> None:
        write_text(path, shots_text(self._alignment.describe()))

    def write_gmc(self, path: Path) -> None:
        if self._ignored.tracks is None:
            write_text(path, gmc_text(self._alignment))
        else:
            boxes = cast(FrameBoxes, self._ignored.for_clip(self._clip))
            write_text(path, gmc_text_under_boxes(self._footage().with_motion_field(boxes), boxes))

    def write_background(self, path: Path) -> Iterator[int]:
        scene = self._scene(self._footage())
        with self._picture_writer(path) as add:
            for plate in scene.plates():
                add(plate.rgba())
                yield len(plate.canvas.rows)
        self.remarks["background"] = scene.remarks()

    def write_panorama(self, path: Path) -> Iterator[int]:
        scene, max_size = self._scene(self._video_footage), self._options.max_size or VIDEO_SIZE
        batches = panorama_frames(scene, self._video_model, max_size - max_size % 2)  # an odd side would gain a pixel
        yield from self._write_video(path, batches, self._alignment, is_still=True)
        self.remarks["panorama"] = scene.remarks()

    def write_mosaic(self, path: Path) -> Iterator[int]:
        with self._picture_writer(path) as add:
            yield from draw_mosaics(self._scene(self._footage()), add)

    def write_masks(self, path: Path) -> Iterator[int]:
        with folder_writer(path, self._alignment.frames.tolist()) as add:
            for found in self._foreground(self._full_scene(self._footage())):
                for masks in found.masks(self._footage()):
                    add(masks)
                yield len(found.rows)

    def write_clean(self, path: Path) -> Iterator[int]:
        footage, remove = self._video_footage, self._options.remove
        removed = None if remove is None else read_removal(Path(remove), self._alignment)
        scene = self._full_scene(footage) if removed is None else Scene(footage, removed=removed)
        batches = clean_frames(scene, self._foreground(scene), self._video_model, self.remarks["clean"])
        if self._deep is not None:
            batches = _with_own_depth(batches, footage, self._deep)
        yield from self._write_video(path, batches, self._alignment)

    def write_stabilized(self, path: Path) -> Iterator[int]:
        footage, views = self._video_footage, self._views
        if self._clip.is_hyperstack:
            from ..media.tiff import TiffStack, write_stack

            stack = cast(TiffStack, self._footage().clip)
            slices = steadied_slices(self._footage(), stack, views)
            write_stack(path.with_suffix(".tif"), slices, len(views.crops), stack)
        form = PixelFormat.YUV if footage.clip.has_plain_planes and not views.fills else PixelFormat.RGB
        scene = self._full_scene(footage) if views.fills else None
        batches = steadied(footage, views, form if self._deep is None else PixelFormat.DEEP, scene)
        yield from self._write_video(path, batches, views.alignment)
        self.remarks["stabilized"], self.notes["stabilized"] = views.remarks(), [views.summary()]

    def write_transforms(self, path: Path) -> None:
        write_text(path, transforms_text(self._alignment, SteadyPath(self._views).homographies))
        self.notes["transforms"] = [self._views.summary()]

    def write_report(self, path: Path) -> Iterator[int]:
        name = os.path.basename(os.path.abspath(self._clip.name))
        write_text(path, (yield from report_page(self._scene(self._footage()), name)))

    def write_detections(self, path: Path) -> Iterator[int]:
        with replacing(path) as temporary, open(temporary, "wb") as file:
            for found in self._foreground(self._full_scene(self._footage())):
                objects = found.objects(self._alignment.size)
                frames = self._alignment.frames.numpy()[objects[:, 0].astype(int)]
                np.savetxt(file, detection_rows(frames, objects[:, 1:5], objects[:, 5]), "%.10g", ",")
                yield len(found.rows)

    def write_strobe(self, path: Path) -> Iterator[int]:
        scene = self._scene(self._footage())
        found = self._foreground(self._full_scene(scene.footage) if self._has_full_scene else scene)
        with self._picture_writer(path) as add:
            moments = yield from draw_strobes(scene, found, self._options.every, add)
        self.remarks["strobe"] = scene.remarks()
        if not moments:
            self.remarks["strobe"].append("The strobe picture is empty: nothing was found to move.")

    def write_tracks(self, path: Path) -> Iterator[int]:
        """Write the boxes in common coordinates, and draw the path of each one's feet on the background."""
        assert self._ignored.tracks is not None
        tracks = self._ignored.tracks.within(self._alignment)
        write_text(path, tracks.common_text(self._alignment))
        with self._picture_writer(path.with_suffix(".png")) as add:
            for plate in self._scene(self._footage()).plates():
                add(with_tracks(plate, tracks, self._alignment))
                yield len(plate.canvas.rows)

    def write_top_view(self, path: Path) -> Iterator[int]:
        scene, view = self._scene(self._footage()), TopView(self.site, self._alignment.size)
        for plate in scene.plates():
            for patch in self.site.patches:
                if patch.covered[0] in plate.canvas.rows:
                    view.paint(plate, patch)
            yield len(plate.canvas.rows)
        layers = {"_clean": view.image, "": view.with_scale()}
        if self._ignored.tracks is not None:
            paths = self._trajectories
            seen = np.flatnonzero(np.isfinite(paths.places).all(1))
            points, starts = (
                (paths.places[seen] - view.corner) / view.pitch,
                run_starts(paths.starts_path.cumsum()[seen]),
            )
            layers["_tracks"] = with_paths(layers[""], points, paths.tracks.ids[seen], starts)
        for old in companions(path, "top_view"):
            remove(old)
        for ending, image in layers.items():
            write_text(path.with_name(f"{path.stem}{ending}.pgw"), view.world_file())
            write_image(path.with_stem(path.stem + ending), image)
        self.remarks["top_view"] = scene.remarks()

    def write_trajectories(self, path: Path) -> None:
        write_text(path, self._trajectories.csv_text(self.site))
        remove(path.with_suffix(".geojson"))
        if self.site.is_degrees:
            write_text(path.with_suffix(".geojson"), self._trajectories.geojson_text())

    @cached_property
    def site(self) -> Site:
        """Landmarks go before a map, since whoever gives both may want other coordinates."""
        if self._options.landmarks is not None:
            return read_landmarks(self._options.landmarks).site(self._alignment)
        picture = self._settings.reference
        georeference = picture and read_georeference(picture)
        return site_on_map(picture, georeference, self._alignment) if picture and georeference else Site([])

    @cached_property
    def _trajectories(self) -> Trajectories:
        assert self._ignored.tracks is not None
        return follow(self._ignored.tracks, self._alignment, self.site, self._options.anchor)

    def _footage(self, deep: DeepClip | None = None) -> Footage:
        clip = deep or self._clip
        if clip not in self._footages:
            self._footages[clip] = Footage(clip, self._alignment, self._device, progress=self._progress)
        return self._footages[clip]

    @cached_property
    def _deep(self) -> DeepClip | None:
        return deep_clip(self._footage().clip, int(self._footage().frame_numbers[0]), self._encoding)

    @property
    def _video_footage(self) -> Footage:
        """What videos are drawn from: the source's own values, where the codec keeps them."""
        return self._footage(self._deep)

    @property
    def _video_model(self) -> ColourModel:
        return RGB if self._encoding.is_lossless else self._video_footage.model

    @cached_property
    def _views(self) -> SteadyViews:
        return plan_views(self._footage(), self._options.steadying(), self._ignored.for_clip(self._clip))

    @property
    def _has_full_scene(self) -> bool:
        """Whether an output compares frames with a background that it does not show."""
        options = [OUTPUTS[kind].options for kind in self._kinds]
        return any("sensitivity" in names and "max_size" not in names for names in options)

    def _full_scene(self, footage: Footage) -> Scene:
        """Return the scene at its default size, so that the options of the canvas leave the masks as they are."""
        if (footage, "auto", MAX_SIZE) not in self._scenes:
            self._scenes[footage, "auto", MAX_SIZE] = Scene(footage)
        return self._scenes[footage, "auto", MAX_SIZE]

    def _scene(self, footage: Footage) -> Scene:
        """Return the scene as it is shown. It is scaled down from the full one, if that is built too."""
        finer = self._full_scene(footage) if self._has_full_scene else None
        key = footage, self._options.projection, self._options.max_size or MAX_SIZE
        if key not in self._scenes:
            self._scenes[key] = Scene(*key, finer=finer)
        return self._scenes[key]

    def _foreground(self, scene: Scene) -> Iterator[Foreground]:
        return find_foreground(scene, self._options.masking(), seek_shadows="clean" in self._kinds)

    @contextmanager
    def _picture_writer(self, path: Path) -> Iterator[Callable[[torch.Tensor | Image.Image], None]]:
        """Give a function that writes the next segment's picture."""
        numbers, shape = count(), (self._clip.pixel_aspect, self._options.max_size or MAX_SIZE)
        yield lambda image: write_image(_numbered(path, next(numbers)), with_square_pixels(image, *shape))
        for old in later_segments(path)[max(0, next(numbers) - 1) :]:  # from an earlier alignment with more segments
            remove(old)

    def _write_video(
        self, path: Path, batches: Iterable[Planes], alignment: Alignment, *, is_still: bool = False
    ) -> Iterator[int]:
        clip, deep = self._clip, self._deep
        encoding = self._encoding if deep is None else replace(self._encoding, on_gpu=False)  # it gets only 8 bits

        def frames(planes: Planes) -> Iterator[av.VideoFrame]:
            if deep is not None:
                return from_deep(chain.from_iterable(download_later([deep.restored(planes[0])])), clip, encoding)
            if len(planes) == 1:
                return from_rgb(chain.from_iterable(download_later(planes)), clip, encoding)
            assert isinstance(clip, VideoFile)
            if encoding.on_gpu:
                return device_frames(planes[0], planes[1], clip)
            return from_planes(download_later(planes), clip)

        with video_writer(path, alignment.times.numpy(), clip, encoding, is_still=is_still) as add:
            for planes in batches:
                add(frames(planes), planes[0][:, 0].numel())
                yield len(planes[0])


def _with_own_depth(batches: Iterable[Planes], footage: Footage, deep: DeepClip) -> Iterator[Planes]:
    """Wherever drawing has left a pixel as it was, give it back its value from before it was rounded to a byte."""
    reader, rows = footage.reader(PixelFormat.DEEP), iter(range(len(footage.alignment)))
    for (drawn,) in batches:
        (own,) = reader.take(np.fromiter(rows, int, len(drawn)))
        is_untouched = (drawn == deep.rounded(own)).all(1, keepdim=True)
        yield (torch.where(is_untouched, own, drawn),)


def _numbered(path: Path, number: int) -> Path:
    return path.with_stem(f"{path.stem}-{number + 1}") if number else path
