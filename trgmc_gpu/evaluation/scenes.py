"""A football ground and its players, drawn with Pillow and filmed by a virtual camera, so that every pose is known."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFilter, ImageFont
from torch import Tensor

# The plane is one unit from the camera; x runs right and y down.
EXTENT = (-1.25, -0.62, 1.25, 0.62)
_HORIZON = -0.2
_CAMERA_HEIGHT = 9.0  # metres
_FAR_LINE, _BOARDS = 48.0, 52.0  # metres from the camera
_SLOGANS = ("CONGEAL", "NO DRIFT", "KEYFRAME FC", "PANORAMA", "8 x 8", "STEADY", "HOMOGRAPHY", "LOOP CLOSED", "TRGMC")
_PAINT = ((200, 40, 50), (25, 70, 160), (240, 200, 50), (235, 235, 235), (30, 130, 110), (235, 120, 40), (45, 45, 60))
_SKINS = ((240, 200, 170), (200, 150, 110), (140, 95, 65), (95, 65, 45))
KITS = (((215, 35, 45), (245, 245, 245)), ((250, 215, 50), (25, 50, 140)))  # shirt and shorts

FPS = 30
_FIELD_OF_VIEW = 42.0  # degrees across a frame at zoom 1
Pose = tuple[float, float, float, float]  # yaw, pitch and roll in degrees, and zoom


def on_plane(across: float, away: float, height: float = 0.0) -> tuple[float, float]:
    """Where a point of the ground, in metres from the camera, lies on the plane."""
    return across / away, _HORIZON + (_CAMERA_HEIGHT - height) / away


@lru_cache(maxsize=4)
def draw_stadium(scale: int, seed: int) -> Image.Image:
    """The empty ground, at `scale` pixels per unit of the plane."""
    rng = np.random.default_rng(seed)
    image = Image.fromarray(_grass_and_sky(scale, rng))
    painter = _Painter(image, scale)
    painter.markings()
    painter.stands(rng)
    painter.boards(rng)
    return image.filter(ImageFilter.GaussianBlur(scale / 1500))


def _grass_and_sky(scale: int, rng: np.random.Generator) -> np.ndarray:
    x, y = (np.arange(EXTENT[axis], EXTENT[axis + 2], 1 / scale, dtype=np.float32) for axis in (0, 1))
    y = y[:, None]

    def noise(cell: float, stretch: float = 1.5) -> np.ndarray:
        values = rng.standard_normal((int(len(y) / scale / cell), int(len(x) / scale / cell / stretch)), np.float32)
        return np.asarray(Image.fromarray(values).resize((len(x), len(y)), Image.Resampling.BICUBIC))

    away = _CAMERA_HEIGHT / np.maximum(y - _HORIZON, 0.01)
    stripes = np.tanh(12 * np.sin(x * away * (math.pi / 4)))
    light = 1 + 0.07 * stripes + 0.03 * noise(0.05) + 0.03 * noise(0.012) + 0.045 * noise(0.004)
    grass = light[..., None] * np.array([72, 138, 58], np.float32)
    cloud = np.clip(0.25 + 0.25 * noise(0.07, 3) + 0.1 * noise(0.02, 3), 0, 1)[..., None]
    sky = np.array([110, 165, 230], np.float32) * (1 - cloud) + 245 * cloud
    return np.where((y > on_plane(0, _BOARDS)[1])[..., None], grass, sky).clip(0, 255).astype(np.uint8)


class _Painter:
    def __init__(self, image: Image.Image, scale: int) -> None:
        self._draw, self._scale = ImageDraw.Draw(image), scale

    def _pixels(self, *points: tuple[float, float]) -> list[tuple[float, float]]:
        return [((x - EXTENT[0]) * self._scale, (y - EXTENT[1]) * self._scale) for x, y in points]

    def _line(self, points: list[tuple[float, float]], colour: tuple[int, int, int], width: float) -> None:
        self._draw.line(self._pixels(*points), colour, max(1, round(width * self._scale)), "curve")

    def markings(self) -> None:
        circle = [(6.5 * math.cos(a), 32 + 6.5 * math.sin(a)) for a in np.linspace(0, 2 * math.pi, 90)]
        lines: list[Sequence[tuple[float, float]]] = [
            circle,
            [(0, 16), (0, _FAR_LINE)],
            [(-34, 16), (34, 16), (34, _FAR_LINE), (-34, _FAR_LINE), (-34, 16)],
        ]
        lines += [[(34 * side, 22), (22 * side, 22), (22 * side, 42), (34 * side, 42)] for side in (-1, 1)]
        for line in lines:
            self._line([on_plane(*point) for point in line], (232, 240, 230), 0.0032)

    def stands(self, rng: np.random.Generator) -> None:
        bottom, top, row_height = on_plane(0, _BOARDS, 1.3)[1], -0.3, 0.0125
        self._draw.rectangle(self._pixels((EXTENT[0], top), (EXTENT[2], bottom)), (52, 56, 70))
        for row, y in enumerate(np.arange(top + 0.02, bottom, row_height)):
            self._line(
                [(EXTENT[0], y + 0.006), (EXTENT[2], y + 0.006)],
                (165, 168, 175) if row == 8 else (80, 84, 98),
                0.012 if row == 8 else 0.003,
            )
            seats = np.arange(EXTENT[0], EXTENT[2], 0.0095)
            taken = (rng.random(len(seats)) < 0.8) & (seats % 0.31 > 0.025) & (row != 8)
            for x, shirt, skin, sway in zip(seats[taken], *rng.random((3, taken.sum())), strict=True):
                x += 0.003 * sway
                shade = 0.55 + 0.4 * (y - top) / (bottom - top)
                colours = (_PAINT[int(shirt**1.5 * 7)], _SKINS[int(skin * 4)])
                body, head = (tuple(int(shade * v) for v in c) for c in colours)
                self._draw.ellipse(self._pixels((x - 0.004, y - 0.004), (x + 0.004, y + 0.007)), body)
                self._draw.ellipse(self._pixels((x - 0.002, y - 0.008), (x + 0.002, y - 0.003)), head)
        self._draw.rectangle(self._pixels((EXTENT[0], top - 0.022), (EXTENT[2], top + 0.004)), (205, 210, 218))
        for x in np.arange(EXTENT[0], EXTENT[2], 0.31) + 0.02:
            self._line([(x - 0.1, top - 0.02), (x, top - 0.08), (x + 0.1, top - 0.02)], (225, 228, 235), 0.002)
            self._line([(x, top - 0.09), (x, top)], (120, 126, 138), 0.005)

    def boards(self, rng: np.random.Generator) -> None:
        top, bottom, x = on_plane(0, _BOARDS, 1.7)[1], on_plane(0, _BOARDS)[1], EXTENT[0]
        font = ImageFont.load_default(0.024 * self._scale)
        while x < EXTENT[2]:
            text, paint = _SLOGANS[rng.integers(len(_SLOGANS))], _PAINT[rng.integers(len(_PAINT))]
            width = font.getlength(text) / self._scale + rng.uniform(0.03, 0.08)
            self._draw.rectangle(self._pixels((x, top), (x + width - 0.003, bottom)), paint)
            ink = (25, 25, 35) if sum(paint) > 450 else (250, 250, 250)
            self._draw.text(self._pixels((x + width / 2, (top + bottom) / 2))[0], text, ink, font, "mm")
            x += width


def draw_player(height: float, number: int, stride: float, arms: float = 0.0) -> Image.Image:
    """A square RGBA sprite with its feet at the bottom centre. `stride` is a phase; `arms` raises them, 0 to 1."""
    side = max(4, round(1.2 * height))
    sprite, unit = Image.new("RGBA", (3 * side, 3 * side)), 3 * height
    draw, (shirt, shorts), skin = ImageDraw.Draw(sprite), KITS[number % 2], _SKINS[number % 4]

    def at(x: float, y: float) -> tuple[float, float]:
        return 1.5 * side + x * unit, 3 * side - (y + 0.05) * unit

    def limb(
        start: tuple[float, float], angle: float, bend: float, length: float, colours: tuple, width: float
    ) -> None:
        for turn, colour in zip((angle, angle + bend), colours, strict=True):
            end = start[0] + length * math.sin(turn), start[1] - length * math.cos(turn)
            draw.line([at(*start), at(*end)], colour, max(1, round(width * unit)))
            draw.circle(at(*end), width * unit / 2, colour)
            start, width = end, 0.8 * width

    draw.ellipse([at(-0.26, 0.04), at(0.3, -0.04)], (10, 30, 10, 90))
    for swing in (math.sin(stride), -math.sin(stride)):
        limb((0, 0.48), 0.6 * swing + 0.15, -0.55 + 0.35 * swing, 0.245, (shorts, shirt), 0.11)
        limb(
            (0.02, 0.78),
            -0.8 * swing * (1 - arms) + math.copysign(2.6 * arms, swing),
            1 - arms,
            0.16,
            (shirt, skin),
            0.07,
        )
    draw.rounded_rectangle([at(-0.09, 0.83), at(0.11, 0.47)], 0.05 * unit, shirt)
    draw.circle(at(0.02, 0.92), 0.075 * unit, (45, 32, 25))
    draw.circle(at(0.03, 0.9), 0.062 * unit, skin)
    return sprite.reduce(3)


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


class DrawnFrame(NamedTuple):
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

    def shots(self) -> Iterator[DrawnFrame]:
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
            mask = np.asarray(layer)[..., 3] > 60
            yield DrawnFrame(image.clip(0, 255).astype(np.uint8), np.asarray(empty), mask, boxes)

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
                corner = (round(centre[0] - sprite.width / 2), round(centre[1] - sprite.height / 2))
                layer.alpha_composite(sprite, corner)
                if (centre > 0).all() and (centre < self.size).all():
                    reach = [0.22 * height, 0.52 * height]
                    boxes.append([number, *(centre - reach), *(centre + reach)])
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
