"""A source together with its alignment, read again for rendering."""

import math
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager, nullcontext
from itertools import chain
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..alignment import Alignment
from ..config import Config
from ..errors import InputError, InputTypeError
from ..estimation.features import Ignored, Scaling, Window, raster_of
from ..estimation.offline import remeasured, with_fixed_layer
from ..media.clip import Block, PixelFormat, Size, block_length
from ..media.conversion import luma_shares
from ..media.sources import open_clip
from ..media.video import VideoFile
from ..runtime import devices
from ..runtime.progress import Advance, OpenProgress, no_progress
from ..runtime.queues import SharedStreams, read_ahead
from ..runtime.threads import exact_arithmetic, side_by_side, thread_pool
from .warping import RGB, ColourModel, Planes, Yuv

_MAX_BATCH = 64  # frames; more would hide no further launches, and only hold memory
_CPU_BLOCKS_AHEAD = 2
_LEAST_BYTES_PER_PIXEL = 10  # of any work on a frame, which so has the longest batches
_LARGE_FRAME_BYTES = 128 << 20  # of work; pairs spare overhead, but threads that each hold two of these fill the memory
_Result = TypeVar("_Result")
InSteps = Generator[int, None, _Result]  # yields each count of frames that it has been through, and returns its result


class Footage:
    """A *row* is an index into the alignment, and a *frame* is a number in the source."""

    def __init__(
        self,
        source: Any,
        alignment: Alignment,
        device: devices.DeviceLike,
        layout: str | None = None,
        *,
        progress: OpenProgress = no_progress,
    ) -> None:
        if not isinstance(alignment, Alignment):
            raise InputTypeError(f"expected an Alignment, not {type(alignment).__name__}; see Alignment.load")
        self.clip, self.alignment = open_clip(source, layout=layout, fps=_frame_rate(alignment)), alignment
        self.device = devices.resolve_device(device, home=self.clip.home)
        self.streams = SharedStreams()  # close them once all their readers have begun, or they keep everything
        self.progress, self._evidence = progress, alignment._evidence
        self.batcher, name = devices.Batcher(self.device), self.clip.name
        if not self.clip.rereadable:
            raise InputError("rendering reads the source more than once: pass a path, a tensor or a list of frames")
        if self.clip.size != alignment.size:
            raise InputError(f"{name}: frames of {self.clip.size} do not fit an alignment of {alignment.size}")
        self.frame_numbers = alignment.frames.numpy()  # each row's frame
        if not self.clip.on_disk and self.clip.expected_frames == len(alignment):
            self.frame_numbers = np.arange(len(alignment))  # the source was sliced as the alignment was
        if not len(alignment) or (np.diff(self.frame_numbers) <= 0).any():
            raise InputError(f"{name}: the alignment must hold at least one frame, in rising order")
        if self.frame_numbers[0] > 0 and alignment.times[0] > 0:
            self.clip = self.clip.seek(float(alignment.times[0]), int(self.frame_numbers[0]))
        cuts = np.flatnonzero(alignment.segments.diff().numpy()) + 1
        self.segments = np.split(np.arange(len(alignment)), cuts)  # the rows of each
        self.model = self.model_at(alignment.size)  # the quickest to read

    def model_at(self, size: Size) -> ColourModel:
        """Return the colour model of a video of this size that is drawn from this footage."""
        shares = luma_shares(self.clip, size)
        return RGB if shares is None else Yuv(red=shares[0], blue=shares[1])

    def as_rgb(self, planes: Planes) -> Tensor:  # bytes in `model` -> [n, 3, H, W] bytes
        if self.model == RGB:
            return planes[0]
        assert isinstance(self.clip, VideoFile)
        pixels = self.clip.rgb_of_planes(*(plane.cpu().numpy() for plane in planes))
        return devices.upload(pixels, self.device).permute(0, 3, 1, 2)

    def batch_length(self, frame_bytes: int) -> int:
        least = 2 if frame_bytes < _LARGE_FRAME_BYTES else 1
        return min(max(least, self.batcher.size(frame_bytes)), _MAX_BATCH)

    @property
    def blocks_ahead(self) -> int:
        """Return how far to decode ahead. A GPU should find its next batch ready; a CPU is busy anyway."""
        if self.device.type == "cpu":
            return _CPU_BLOCKS_AHEAD
        frames = self.batch_length(_LEAST_BYTES_PER_PIXEL * self.clip.size[0] * self.clip.size[1])
        return 2 * math.ceil(frames / block_length(self.clip.size))  # planes come in blocks of half that length

    def segment(self, label: int) -> np.ndarray:
        """Return the alignment's rows that have this segment label."""
        labels = [int(self.alignment.segments[rows[0]]) for rows in self.segments]
        if label not in labels:
            raise InputError(f"{self.clip.name}: no segment {label!r}; it has {labels[0]} to {labels[-1]}")
        return self.segments[labels.index(label)]

    def reader(self, form: PixelFormat, rows: np.ndarray | None = None, *, shared: bool = True) -> "Reader":
        """Start a pass over some rows. Readers of all rows that keep pace with each other can be `shared`."""
        blocks = self._blocks(form, self.frame_numbers if rows is None else self.frame_numbers[rows])
        batches = (tuple(devices.upload(plane, self.device) for plane in block.planes) for block in blocks)
        return Reader(self, self.streams.get(form, batches) if shared and rows is None else batches)

    def _blocks(self, form: PixelFormat, frames: np.ndarray, size: Size | None = None) -> Iterator[Block]:
        blocks = self.clip.read(frames, form, size)
        with read_ahead(blocks, self.blocks_ahead) if self.clip.on_disk else nullcontext(blocks) as ahead:
            yield from ahead

    def with_motion_field(self, ignore: Any = None) -> Alignment:
        """Return the alignment, whose field is measured now if it has none. `ignore` is as `align` takes it."""
        return self._measured(remeasured, ignore) if self.alignment._motion_field is None else self.alignment

    def _measured(self, measure: Callable[..., Alignment], ignore: Any = None) -> Alignment:
        scaling = Scaling.plan(self.alignment.size, Config().work_size)
        ignored = None if ignore is None else Ignored(ignore, scaling, self.clip.name)
        if ignored is not None:
            ignored.first_number = int(self.frame_numbers[0])

        def pieces() -> Generator[Window]:
            start = 0
            for block in self.grey(scaling.resized):
                yield Window.from_block(block, scaling, ignored, self.device, start=start)
                start += len(block.pixels)

        with closing(pieces()) as frames, thread_pool(self.device), exact_arithmetic(), torch.inference_mode():
            return measure(self.alignment, frames, scaling, self.device)

    def fixed_layer(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:  # [K, h, w] bool and [B]
        """Return the masks of what is fixed to the frame in these rows, and which of them each row has."""
        if self._evidence.fixed_layer is None:
            self._evidence = self._measured(with_fixed_layer)._evidence
        evidence = self._evidence
        assert evidence.fixed_frames is not None and evidence.fixed_layer is not None
        stretches = evidence.fixed_frames.searchsorted(self.alignment.frames.numpy()[rows], "right") - 1
        used, which = np.unique(stretches, return_inverse=True)
        masks = np.zeros((len(used), *evidence.fixed_layer.shape[1:]), bool)
        masks[used >= 0] = evidence.fixed_layer[used[used >= 0]]
        return masks, which

    def marked(self, regions: Any, argument: str, size: Size | None = None) -> Ignored:
        """Read regions as `align` takes `ignore`, for frames that are resized to `size`."""
        size = size or self.alignment.size
        return Ignored(regions, Scaling(self.alignment.size, size, raster_of(*size)), self.clip.name, argument)

    def grey(self, size: Size) -> Generator[Block]:
        """Yield the brightness of every row, in order, resized to `size` and with the alignment's times.

        A video's own times replace those of format 1, which can be wrong for an AVI file with B-frames.
        """
        times, done = self.alignment.times.numpy(), 0
        is_retimed = isinstance(self.clip, VideoFile) and not self.alignment._has_own_steps
        for pixels, own_times, _ in self._blocks(PixelFormat.GREY, self.frame_numbers, size):
            yield Block(pixels, own_times if is_retimed else times[done : done + len(pixels)])
            done += len(pixels)
        if done < len(times):
            raise self.lacks(done)

    @contextmanager
    def drawing(self) -> Iterator[None]:
        """Share the cores, and name the clip if memory runs out, while a picture is drawn in one call."""
        with thread_pool(self.device), devices.plain_memory_errors(self.clip.name):
            yield

    def draw(self, steps: InSteps[_Result]) -> _Result:
        """Run the steps of a picture, and return its result."""
        with self.drawing():
            while True:
                try:
                    next(steps)
                except StopIteration as end:
                    return end.value
                self.streams.close()

    def lacks(self, row: int) -> InputError:
        return InputError(f"{self.clip.name}: has no frame {self.frame_numbers[row]}; is this its alignment?")

    def frames(self, batches: Iterator[Iterable[Tensor]]) -> Iterator[Tensor]:
        """Yield one frame at a time, with the caller's autocast and gradient settings in force between them."""
        while True:
            with exact_arithmetic(), devices.plain_memory_errors(self.clip.name):
                batch = next(batches, None)
            self.streams.close()
            if batch is None:
                return
            yield from batch


def _frame_rate(alignment: Alignment) -> float | None:
    """Return the rate that a source without times was aligned at, which seeking in it needs."""
    rate = float((alignment.frames.diff() / alignment.times.diff()).median())
    return rate if 0 < rate < np.inf else None


class Reader:
    """One pass over some rows, handed out in order as they are asked for."""

    def __init__(self, footage: Footage, blocks: Iterator[Planes]) -> None:
        self._footage, self._blocks = footage, blocks
        self.advance: Advance = lambda frames: None
        self._waiting: Planes | None = None  # read, but not yet handed out

    def map(self, work: Callable[..., _Result], rows: np.ndarray, frame_bytes: int) -> Iterator[_Result]:
        """Run `work(rows, *planes)` in order, on batches that suit `frame_bytes`. It halves what is too large."""

        def batches(rows: np.ndarray) -> Iterator[tuple[np.ndarray, Planes]]:
            while len(rows):
                some, rows = np.split(rows, [self._footage.batch_length(frame_bytes)])
                yield some, self.take(some)

        def run(batch: tuple[np.ndarray, Planes]) -> list[_Result]:
            some, planes = batch
            results = devices.in_halves(lambda part: work(some[part], *(plane[part] for plane in planes)), len(some))
            if len(results) > 1:
                self._footage.batcher.budget = len(some) // len(results) * frame_bytes
            return results

        return chain.from_iterable(side_by_side(run, batches(rows)))

    def take(self, rows: np.ndarray, kept: np.ndarray | None = None) -> Planes:
        """Read the next `rows`, and return their pixels on the device, or only those of the rows that are `kept`."""
        pieces = []
        while len(rows):
            if self._waiting is None or not len(self._waiting[0]):
                self._waiting = next(self._blocks, None)
            if self._waiting is None:
                raise self._footage.lacks(rows[0])
            some, rows = np.split(rows, [len(self._waiting[0])])
            piece = devices.rows_of(self._waiting, slice(len(some)))
            self._waiting = devices.rows_of(self._waiting, slice(len(some), None))
            if kept is not None:
                wanted = np.flatnonzero(np.isin(some, kept))
                piece = devices.rows_of(piece, devices.upload(wanted, self._footage.device))
            pieces.append(piece)
            self.advance(len(some))
        return devices.joined(pieces)
