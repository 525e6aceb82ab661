"""Filming the stadium with a virtual camera, so that every frame's homography is known exactly."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .stadium import EXTENT, draw_player, draw_stadium, on_plane

FPS = 30
_FIELD_OF_VIEW = 42.0  # degrees across a frame at zoom 1
Pose = tuple[float, float, float, float]  # yaw, pitch and roll in degrees, and zoom


def _wave(time: float, period: float) -> float:
    return math.sin(2 * math.pi * time / period)


# Each camera move as a function of the frame number, and its shake in degrees.
MOVES: dict[str, tuple[Callable[[float], Pose], float]] = {
    "pan": (lambda t: (20 * _wave(t, 180), 2.5 * _wave(t, 110), 0, 1), 0.2),
    "shake": (lambda t: (2 * _wave(t, 200), 0, 2 * _wave(t, 70), 1), 0.8),
    "zoom": (lambda t: (8 * _wave(t, 180), 0, 0, 1 + 0.9 * _wave(t, 360) ** 2), 0.1),
    "roll": (lambda t: (6 * _wave(t, 180), 0, 0.6 * t, 1.25), 0.15),
    "whip": (lambda t: (17 * math.tanh(4 * _wave(t + 20, 120)), 2 * _wave(t, 180), 0, 1), 0.15),
    "still": (lambda t: (0, 0, 0, 1), 0.0),
}


class Figure(NamedTuple):
    across: float  # metres from the camera
    away: float
    stride: float
    lift: float = 0.0  # metres off the ground
    arms: float = 0.0


class Shot(NamedTuple):
    image: np.ndarray  # [H, W, 3] uint8
    empty: np.ndarray  # [H, W, 3] the same without players or noise
    mask: np.ndarray  # [H, W] bool, True on players
    boxes: np.ndarray  # [N, 5] each visible player's number, x1, y1, x2, y2


@dataclass(frozen=True)
class SportsScene:
    """Players running under a moving camera. Subclasses may give their own `truth` or `figures`."""

    move: str = "pan"
    length: int = 180
    size: tuple[int, int] = (640, 360)
    seed: int = 0
    players: int = 14
    noise: float = 1.5
    ground: int = 0  # the seed of the stadium

    @cached_property
    def truth(self) -> Tensor:  # [T, 3, 3] frame pixel to the stadium's plane
        (path, shake), (width, height) = MOVES[self.move], self.size
        tremor = shake * _wobble(np.random.default_rng(self.seed), self.length, 4, 3)
        matrices = []
        for time in range(self.length):
            *angles, zoom = path(time)
            focal = zoom * max(self.size) / 2 / math.tan(math.radians(_FIELD_OF_VIEW / 2))
            lens = np.array([[1, 0, (1 - width) / 2], [0, 1, (1 - height) / 2], [0, 0, focal]])
            matrices.append(_rotation(*np.radians(angles + tremor[time])) @ lens / focal)
        return torch.from_numpy(np.stack(matrices))

    @cached_property
    def _runs(self) -> np.ndarray:  # [T, players, 2] metres
        rng = np.random.default_rng(self.seed + 1)
        homes = np.c_[np.linspace(-15, 15, self.players), rng.uniform(23, 42, self.players)]
        return homes + _wobble(rng, self.length, 50, 2 * self.players).reshape(self.length, -1, 2) * [3.5, 1.5]

    def figures(self, time: int) -> list[Figure]:
        return [
            Figure(x, away, 0.45 * time + number)
            for number, (x, away) in enumerate(self._runs[time] if self.players else ())
        ]

    def shots(self) -> Iterator[Shot]:
        scale = round(1.7 * max(*self.size, 256))
        stadium, rng = draw_stadium(scale, self.ground), np.random.default_rng(self.seed + 2)
        # Pillow counts from a pixel's corner.
        to_stadium = np.array([[scale, 0, -scale * EXTENT[0]], [0, scale, -scale * EXTENT[1]], [0, 0, 1]])
        from_corner = np.array([[1, 0, -0.5], [0, 1, -0.5], [0, 0, 1]])
        for time, pose in enumerate(self.truth.numpy()):
            matrix = to_stadium @ pose @ from_corner
            entries = (matrix / matrix[2, 2]).flatten()[:8].tolist()
            empty = stadium.transform(self.size, Image.Transform.PERSPECTIVE, entries, Image.Resampling.BILINEAR)
            layer, boxes = self._players(time, np.linalg.inv(pose))
            image = np.asarray(Image.composite(layer.convert("RGB"), empty, layer), np.float32)
            image += self.noise * rng.standard_normal((*image.shape[:2], 1), np.float32) + 0.5
            yield Shot(image.clip(0, 255).astype(np.uint8), np.asarray(empty), np.asarray(layer)[..., 3] > 60, boxes)

    def frames(self) -> np.ndarray:  # [T, H, W, 3] uint8
        return np.stack([shot.image for shot in self.shots()])

    def save(self, path: Path, advance: Callable[[int], object] = lambda frames: None) -> None:
        from ..media.conversion import from_rgb
        from ..media.encoding import write_video

        def batches() -> Iterator[Tensor]:
            for shot in self.shots():
                yield torch.from_numpy(shot.image).permute(2, 0, 1)[None]
                advance(1)

        write_video(path, from_rgb(batches(), None), np.arange(self.length) / FPS)

    def saved_in(self, folder: Path) -> Path:
        """Return its file in `folder`, which is drawn only the first time."""
        path = folder / "{}-{}-{}x{}.mp4".format(self.move, self.length, *self.size)
        if not path.exists():
            self.save(path)
        return path

    def _players(self, time: int, to_frame: np.ndarray) -> tuple[Image.Image, np.ndarray]:
        layer, boxes = Image.new("RGBA", self.size), []
        for number, figure in sorted(enumerate(self.figures(time)), key=lambda entry: -entry[1].away):
            ends = to_frame @ np.array([(*on_plane(figure.across, figure.away, figure.lift + h), 1) for h in (0, 2)]).T
            foot, head = (ends[:2] / ends[2]).T
            height, centre = math.dist(foot, head), foot + 0.55 * (head - foot)
            if (centre > -height).all() and (centre < np.add(self.size, height)).all():
                sprite = draw_player(height, number, figure.stride, figure.arms)
                lean = math.degrees(math.atan2(foot[0] - head[0], foot[1] - head[1]))
                sprite = sprite.rotate(lean, Image.Resampling.BILINEAR)
                layer.alpha_composite(
                    sprite, (round(centre[0] - sprite.width / 2), round(centre[1] - sprite.height / 2))
                )
                if (centre > 0).all() and (centre < self.size).all():
                    boxes.append(
                        [number, *(centre - [0.22 * height, 0.52 * height]), *(centre + [0.22 * height, 0.52 * height])]
                    )
        return layer, np.reshape(boxes, (-1, 5))


def _rotation(yaw: float, pitch: float, roll: float) -> np.ndarray:
    matrix = np.eye(3)
    for angle, axes in ((yaw, (2, 0)), (pitch, (1, 2)), (roll, (0, 1))):
        turn = np.eye(3)
        turn[np.ix_(axes, axes)] = [[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]]
        matrix = matrix @ turn
    return matrix


def _wobble(rng: np.random.Generator, length: int, period: float, count: int) -> np.ndarray:  # [length, count]
    """Smooth noise of about unit size that changes direction every `period` frames."""
    rates, phases = rng.uniform(0.3, 1.2, (count, 6)) * math.pi / period, rng.uniform(0, 2 * math.pi, (count, 6))
    return np.sin(np.arange(length)[:, None, None] * rates + phases).sum(-1) / math.sqrt(3)
