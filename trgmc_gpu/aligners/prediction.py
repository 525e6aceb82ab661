"""Live, measuring a step costs more than all the rest of a frame. It can be predicted for a while instead.

That holds while the picture moves as one, smoothly, and as the keyframes say. The frame is still registered to the
keyframes, and if it does not lie where it was predicted, its step is measured after all.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..features.raster import Raster
from ..geometry import displacement, identities, invert
from ..stages.steps import Steps

_MAX_PREDICTED = 16  # frames in a row; less than a subject takes to cover the view
_MIN_CONTINUITY = 2 / 3  # assumed for a step that nothing measured, so that its link needs twice what chance gives
_MAX_SURPRISE = 2.0  # pixels by which a step differs from the one before; the search from a prediction reaches 3


class StepPredictor:
    def __init__(self, raster: Raster) -> None:
        self._raster = raster
        self._last_step = identities()
        self._frames_left = 0
        self._by_poses: Tensor | None = None  # the last step as the keyframes gave it
        self.is_plain = False  # whether the last step followed the background, and the picture moved as one
        self.next_step: Steps | None = None  # it is not `found`, so that the poses' step is given in its place

    def in_place_of(self, steps: Steps) -> Steps | None:
        """The step before, if the last of `steps` is lost or vague. A keyframe's sharp patches may still confirm it."""
        is_sure = steps.follow_background[-1] and not steps.are_vague(self._raster)[-1]
        if is_sure or self._by_poses is None:
            return None
        return steps._replace(
            homographies=self._by_poses.expand_as(steps.homographies),
            uncertainty=np.zeros_like(steps.uncertainty),
            continuity=steps.continuity.clip(_MIN_CONTINUITY),
        )

    def observe(self, last: Steps, given: Tensor, by_poses: Tensor | None) -> None:
        """`last` `[1]` was measured or predicted, `given` is the answer's step, and `by_poses` the keyframes' one."""
        surprise = displacement(given @ invert(self._last_step), self._raster.probes(2)).mean() * self._raster.unit
        self._last_step, self._by_poses = given, by_poses
        self._frames_left = _MAX_PREDICTED if last.found[0] else self._frames_left - 1
        self.is_plain = last.follow_background[0] and last.moves_as_one[0]
        is_confirmed = by_poses is not None and torch.equal(given, by_poses)
        self.next_step = None
        if self.is_plain and is_confirmed and surprise < _MAX_SURPRISE and self._frames_left > 0:
            self.next_step = last._replace(homographies=given[None], found=np.zeros(1, bool))
