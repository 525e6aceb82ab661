"""The default method on whole clips, window by window: one clip, or several of one raster side by side."""

from __future__ import annotations

from collections.abc import Sequence

import torch

from ..alignment import Alignment
from ..config import Config
from ..geometry.lens import Lens
from .features.raster import Raster, Scaling
from .features.window import Window
from .history import History
from .keyframes.keyframes_eviction import evict
from .keyframes.map import KeyframeMap
from .stages.chain import choose_keyframes, link_chain, regular_positions
from .stages.denoising import Denoiser
from .stages.fades import FadeFinder
from .stages.inbetweens import place_frames
from .stages.parallax import measure_parallax, with_motion_field
from .stages.segments import to_alignment
from .stages.shutter import with_shutters
from .stages.stages_joint_top import solve_keyframes
from .stages.steps import StepMeter

# A window is as long as these allow: long enough to fill a batch, short enough to keep in memory.
_WINDOW_FRAMES, _WINDOW_PIXELS, _WINDOW_KEYFRAMES = 320, 80_000_000, 32


def window_length(config: Config, raster: Raster) -> int:
    """Frames per window. It changes the result, so it does not depend on the device."""
    step = config.keyframe_step
    frames = min(_WINDOW_FRAMES, _WINDOW_PIXELS // (raster.width * raster.height), _WINDOW_KEYFRAMES * step)
    return step * max(1, round(frames / step))


class OfflineAligner:
    def __init__(
        self, raster: Raster, config: Config, device: torch.device, lenses: Sequence[Lens], *, with_field: bool = True
    ) -> None:
        """`lenses` has a straight one for each clip, in units."""
        clips = len(lenses)
        self.keymap = KeyframeMap(raster, config, device, lenses)
        self._with_field = with_field
        self._steps = StepMeter(self.keymap, clips)
        self._denoiser = Denoiser(self.keymap.store.batcher, clips)
        self._fades = FadeFinder(self.keymap)
        self._history = History(self.keymap)

    def align_window(self, window: Window) -> None:
        """The stages, in order."""
        keymap = self.keymap
        regular = regular_positions(window, keymap.config.keyframe_step)
        window = self._denoiser.cleaned(window, regular)
        window, steps, motion = self._steps.measure(window, regular)
        self._fades.observe(window, steps, motion)
        parallax = measure_parallax(keymap, steps, motion) if self._with_field else steps.found
        positions = choose_keyframes(keymap, window, steps, regular)
        keyframes = link_chain(keymap, window, steps, motion, positions)
        solve_keyframes(keymap, window, keyframes, self._fades)
        placements, ties = place_frames(keymap, window, steps, keyframes)
        self._history.record(window, steps, parallax, keyframes, placements, ties)
        evict(keymap, keyframes)

    def result(self, clip: int, scaling: Scaling, sensor_down: tuple[int, int]) -> Alignment:
        """Once all of a clip's windows have been through."""
        timeline = self._history.timeline(clip, self._fades)
        alignment = to_alignment(timeline, scaling, self._history.evidence(clip, scaling))
        alignment = with_shutters(alignment, self._history.ties(clip), scaling, sensor_down)
        if not self._with_field or timeline.steps is None:
            return alignment
        return with_motion_field(alignment, timeline.steps, self._history.parallax(clip), scaling)
