"""Every output that needs to know what moves, from one search for it."""

from __future__ import annotations

from collections import deque
from collections.abc import Collection, Generator, Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch

from ..footage import Reader
from ..planes import RGB, Format
from ..plates.plate import Plate, clean_remarks
from ..scene import Scene
from ..warping import rescale
from .clean import Cleaner
from .masks import Found, MaskOptions, find_foreground
from .strobe import Strobe

SEPARATED = ("masks", "detections", "strobe", "clean")
_MASK_BYTES = 6  # for each pixel of a frame, while its mask is enlarged
Output = tuple[str, Any]  # a kind, and the next part of it


class Separation:
    """Run `draw` under `exact_arithmetic`. It gives these parts, those of each kind in order:

    - `"masks"`: bytes `[n, 1, H, W]`.
    - `"detections"`: the rows of some frames, and their `Found.objects`.
    - `"strobe"`: a segment's picture.
    - `"clean"`: planes of bytes, in the format `form`.
    - `"progress"`: the number of frames that were searched since the last.
    """

    def __init__(self, scene: Scene, options: MaskOptions, *, every: float | None = None, form: Format = RGB) -> None:
        self._scene, self._footage = scene, scene.footage
        self._options, self._every, self._format = options, every, form
        self._moments = 0  # in the strobe pictures so far
        self._tally = np.zeros(3, np.int64)  # of the clean plates so far, as in `Cleaner`

    def draw(self, kinds: Collection[str]) -> Generator[Output]:
        footage, rows = self._footage, np.concatenate([canvas.rows for canvas in self._scene.canvases])
        with ExitStack() as readers:
            ahead = readers.enter_context(footage.reader(rows, form=footage.format))
            # The search runs far ahead of the filling. Reading twice spares holding all the frames between.
            behind = readers.enter_context(footage.reader(rows, form=self._format)) if "clean" in kinds else None
            for plate in self._scene.plates():
                yield from self._segment(plate, kinds, ahead, behind)

    def parts(self, kind: str) -> Iterator[Any]:
        return (part for its_kind, part in self.draw([kind]) if its_kind == kind)

    def remarks(self, kind: str) -> list[str]:
        """What is poor about an output that has been drawn."""
        if kind == "clean":
            return clean_remarks(*self._tally.tolist())
        if kind == "strobe":
            return self._scene.remarks() + ["The strobe picture is empty: nothing was found to move."] * (
                not self._moments
            )
        return []

    def _segment(self, plate: Plate, kinds: Collection[str], ahead: Reader, behind: Reader | None) -> Iterator[Output]:
        strobe = Strobe(self._footage, plate, self._every) if "strobe" in kinds else None
        searched = find_foreground(self._footage, ahead, plate, self._options, seek_shadows=behind is not None)
        if behind is None:
            for found in searched:
                yield from self._parts(found, kinds, strobe)
        else:
            waiting: deque[Iterator[Output]] = deque()

            def noted() -> Iterator[Found]:
                for found in searched:
                    waiting.append(self._parts(found, kinds, strobe))
                    yield found

            cleaner = Cleaner(self._footage, plate, self._format, self._scene.removed)
            for planes in cleaner.frames(behind, noted()):
                while waiting:
                    yield from waiting.popleft()
                yield "clean", planes
            self._tally += cleaner.tally.cpu().numpy()
        if strobe is not None:
            picture, moments = strobe.picture()
            self._moments += moments
            yield "strobe", picture

    def _parts(self, found: Found, kinds: Collection[str], strobe: Strobe | None) -> Iterator[Output]:
        size = self._footage.alignment.size
        if "masks" in kinds:
            for some in found.odds.split(self._footage.batch_length(_MASK_BYTES * size[0] * size[1])):
                # Enlarging the odds, not the masks, gives outlines that fall between the small pixels.
                yield "masks", (rescale(some, size) > 0).to(torch.uint8).mul_(255)
        if "detections" in kinds or strobe is not None:
            objects = found.objects(size)
            if strobe is not None:
                strobe.consider(found, objects)
            if "detections" in kinds:
                yield "detections", (found.rows, objects)
        yield "progress", len(found.rows)
