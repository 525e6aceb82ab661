"""`align`: from any source to its alignment, by the method that the settings name."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import torch

from ..alignment import Alignment
from ..config import Config, ConfigLike, as_config
from ..media.clip import Clip, PixelFormat, block_length, excerpt
from ..media.options import parse_span
from ..media.sources import is_encoded_data, open_clip
from ..runtime.devices import DeviceLike, resolve_device
from ..runtime.progress import progress_bar
from ..runtime.queues import read_ahead
from ..runtime.threads import exact_arithmetic, thread_pool
from .features import Ignored, Scaling, Window, regroup
from .offline import OfflineAligner, window_length
from .paper.algorithm import align_as_printed, check_length
from .reference import Picture, placed_on

# A GPU should find its next window ready. A CPU is busy anyway, so decoding further ahead would only cost memory.
CPU_FRAMES_AHEAD = 36


@exact_arithmetic()
def align(
    source: Any,
    *,
    config: ConfigLike = None,
    device: DeviceLike = "auto",
    ignore: Any = None,
    layout: str | None = None,
    fps: float | None = None,
    start: float | str | None = None,
    end: float | str | None = None,
    channel: int | None = None,
    reference: Any = None,
    progress: bool = False,
) -> Alignment:
    """Give each frame a homography into common coordinates, in which the background stands still.

    Args:
        source: A path to a video or a folder of images; a video's bytes or binary file object; a tensor
            `(T, C, H, W)`; an array `(T, H, W, C)` or `(T, H, W)`; an iterable of frames; or a sliceable decoder.
        config: A `Config`, a preset's name, or a path to a TOML file.
        device: `"auto"`, or anything that `torch.device` takes.
        ignore: Pixels not to use: a boolean `(H, W)` or `(T, H, W)`, or `(N, 4)` boxes `x1, y1, x2, y2` per frame.
        layout: The order of the axes, such as `"THWC"`, where it is not the one above.
        fps: The frame rate of a source that has no times.
        start: Align only the frames from this time on, in seconds or as `"MM:SS"`. The result's `frames` and `times`
            stay the source's, and `ignore` too counts from the source's first frame.
        end: Align only the frames before this time.
        channel: The channel of a TIFF stack to align by, counting from 0. By default it is the first.
        reference: A picture of the same place to put the frames on: a path, an array or a tensor.
        progress: Whether to show a progress bar on standard error.

    Returns:
        An `Alignment` of the T frames, whose `homographies` are `(T, 3, 3)`.
    """
    settings = as_config(config)
    span = parse_span(start, end)
    if reference is not None and isinstance(source, Iterator) and not is_encoded_data(source):
        source = list(source)  # some frames are read twice
    clip = excerpt(open_clip(source, layout=layout, fps=fps, channel=channel), span)
    chosen = resolve_device(device, home=clip.home)
    picture = None if reference is None else Picture(reference, chosen)
    bar = progress_bar("aligning", clip.expected_frames, progress)
    with bar as advance, ClipBatch([clip], settings, chosen, [ignore]) as batch, thread_pool(chosen):
        (alignment,) = batch.align(advance)
        return alignment if picture is None else placed_on(picture, alignment, clip, settings, ignore)


class ClipBatch(ExitStack):
    """Clips of one raster that are aligned in shared batches; no clip's result depends on the others.

    Decoding starts at once, so use it in a `with` block.
    """

    def __init__(
        self,
        clips: Sequence[Clip],
        config: Config,
        device: torch.device,
        ignores: Sequence[Any],
        *,
        with_field: bool = True,
    ) -> None:
        """Start decoding. A caller that keeps only the steps can do without the motion field."""
        super().__init__()
        self._with_field = with_field
        self._clips, self._config, self._device = clips, config, device
        self._scalings = [Scaling.plan(clip.size, config.work_size) for clip in clips]
        self._window_length = window_length(config, self._scalings[0].raster)
        if config.method == "paper":
            for clip in clips:
                check_length(clip.name, clip.count_frames() or 0, config)
        ahead = CPU_FRAMES_AHEAD if device.type == "cpu" else self._window_length
        with ExitStack() as readers:
            self._streams = [
                read_frames(clip, scaling, ignore, device, readers, number=number, ahead=ahead)
                for number, (clip, scaling, ignore) in enumerate(zip(clips, self._scalings, ignores, strict=True))
            ]
            self.push(readers.pop_all())

    def align(self, advance: Callable[[int], object] = lambda frames: None) -> list[Alignment]:
        method = self._by_paper if self._config.method == "paper" else self._by_patches
        with self, exact_arithmetic():
            alignments = method(advance)
        return [numbered_as_source(each, clip) for each, clip in zip(alignments, self._clips, strict=True)]

    def _by_paper(self, advance: Callable[[int], object]) -> list[Alignment]:
        each = zip(self._clips, self._streams, self._scalings, strict=True)
        with torch.inference_mode():
            found = [
                align_as_printed(clip.name, frames, scaling, self._config, advance) for clip, frames, scaling in each
            ]
        return [alignment[:] for alignment in found]  # indexing gives the caller ordinary tensors

    def _by_patches(self, advance: Callable[[int], object]) -> list[Alignment]:
        aspects = [float(clip.pixel_aspect) for clip in self._clips]
        lenses = list(map(Scaling.straight_lens, self._scalings, aspects))
        raster = self._scalings[0].raster
        aligner = OfflineAligner(raster, self._config, self._device, lenses, with_field=self._with_field)
        each = zip(self._clips, self._streams, strict=True)
        windows = [regroup(stream, self._window_length, clip.expected_frames, carry=True) for clip, stream in each]
        with torch.inference_mode():  # each operation is cheaper, but the caller must get ordinary tensors
            while parts := [part for of_clip in windows if (part := next(of_clip, None)) is not None]:
                aligner.align_window(Window.join(parts))
                advance(sum(len(part) - part.carries for part in parts))
        return [aligner.result(n, self._scalings[n], clip.sensor_down) for n, clip in enumerate(self._clips)]


def numbered_as_source(alignment: Alignment, clip: Clip) -> Alignment:
    """Number the frames as the source does; the aligners count from the first frame that they are given."""
    first, evidence = clip.first_number, alignment._evidence
    if not first:
        return alignment
    evidence = replace(evidence, keyframes=evidence.keyframes + first, link_frames=evidence.link_frames + first)
    if evidence.fixed_frames is not None:
        evidence = replace(evidence, fixed_frames=evidence.fixed_frames + first)
    return replace(alignment, frames=alignment.frames + first, _evidence=evidence)


def read_frames(
    clip: Clip, scaling: Scaling, ignore: Any, device: torch.device, readers: ExitStack, *, number: int = 0, ahead: int
) -> Iterator[Window]:
    """Yield a clip's frames a few at a time. Files are decoded `ahead` frames early, until `readers` closes."""
    ignored = None if ignore is None else Ignored(ignore, scaling, clip.name)
    blocks = clip.read(None, PixelFormat.GREY, scaling.resized)
    if clip.on_disk and (device.type != "cpu" or torch.get_num_threads() > 1):  # one thread means one
        blocks = readers.enter_context(read_ahead(blocks, ahead // block_length(scaling.resized)))

    def pieces() -> Iterator[Window]:
        start = 0
        for block in blocks:
            if ignored is not None:
                ignored.first_number = clip.first_number  # an excerpt learns it by reading
            yield Window.from_block(block, scaling, ignored, device, start=start, clip=number)
            start += len(block.pixels)
        if ignored is not None and clip.is_whole:
            ignored.check_length(start)

    return pieces()
