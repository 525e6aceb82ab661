"""The default method on whole clips, window by window: one clip, or several of one raster side by side."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np
import torch

from ..alignment import Alignment, Evidence
from ..config import Config
from ..geometry import project
from ..geometry.lens import Lens
from ..runtime.devices import download, joined, rows_of, upload
from ..runtime.indexing import run_starts
from .congealing.fitting import INLIER_DEVIATION
from .features import Raster, Scaling, Window, regroup
from .keyframes import NONE, KeyframeMap, evict
from .stages.chain import choose_keyframes, link_chain, regular_positions
from .stages.denoising import Denoiser
from .stages.fixed_layer import FixedLayerFinder
from .stages.inbetweens import Placements, final_poses, place_frames
from .stages.joint import congeal_latest, find_loops, learn_lenses
from .stages.labels import label_terms
from .stages.parallax import measure_parallax, with_motion_field
from .stages.segments import Timeline, to_alignment
from .stages.shutter import PooledLinks, pool_edges, seeks_shutter, with_shutters
from .stages.steps import Measurement, StepMeter, Steps
from .stages.transitions import Transitions

_RELIABLE = 0.55  # background probability; more than a point has before any vote
_LINKS_KEPT, _LINKS_LOOKED_AT = 3, 12  # of each edge: enough for the report's picture

# A window is as long as these allow: long enough to fill a batch, short enough to keep in memory.
_WINDOW_FRAMES, _WINDOW_PIXELS, _WINDOW_KEYFRAMES = 320, 80_000_000, 32


class _FrameRecords(NamedTuple):
    clip: np.ndarray  # [T]
    times: np.ndarray  # [T]
    parallax: np.ndarray  # [T, 4, m, n], or [T] where it is not wanted


class _Points(NamedTuple):
    keyframes: np.ndarray  # [N] int32
    points: np.ndarray  # [N, 2] float16 units


class _SampledLinks(NamedTuple):
    ends: np.ndarray  # [S, 2] the keyframe and its reference
    points: np.ndarray  # [S, 2, 2] in each


class History:
    def __init__(self, keymap: KeyframeMap) -> None:
        self._keymap = keymap
        self._frames, self._steps, self._placements = list[_FrameRecords](), list[Steps](), list[Placements]()
        self._reliable_points, self._links = list[_Points](), list[_SampledLinks]()
        self._pooled = list[PooledLinks]()

    def parallax(self, clip: int) -> np.ndarray:
        frames = joined(self._frames)
        return frames.parallax[frames.clip == clip]

    def pooled(self, clip: int) -> PooledLinks:
        pooled = joined(self._pooled)
        return pooled.at(pooled.clip == clip)

    def record(
        self,
        window: Window,
        steps: Steps,
        parallax: np.ndarray,
        keyframes: np.ndarray,
        placements: Placements,
        pooled: PooledLinks,
    ) -> None:
        store, slots, new = self._keymap.store, self._keymap.slots(keyframes), ~window.is_carried
        self._frames.append(_FrameRecords(window.clip[new], window.times[new], parallax[new]))
        self._steps.append(steps.at(new))
        self._placements.append(rows_of(placements, new))
        points, reliable = download(store.features.points[slots], store.background_probability(slots) > _RELIABLE)
        owners = keyframes.astype(np.int32).repeat(reliable.sum(1).numpy())
        self._reliable_points.append(_Points(owners, points[reliable].numpy().astype(np.float16)))
        self._links.append(self._sample_links(keyframes))
        self._pooled.append(pooled)
        if seeks_shutter(self._keymap.config, window):
            self._pooled.append(pool_edges(self._keymap, keyframes))

    def timeline(self, clip: int, scaling: Scaling, transitions: Transitions) -> Timeline:
        graph, frames = self._keymap.graph, joined(self._frames)
        mine = frames.clip == clip
        placements = rows_of(joined(self._placements), mine)
        steps = joined(self._steps).at(mine)
        nearer, further = placements.keyframes.T
        is_keyframe = nearer == further
        error = np.where(is_keyframe, graph.error[nearer], placements.error)
        terms = label_terms(graph, scaling, transitions, np.arange(len(nearer)), steps, nearer, error)
        is_fitted = is_keyframe | placements.measured
        is_placed = is_fitted | graph.together(nearer, further)
        return Timeline(
            poses=final_poses(placements, graph, self._keymap.raster),
            terms=terms._replace(component=np.where(is_placed, terms.component, NONE)),
            is_fitted=is_fitted,
            error=error,
            times=frames.times[mine],
            steps=steps,
            cameras=graph.camera[nearer],
        )

    def evidence(self, clip: int, scaling: Scaling) -> Evidence:
        keymap, graph = self._keymap, self._keymap.graph
        keyframes = graph.in_order(np.flatnonzero(graph.clip == clip))
        to_pixels = scaling.from_unit.float()

        owners, points = joined(self._reliable_points)
        mine = graph.clip[owners] == clip
        pixels = project(to_pixels, torch.from_numpy(points[mine]).float()).numpy().astype(np.float16)
        sigma = 0.5 * keymap.store.cells.side * scaling.unit / keymap.raster.unit  # a point stands for its cell
        ends, link_points = joined(self._links)
        sampled = graph.clip[ends[:, 0]] == clip
        return Evidence(
            keyframes=graph.frame[keyframes],
            point_counts=np.bincount(owners[mine], minlength=len(graph))[keyframes],
            points=np.hstack([pixels, np.full((len(pixels), 1), sigma, np.float16)]),
            link_frames=graph.frame[ends[sampled]],
            link_points=project(to_pixels, torch.from_numpy(link_points[sampled])).numpy(),
            notes={"config": asdict(keymap.config), "detector": "hessian"},
        )

    def _sample_links(self, keyframes: np.ndarray) -> _SampledLinks:
        """Return a few well-fitted links from each edge of these keyframes."""
        keymap = self._keymap
        used = np.flatnonzero(keymap.edges.of(keyframes))
        if not len(used):
            return _SampledLinks(np.zeros((0, 2), np.int64), np.zeros((0, 2, 2), np.float32))
        pairs, index = keymap.edges.pairs[used], upload(used, keymap.device)
        links = keymap.edges.links.map(lambda field: field[index, :, :_LINKS_LOOKED_AT])
        fitted = upload(keymap.graph.relative(pairs.keyframes, pairs.references), keymap.device, torch.float32)
        good = (keymap.deviations(links, fitted[:, None], pairs.references) < INLIER_DEVIATION) & (links.weight > 0)
        points, good = download(torch.stack([links.target, links.source], -2)[:, 0], good[:, 0])
        good &= good.cumsum(-1) <= _LINKS_KEPT
        ends = np.stack([pairs.keyframes, pairs.references], -1).repeat(good.sum(-1).numpy(), 0)
        return _SampledLinks(ends, points[good].numpy().copy())


def window_length(config: Config, raster: Raster) -> int:
    """Return the frames in a window. This changes the result, so it does not depend on the device."""
    step = config.keyframe_step
    frames = min(_WINDOW_FRAMES, _WINDOW_PIXELS // (raster.width * raster.height), _WINDOW_KEYFRAMES * step)
    return step * max(1, round(frames / step))


def measure_steps(denoiser: Denoiser, meter: StepMeter, window: Window, samples: np.ndarray) -> Measurement:
    return meter.measure(denoiser.cleaned(window, samples), samples)


class OfflineAligner:
    def __init__(
        self, raster: Raster, config: Config, device: torch.device, lenses: Sequence[Lens], *, with_field: bool = True
    ) -> None:
        """Start on as many clips as there are `lenses`, which are straight ones in units."""
        clips = len(lenses)
        self.keymap = KeyframeMap(raster, config, device, lenses)
        self._with_field = with_field
        self._steps = StepMeter(self.keymap, clips)
        self._denoiser = Denoiser(self.keymap.store.batcher, clips)
        self._history = History(self.keymap)

    def align_window(self, window: Window) -> None:
        """Run the stages, in order."""
        keymap = self.keymap
        regular = regular_positions(window, keymap.config.keyframe_step)
        window, steps, motion = measure_steps(self._denoiser, self._steps, window, regular)
        transitions = self._steps.transitions.found
        parallax = measure_parallax(keymap, steps, motion, subjects=True) if self._with_field else steps.found
        positions = choose_keyframes(keymap, window, steps, regular, transitions)
        keyframes = link_chain(keymap, window, steps, motion, positions)
        find_loops(keymap, window, keyframes, transitions)
        congeal_latest(keymap, keyframes)
        learn_lenses(keymap, window, keyframes)
        placements, pooled = place_frames(keymap, window, steps, keyframes)
        self._history.record(window, steps, parallax, keyframes, placements, pooled)
        evict(keymap, keyframes)

    def result(self, clip: int, scaling: Scaling, sensor_down: tuple[int, int]) -> Alignment:
        """Return a clip's alignment, once all of its windows have been through."""
        timeline = self._history.timeline(clip, scaling, self._steps.transitions.found)
        since, layer = self._steps.fixed_layer.of_clip(clip, scaling)
        evidence = replace(self._history.evidence(clip, scaling), fixed_frames=since, fixed_layer=layer)
        alignment = to_alignment(timeline, scaling, evidence)
        alignment = with_shutters(alignment, self._history.pooled(clip), scaling, sensor_down)
        if not self._with_field or timeline.steps is None:
            return alignment
        return with_motion_field(alignment, timeline.steps, self._history.parallax(clip), scaling)


def with_fixed_layer(
    alignment: Alignment, pieces: Iterable[Window], scaling: Scaling, device: torch.device
) -> Alignment:
    """Find the layer of an alignment that lacks it, from its frames and its own steps and shots."""
    finder, config = FixedLayerFinder(scaling.raster, 1, device), Config()
    steps = (scaling.to_unit() @ alignment.steps @ scaling.from_unit).numpy()
    cuts = np.flatnonzero(alignment.shots.diff().numpy()) + 1
    steps[cuts] = np.nan
    transitions = Transitions(0 * cuts, cuts, cuts, cuts, np.ones_like(cuts))
    for window in regroup(pieces, window_length(config, scaling.raster), len(alignment), carry=True):
        finder.learn(window, steps[window.frame], regular_positions(window, config.keyframe_step), transitions)
    rows, layer = finder.of_clip(0, scaling)
    evidence = replace(alignment._evidence, fixed_frames=alignment.frames.numpy()[rows], fixed_layer=layer)
    return replace(alignment, _evidence=evidence)


def remeasured(alignment: Alignment, pieces: Iterable[Window], scaling: Scaling, device: torch.device) -> Alignment:
    """Measure the motion field of an older alignment from its frames, whose times replace its own."""
    keymap = KeyframeMap(scaling.raster, Config(), device)
    denoiser, meter, parts = Denoiser(keymap.store.batcher, clips=1), StepMeter(keymap, clips=1), []
    for window in regroup(pieces, window_length(keymap.config, scaling.raster), len(alignment), carry=True):
        regular = regular_positions(window, keymap.config.keyframe_step)
        window, steps, motion = measure_steps(denoiser, meter, window, regular)
        parallax = measure_parallax(keymap, steps, motion, subjects=True)
        parts.append([field[~window.is_carried] for field in (window.times, parallax, *steps)])
    times, parallax, *fields = map(np.concatenate, zip(*parts, strict=True))
    steps = Steps(*fields)
    alignment = replace(alignment, times=torch.from_numpy(times).double())
    if not alignment._has_own_steps and not alignment._optics:
        # Steps that follow from poses stop at the end of each segment, where the shot may go on.
        goes_on = run_starts(alignment.segments.numpy()) & steps.is_continuous
        shots = np.cumsum(run_starts(alignment.shots.numpy()) & ~goes_on) - 1
        measured = scaling.in_input_pixels(steps.homographies)
        own = torch.where(torch.from_numpy(goes_on)[:, None, None], measured, alignment.steps)
        alignment = replace(alignment, shots=torch.from_numpy(shots), steps=own)
    return with_motion_field(alignment, steps, parallax, scaling)
