"""Random arguments for each kernel, and how far two of its forms disagree on them.

The tests, the check of a device and the first use of a card share them. They aim at borders and at what is unknown.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate
from torch.utils._pytree import tree_leaves, tree_map_only

from ..geometry.camera import PINHOLE, Camera
from ..geometry.lens import Lens
from . import following, stages, types
from .links import Links
from .reference import fitting, images, tracking

FIRST_USE_SEEDS = 5, 6  # floats and bytes, large and small: they reach every binary, as a test checks
_EXACT = "grey", "pyramid", "best_corners", "crop_templates", "mutual_nearest"
_ROUNDING = 1e-3  # of a value, or of the typical one
_MAX_TIPPED = 0.01  # of the values; rounding may tip a rare threshold, and a fault changes far more
# Settings much like the aligner's:
_TRACKING = types.Tracking(1, 1.5, 0.01, 1.0, 0.05, 1.0, 1.5, 0.7, 4.0, 0.1, 0.15)
_FREEZING = types.Freezing(1.2, 5.0, 0.05)
_JUDGING = types.Judging(3.0, 10.0, 1.5, 0.25, 4.0, 0.9, 1.3)


def disagreement(
    name: str, form: Callable[..., Any], twin: Callable[..., Any], device: torch.device, seeds: Iterable[int]
) -> float:
    """Return the share of values that differ, in the worst of the kernel's results."""
    counts = differences(name, form, twin, device, seeds)
    results = (np.sum([case[n] for case in counts if n < len(case)], 0) for n in range(max(map(len, counts))))
    return max(float(wrong / total) for wrong, total in results)


def differences(
    name: str, form: Callable[..., Any], twin: Callable[..., Any], device: torch.device, seeds: Iterable[int]
) -> list[list[tuple[int, int]]]:
    """Run `form` on the device and `twin` on the CPU. For each seed and result, count the differing values and all."""
    counts = []
    for seed in seeds:
        expected = leaves(twin(*getattr(Cases.of(seed), name)()))
        arguments = tree_map_only(Tensor, lambda tensor: tensor.to(device), getattr(Cases.of(seed), name)())
        pairs = zip(leaves(form(*arguments)), expected, strict=True)
        counts.append([(_differing(own.cpu(), wanted, name in _EXACT), wanted.numel()) for own, wanted in pairs])
    return counts


def tolerated_disagreement(name: str) -> float:
    return 0.0 if name in _EXACT else _MAX_TIPPED


def leaves(value: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(value) if isinstance(leaf, Tensor)]


def _differing(found: Tensor, expected: Tensor, is_exact: bool) -> int:
    if (found.shape, found.dtype) != (expected.shape, expected.dtype):
        return expected.numel()
    relative = absolute = 0.0
    if not is_exact and found.is_floating_point():
        relative, absolute = _ROUNDING, _ROUNDING * float(expected[expected.isfinite()].abs().mean().nan_to_num(0.0))
    elif not is_exact and found.dtype == torch.uint8:
        absolute = 1.0
    return int((~torch.isclose(found.double(), expected.double(), relative, absolute, equal_nan=True)).sum())


class Cases:
    """Each method that is named after a kernel gives its arguments, for `count` frames and `points` points."""

    def __init__(self, seed: int, count: int = 3, points: int = 45, height: int = 37, width: int = 53) -> None:
        self.rng, self.has_floats = np.random.default_rng(seed), seed % 2 == 1
        self.count, self.points, self.height, self.width = count, points, height, width

    @classmethod
    def of(cls, seed: int) -> "Cases":
        """Every sixth case is large enough that a kernel's inner loops go round more than once."""
        return cls(seed, 2, 600, 141, 150) if seed % 6 == 5 else cls(seed)

    def uniform(self, *shape: int, low: float = -1.0, high: float = 1.0) -> Tensor:
        return torch.from_numpy(self.rng.uniform(low, high, shape)).float()

    def integers(self, stop: int, *shape: int) -> Tensor:
        return torch.from_numpy(self.rng.integers(0, stop, shape))

    def pick(self, *options: Any) -> Any:
        return options[self.rng.integers(len(options))]

    def frames(self, count: int, floats: bool | None = None) -> Tensor:
        """Views of one smooth scene, each a pixel further on, with a hole."""
        width = self.width + count
        coarse = self.uniform(1, 1, self.height // 4 + 1, width // 4 + 1)
        scene = interpolate(coarse, (self.height, width), mode="bicubic")
        views = scene[0, 0].unfold(1, self.width, 1)[:, :count].transpose(0, 1)
        pixels = (128 + 70 * views + 2 * self.uniform(*views.shape)).clamp(1, 255).byte().contiguous()
        pixels[:, 20:23, 30:34] = 0
        floats = self.has_floats if floats is None else floats
        return torch.where(pixels == 0, torch.nan, pixels.float()) if floats else pixels

    def colours(self, count: int, channels: int, dtype: torch.dtype) -> Tensor:
        """In any order of the axes."""
        shape = np.array([count, channels, self.height, self.width])
        order = self.pick([0, 1, 2, 3], [0, 2, 3, 1], [2, 3, 1, 0])
        return self.integers(256, *shape[order]).to(dtype).permute(*np.argsort(order).tolist())

    def places(self, *shape: int) -> Tensor:
        """In pixels from the centre; some lie outside."""
        return self.uniform(*shape, 2) * torch.tensor([self.width, self.height]) * 0.55

    def near_identity(self, *shape: int, shift: float = 0.5) -> Tensor:
        return torch.eye(3) + self.uniform(*shape, 3, 3) * torch.tensor([[0.01, 0.01, shift]] * 2 + [[1e-4, 1e-4, 0]])

    def links(self, references: int) -> Links:
        shape = self.count, references, self.points
        source, is_outlier = self.uniform(*shape, 2), self.uniform(*shape, 1) > 0.6
        target = source + 0.002 * self.uniform(*shape, 2) + 0.03 * is_outlier
        mask = self.uniform(*shape) > -0.8
        weight = self.uniform(*shape, low=-0.2).clamp(min=0) * mask
        target = torch.where(mask[..., None], target, torch.nan)
        return Links(source, target, 600 * self.uniform(*shape, 4), weight, mask)

    def camera(self, radius: float = 1.4) -> Camera:
        return self.pick(PINHOLE, Lens(-0.1, 0.01, (0.01, 0.02), (radius, 1.1 * radius)))

    def fitting(self, damping: float = 1e4) -> types.Fitting:
        is_free = self.pick([True] * 8, [True] * 6 + [False] * 2, [False, False, True] * 2 + [False] * 2)
        return types.Fitting((12, 6, 3), damping * torch.eye(8), torch.tensor(is_free))

    def sampling(self, count: int, tolerance: float) -> types.Sampling:
        order, draws = torch.from_numpy(self.rng.permutation(count)), self.uniform(2, 30, low=0, high=0.99)
        return types.Sampling(order, draws, 2, tolerance, self.pick(1.0, 3.0))

    def grey(self) -> tuple:
        frames = self.colours(self.count, self.pick(1, 3, 3), torch.uint8)
        return frames, (19595, 38470, 7471), min(self.pick(1, 2, 3, 6), self.height, self.width)

    def pyramid(self) -> tuple:
        return self.frames(self.count, floats=False), self.pick(0, 1, 3)

    def sample(self) -> tuple:
        frames, places = self.frames(self.count), self.places(self.pick(1, self.count), self.points)
        return frames, places / 4, self.near_identity(self.count, 2), 0.25

    def even_contrast(self) -> tuple:
        return self.frames(self.count), self.pick(2.0, 30.0)

    def best_corners(self) -> tuple:
        return self.frames(self.count, floats=True), self.pick(2, 5), 0.01

    def crop_templates(self) -> tuple:
        return self.frames(self.count), self.places(self.count, self.points) / 2, 0.5

    def template_texture(self) -> tuple:
        return (tracking.crop_templates(*self.crop_templates()),)

    def strongest_blobs(self) -> tuple:
        places = (6 * self.uniform(count, 2) for count in (9, 9, 20))
        return self.frames(self.count, floats=True), self.pick(4, 11), *places

    def mutual_nearest(self) -> tuple:
        return (self.uniform(self.count, self.height, self.width),)

    def track(self) -> tuple:
        images, points = self.frames(self.count), self.places(self.count, 2, self.points).round()
        table = tracking.crop_templates(images, points.flatten(1, 2), 1.0).flatten(0, 1)
        settings = _TRACKING._replace(iterations=self.pick(1, 3), min_known=self.pick(0.6, 1.0))
        rows = torch.arange(len(table)).view(points.shape[:3])
        return images, table, rows, points, self.near_identity(self.count, 2), 1.0, settings

    def follow_blocks(self) -> tuple:
        images = (self.frames(self.count + 1, floats=True) - 128) / 128
        contrast = types.Contrast(images, self.uniform(self.count + 1, low=2, high=9))
        centres = self.uniform(self.points, 2) * (torch.tensor([self.width, self.height]) / 2 - 6)
        contrast.images[1:, :12] = contrast.images[1:, :12].flip(2)  # what these rows showed is gone
        settings = _TRACKING._replace(iterations=3, min_known=0.6, pixel_noise=0.02)
        shifts = self.uniform(self.count, self.points, 2)
        return contrast, centres, shifts, 1.0, settings, _FREEZING

    def dominant_similarities(self) -> tuple:
        source, target, _, weight, _ = (field[:, 0] for field in self.links(1))
        return source, target, weight, self.sampling(self.points, 0.01)

    def fit(self) -> tuple:
        return self.links(2), self.near_identity(self.count, 2, shift=0.003), self.fitting(), self.camera()

    def assess(self) -> tuple:
        arguments = self.fit()
        solution = fitting.fit(*arguments)
        solution.homographies[:1, 1, 0, 0] = -1  # a mirror
        prior = self.uniform(self.count, 2, self.points, low=0)
        return arguments[0], prior, solution, self.integers(2, self.points), (0.003, 0.006), torch.eye(8), _JUDGING

    def pair_rows(self) -> tuple:
        return self.links(1), self.near_identity(self.count, 1, shift=0.003), self.camera(), self.camera()

    def pair_products(self) -> tuple:
        rows = self.uniform(self.count, self.pick(9, 11), 2, self.points)
        return rows, 5 * rows[:, 0], self.uniform(self.count, self.points, low=0), 3.0

    def cell_sums(self) -> tuple:
        return self.links(2), self.near_identity(self.count, 2, shift=0.003), self.camera(), 4, 0.9, 0.6, 8.0

    def compare_neighbours(self) -> tuple:
        top, pitch = 1 + (self.height > 100), 2 / self.width
        height, width = (max(1, (side >> top) - 2 * types.CONTRAST_RIM) for side in (self.height, self.width))
        settings = _TRACKING._replace(iterations=2, min_known=0.6, pixel_noise=0.02)

        def blocks(level: int, count: int) -> stages.BlockGrid:
            centres = self.uniform(count, 2) * (torch.tensor([self.width, self.height]) / 2 - (9 << level)) * pitch
            return stages.BlockGrid(level, pitch * 2**level, 4.0, 1.5, centres, self.integers(15, count), settings)

        preference = self.uniform(height + self.pick(0, 11), width + -width % 16, low=0.9)
        windows = self.uniform(3, (height + 1) // 2).clamp(min=0), self.uniform(5, (width + 1) // 2).clamp(min=0)
        search = types.Search(
            preference, 0.05 * self.uniform(7, 7), 0.05 * self.uniform(5, 5), *windows, pitch * 2**top
        )
        grid = types.Grid(0.7 * self.uniform(50, 2), self.uniform(24, 2, low=0), pitch * top, -0.9, -0.8, 0.3, 5, 6)
        motions = self.sampling(24, 0.2 * pitch), self.fitting(), grid, _JUDGING, types.Layering(6, 1, 1, 8, 0.05, 4)
        grids = blocks(top - 1, 15), blocks(top, 9), blocks(0, self.points)
        return self.frames(self.count + 1, floats=False), stages.Comparing._make(
            [*grids, search, pitch / 64, _FREEZING, *motions]
        )

    def follow_background(self) -> tuple:
        steps, cells = 9 * self.count, self.width
        marks = (
            self.uniform(steps, 2, self.points) > 0.5,
            self.uniform(1, 1, 3, cells) + self.uniform(steps, 2, 3, cells) > 0,
        )
        layers = types.Layers(self.uniform(steps, 2, low=0, high=12), self.uniform(steps, 2, low=0) ** 9, *marks)
        ended = self.uniform(4, 6, cells, low=0).round(), self.uniform(4, 3, high=0), self.integers(3, 4)
        trail = following.Trail(*ended, self.uniform(4) > 0, self.uniform(4, self.points, low=0))
        settings = following.Following(3, 0.1, 8, 20, 0.25, 2.0, 0.4, 0.9, 4, 4)
        return layers, self.integers(4, steps + 1).sort().values, trail, settings

    def fit_step(self) -> tuple:
        groups = (self.points // 3, 0.003), (self.points - self.points // 3, 0.006)
        plan = stages.Stepping(self.integers(7, self.points), self.fitting(), groups, torch.eye(8), _JUDGING)
        motions = self.near_identity(self.count, 2, shift=0.003), self.integers(2, self.count)
        return self.links(1), *motions, self.uniform(self.count, 7, low=0), plan

    def register_frames(self) -> tuple:
        frames, pitch = self.frames(3, floats=False), 2 / self.width
        points = 2 * (self.places(3, self.points) / 2).round()
        levels = images.pyramid(frames, 1)
        templates = torch.stack([tracking.crop_templates(levels[n], points, 2**n) for n in range(2)], 1)
        table = stages.Patches(points * pitch, templates, *self.uniform(2, 3, self.points, low=0))
        fitted, preference = self.fitting(1e5), stages.Preference(1.5, 4, 0.9, 0.6)
        coarse = stages.Round(1, 2 * pitch, self.points // 3, _TRACKING, fitted, self.pick(True, False))
        rounds = coarse, stages.Round(0, pitch, self.points // 2, _TRACKING, fitted, True)
        guesses = self.integers(3, self.count, 2), self.near_identity(self.count, 2, shift=0.3 * pitch)
        plan = stages.Registering(rounds, preference, torch.eye(8), _JUDGING)
        return frames, self.integers(3, self.count), table, *guesses, self.camera(), plan

    def fit_parallax(self) -> tuple:
        rows = max(side for side in range(1, int(self.points**0.5) + 2) if self.points % side == 0)
        columns, (m, n) = self.points // rows, self.pick((3, 4), (9, 17))
        shapes = (rows, m), (columns, n), (3, m, rows), (3, n, columns)
        weights = (self.uniform(*shape).clamp(min=0) / shape[-1] for shape in shapes)
        homographies = self.near_identity(self.count, 1, shift=0.01)
        return self.links(1), homographies, types.MeshWeights(*weights), types.Smoothing(0.01, 0.001, 3.0, 0.01)

    def warp(self) -> tuple:
        frames = self.colours(self.count, self.pick(1, 2, 3, 3), self.pick(torch.uint8, torch.uint8, torch.float32))
        rows, columns = self.pick((2, 2), (5, 9), (60, 3))
        x, y = torch.meshgrid(torch.linspace(-1.1, 1.1, columns), torch.linspace(-1.1, 1.1, rows), indexing="xy")
        rays = torch.stack([x, y, torch.ones_like(x)]) + 0.1 * self.uniform(self.count, 3, rows, columns)
        rays[:1] = torch.stack([x * (1 - 1 / self.width) + 0.01, y, torch.full_like(x, 1.1)])  # at the scale of 1
        return frames, rays, self.pick((self.width, self.height), (16, 5)), self.pick(types.Fade(), types.Fade(0, 4))

    def fill_uncovered(self) -> tuple:
        frames = self.colours(self.count * 5, 3, self.pick(torch.uint8, torch.float32))
        coverage = (400 * self.uniform(self.count, 5, self.height, self.width) + 200).clamp(0, 255).byte()
        coverage[..., :5, :] = 255
        picks = torch.tensor(self.pick([], [0, 2, 3, 4]), dtype=torch.int64)
        patches = self.uniform(self.pick(0, self.count), 4, self.height, self.width).abs()
        patches[:, :3] *= 255
        return frames, coverage, picks, self.uniform(self.count, len(picks)) > -0.5, patches

    def warp_over(self) -> tuple:
        frames, rays, _, fade = self.warp()
        clear = self.integers(256, self.pick(0, 1), self.height, self.width).byte()
        gains = self.uniform(*frames.shape[:2], low=0.5, high=2)
        piled, pictures = self.pick((False, None), (True, None), (True, 1))
        return frames.byte(), rays, fade, gains, clear, frames[:pictures].flip(2).byte(), piled

    def remap(self) -> tuple:
        images = self.colours(max(1, self.count), self.pick(1, 3), self.pick(torch.uint8, torch.float32))
        x, y = 1.1 * self.uniform(2, self.count, 2, self.points)
        x[:, 0], y[:, 0] = torch.arange(self.points) * 2 / self.width - 0.99, 0.3  # a run of neighbours
        return images, x, y, *self.pick([], [self.integers(len(images), self.count)])

    def window(self) -> tuple:
        statistic = self.pick(*list(types.Statistic)[not self.has_floats :])
        return self.frames(self.count)[:, None].nan_to_num(), self.pick(1, 2, 5), statistic

    def square_sums(self) -> tuple:
        return self.frames(self.count, floats=True), self.pick(1.0, 0.25)

    def known_means(self) -> tuple:
        return (self.frames(self.count, floats=True).flatten(1),)

    def run_sums(self) -> tuple:
        return self.integers(101, 3 * self.count, self.points).float(), self.uniform(3 * self.count, self.points) > 0.5

    def stretch(self) -> tuple:
        shape = self.pick((1, 1), (9, 20), (2 * self.height, 3 * self.width))
        return self.colours(self.count, 2, torch.float32), shape, self.pick(True, False)

    def agreement(self) -> tuple:
        rows, columns = self.height // 8 + 1, self.width // 2 + 1
        views = 120 + 9 * self.uniform(self.count, 5, 3, 2 * rows, 2 * columns)
        return views, self.uniform(self.count, 5, rows, columns).clamp(min=0), 3.0, 0.01

    def within_edges(self) -> tuple:
        return (
            self.uniform(self.count, self.height, self.width),
            self.colours(self.count, 3, torch.float32),
            (1, 8),
            90.0,
        )

    def edge_products(self) -> tuple:
        return self.frames(3 * self.count, floats=True).unflatten(0, (3, self.count)), self.integers(3, 4, 2), 4.0

    def refine_flow(self) -> tuple:
        images = self.frames(self.count + 1, floats=True)
        _, centres, _, _, settings, _ = self.follow_blocks()
        return images[:-1], images[1:], centres, self.uniform(self.count, 2, self.points) / self.width, settings, 0.7

    def mix_planes(self) -> tuple:
        planes, step = self.colours(self.count, 3, torch.uint8), self.pick(1, 2)
        return planes[:, 0], planes[:, 1:, ::step, ::step], self.uniform(self.count, 2, 4) * torch.tensor([1, 1, 1, 99])

    def texture_match(self) -> tuple:
        return *(self.colours(self.count, 3, torch.float32) for _ in range(2)), (0.3, 0.6, 0.1), 4.0
