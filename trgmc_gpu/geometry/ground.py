"""The ground plane: fitting it to landmarks, and mapping between it and the pixels of a segment's frames."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, TrgmcWarning
from . import checked_points, invert, normalise, project_with_jacobian
from .camera import Poses, Size

_TOLERANCE = 0.004  # of the frame's longer side; a click and the alignment together seldom miss by more
_MIN_TOLERANCE = 2.0  # pixels

_MIN_LANDMARKS = 4
_MIN_BREADTH = 0.005  # of the landmarks' spread, across their line; a click's error is then a large part of it
_MIN_RANK = 0.01  # of the largest singular value of their equations; with less, all but one lie on a line
_FIT_ROUNDS = 10  # of reweighting, which turns the algebraic error into pixels
_CLEARLY_WRONG = 3.0  # times by which leaving one out must lower the typical error of the rest
_SUSPECTS = 2  # landmarks that may be left out before the error falls, since two wrong ones hide each other
_STRAY = 20  # times the typical distance from the landmarks' middle; beside one so far off, the rest look like a line
_MAX_TRIED = 24  # of those that fit worst, that are left out in turn


@dataclass(frozen=True, eq=False, repr=False)
class Ground:
    """What `Alignment.ground` gives. A `frame` is one row of the alignment for all points, or one for each.

    Attributes:
        residuals: `(N,)` float64, the pixels between each landmark and where the fit puts it in its frame.
        rejected: The indices of the landmarks that disagree with the rest, and were left out of the fit.
    """

    residuals: Tensor
    rejected: tuple[int, ...]
    _plane: Tensor  # [3, 3] from the ground to the segment's ideal common coordinates, with what is seen in front
    _poses_at: Callable[[Any], Poses]  # of some rows of the segment, flattened
    _tolerance: float  # pixels

    def __repr__(self) -> str:
        return f"Ground({len(self.residuals)} landmarks, rejected={self.rejected})"

    def to_world(self, points: Any, frame: Any) -> Tensor:
        """Pixels `(..., 2)` as float64 places in the landmarks' units. They are NaN above the horizon."""
        points = checked_points(points, 2, np.shape(frame))
        on_ground = self._poses_at(frame).moved(invert(self._plane))
        place, nearness = on_ground.rays(by_frame(points, frame)).mT.split(2, -1)
        return torch.where(nearness > 0, place / nearness, torch.nan).reshape(points.shape)

    def from_world(self, points: Any, frame: Any) -> Tensor:
        """The inverse of `to_world`. What lies behind the camera lands far outside the frame."""
        points = checked_points(points, 2, np.shape(frame))
        return self._poses_at(frame).points(by_frame(points, frame), self._plane).reshape(points.shape)

    def _residuals_text(self) -> str:
        if len(self.residuals) == _MIN_LANDMARKS:
            return "Four landmarks always fit exactly; add two more to have them checked."
        residuals = ", ".join(f"{residual:.1f}" for residual in self.residuals.tolist())
        return f"The landmarks' residuals, in pixels and in the file's order: {residuals}."

    def _doubts(self, names: list[str]) -> list[str]:
        """Sentences on the landmarks that do not fit, which have these `names`."""
        doubts = [
            f"{names[index]} is {self.residuals[index]:.1f} px from where the others put it, and was left out"
            for index in self.rejected
        ]
        worst = int(self.residuals.index_fill(0, torch.tensor(self.rejected, dtype=torch.int64), 0).argmax())
        if self.residuals[worst] > self._tolerance and worst not in self.rejected:
            doubts.append(
                f"the landmarks disagree, most of all {names[worst]}, by {self.residuals[worst]:.1f} px, "
                "but no one of them is clearly wrong; check them, or add more"
            )
        return doubts

    def _warn(self, names: list[str], prefix: str = "") -> None:
        for doubt in self._doubts(names):
            warnings.warn(prefix + doubt, TrgmcWarning, stacklevel=3)


class Patch(NamedTuple):
    """The ground of one segment, and N points of it that were seen."""

    ground: Ground
    covered: np.ndarray  # the rows of the alignment that it holds for
    rows: np.ndarray  # [N] in which each point was seen
    places: np.ndarray  # [N, 2]

    def slopes(self) -> np.ndarray:  # [N, 2, 2] of the ideal pixels by X and Y, at each point
        to_frames = invert(self.ground._poses_at(self.rows).matrices) @ self.ground._plane
        return project_with_jacobian(normalise(to_frames), torch.from_numpy(self.places)[:, None])[1][..., 0].numpy()

    def is_y_up(self) -> bool:
        """Whether Y runs upwards in a view from above that has X to the right."""
        return bool(np.median(np.linalg.det(self.slopes())) < 0)

    def swapped(self) -> "Patch":
        ground = replace(self.ground, _plane=self.ground._plane[:, [1, 0, 2]])
        return self._replace(ground=ground, places=self.places[:, [1, 0]])


class Site(NamedTuple):
    """Where a clip lies in the world."""

    patches: list[Patch]
    metres: np.ndarray = np.ones(2)  # in a unit of X and in one of Y; 1 where lengths stay in the user's own unit
    is_degrees: bool = False  # X is then the longitude
    is_swapped: bool = False  # whether the user gave the latitude first, and gets it back so


def by_frame(points: Tensor, frame: Any) -> Tensor:  # [frames, N, 2]
    return points.reshape(math.prod(np.shape(frame)), math.prod(points.shape[np.ndim(frame) : -1]), 2)


def checked_landmarks(landmarks: Any) -> np.ndarray:  # [N, 5]
    """All that can be told without the alignment."""
    try:
        table = checked_points(landmarks, 5).numpy()
    except (TypeError, ValueError):
        raise InputError("landmarks must be rows of five numbers: frame, x, y, X, Y") from None
    if table.ndim != 2 or not np.isfinite(table).all() or (table[:, 0] % 1).any():
        raise InputError("landmarks must be rows of five finite numbers, frame, x, y, X, Y, with a whole frame number")
    places = table[:, 3:]
    is_stray = _strays(places)
    try:
        check_spread(places[~is_stray] if (~is_stray).sum() > _MIN_LANDMARKS else places, "on the ground")
    except InputError as error:
        if not is_stray.any():
            raise
        x, y = places[is_stray][0]
        raise InputError(f"{error}. Is the one at {x:.12g}, {y:.12g} mistyped? It is far from the rest") from None
    return table


def _strays(places: np.ndarray) -> np.ndarray:  # [N, 2] -> [N] bool
    if len(places) < _MIN_LANDMARKS:
        return np.zeros(len(places), bool)
    distances = np.abs(places - np.median(places, 0)).max(1)
    return distances > _STRAY * np.median(distances)


def calibrate(table: np.ndarray, poses_at: Callable[[Any], Poses], size: Size) -> Ground:
    """`table` is from `checked_landmarks`."""
    rows, (pixels, places) = table[:, 0].astype(np.int64), torch.from_numpy(table[:, 1:]).split(2, 1)
    is_outside = ((pixels < -1) | (pixels > torch.tensor(size, device="cpu") + 1)).any(1)
    if is_outside.sum() > (len(table) > _MIN_LANDMARKS + 1):  # one of six is left out like any other that is wrong
        x, y = pixels[is_outside][0].tolist()
        raise InputError(f"the landmark at ({x:g}, {y:g}) lies outside frames of {size[0]}x{size[1]}; give x, y first")
    poses, tolerance = poses_at(rows), max(_MIN_TOLERANCE, _TOLERANCE * max(size))
    ideal = poses.camera.undistort(pixels[:, None])[:, 0]
    plane, is_used = fit_plane(Landmarks(poses.matrices.numpy(), ideal.numpy(), places.numpy()), tolerance)
    fitted = poses.points(places[:, None], torch.from_numpy(plane))[:, 0]
    rejected = tuple(np.flatnonzero(~is_used).tolist())
    return Ground((fitted - pixels).norm(dim=1), rejected, torch.from_numpy(plane), poses_at, tolerance)


class Landmarks(NamedTuple):
    poses: np.ndarray  # [N, 3, 3] from each one's frame to the common coordinates
    pixels: np.ndarray  # [N, 2] ideal ones
    places: np.ndarray  # [N, 2] on the ground

    def at(self, index: np.ndarray) -> "Landmarks":
        return Landmarks(*(field[index] for field in self))


def check_spread(points: np.ndarray, where: str) -> None:  # [N, 2]
    """A homography needs four points of which no three lie on a line."""
    if (count := len(np.unique(points, axis=0))) < _MIN_LANDMARKS:
        raise InputError(f"there must be at least {_MIN_LANDMARKS} landmarks at different places {where}, not {count}")
    length, breadth = np.linalg.svd(points - points.mean(0), compute_uv=False)
    if breadth > _MIN_BREADTH * length:
        even = _homogeneous(points) @ _whitening(points).T
        values = np.linalg.svd(_equations(np.eye(3), even[:, :2], even), compute_uv=False)
        if values[7] > _MIN_RANK * values[0]:
            return
    raise InputError(f"the landmarks, or all but one of them, lie on a line {where}; add two that are off it")


def fit_plane(landmarks: Landmarks, tolerance: float) -> tuple[np.ndarray, np.ndarray]:  # [3, 3] and [N] bool
    """The plane, and the landmarks that it was fitted to. Some are left out if they miss by over `tolerance` pixels."""
    in_first = np.linalg.inv(landmarks.poses[0]) @ landmarks.poses @ _homogeneous(landmarks.pixels)[..., None]
    if (in_first[:, 2] > 0).all():  # or else they span a wide pan, and only their places can be checked
        check_spread(in_first[:, :2, 0] / in_first[:, 2], "in the picture")
    is_used = trial = np.ones(len(landmarks.places), bool)
    errors = _errors(_fit(landmarks), landmarks)
    suspects = 0
    # With five, any four fit exactly, so nothing tells which is wrong.
    while errors[is_used].max() > tolerance and trial.sum() > _MIN_LANDMARKS + 1 and suspects < _SUSPECTS:
        trial, its_errors = _without_worst(landmarks, trial, errors)
        suspects += 1
        if _CLEARLY_WRONG * _typical(its_errors[trial]) < _typical(errors[is_used]):
            is_used = trial = trial | (its_errors < tolerance)
            errors, suspects = its_errors, 0
    plane = _fit(landmarks.at(is_used))
    if not np.isfinite(_errors(plane, landmarks)[is_used]).all():
        raise InputError("no view of a flat ground puts the landmarks where they are; are two of them swapped?")
    return plane, is_used


def _without_worst(landmarks: Landmarks, is_used: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Less the landmark without which the rest agree best, and every landmark's error then."""
    trials = [(is_used, errors)]
    for index in np.argsort(-np.where(is_used, errors, -1))[: min(_MAX_TRIED, is_used.sum())]:
        rest = is_used & (np.arange(len(is_used)) != index)
        with suppress(InputError):  # the rest may not fix a plane without this one
            check_spread(landmarks.places[rest], "")
            trials.append((rest, _errors(_fit(landmarks.at(rest)), landmarks)))
    return min(trials[1:] or trials, key=lambda trial: _typical(trial[1][trial[0]]))


def _typical(errors: np.ndarray) -> float:
    """For each degree of freedom that the fit leaves."""
    return float(np.sqrt(np.square(errors).sum() / (len(errors) - _MIN_LANDMARKS)))


def _fit(landmarks: Landmarks) -> np.ndarray:  # [3, 3]
    """The direct linear transform in each landmark's own frame, so that a pan may turn past a right angle."""
    from_ground, base = _whitening(landmarks.places), landmarks.poses[len(landmarks.poses) // 2]
    side = max(1.0, np.abs(landmarks.pixels).max())
    to_unit = np.diag([1 / side, 1 / side, 1])
    to_frames = to_unit @ np.linalg.inv(landmarks.poses) @ base @ np.linalg.inv(to_unit)
    places = _homogeneous(landmarks.places) @ from_ground.T
    equations, depths = _equations(to_frames, landmarks.pixels / side, places), np.ones(len(places))
    for _ in range(_FIT_ROUNDS):
        weighted = equations / np.abs(depths).clip(min=1e-3 * np.abs(depths).max()).repeat(2)[:, None]
        plane = np.linalg.eigh(weighted.T @ weighted)[1][:, 0].reshape(3, 3)
        depths = (to_frames @ plane @ places[..., None])[:, 2, 0]
    return base @ np.linalg.inv(to_unit) @ plane @ from_ground * (1 if np.median(depths) > 0 else -1)


def _equations(to_frames: np.ndarray, pixels: np.ndarray, places: np.ndarray) -> np.ndarray:  # -> [2 N, 9]
    """In the plane's entries, for `to_frames` `[N, 3, 3]` or `[3, 3]`, `pixels` `[N, 2]` and `places` `[N, 3]`."""
    rows = to_frames[..., :2, :] - pixels[..., None] * to_frames[..., 2:, :]
    return (rows[..., None] * places[:, None, None]).reshape(-1, 9)


def _errors(plane: np.ndarray, landmarks: Landmarks) -> np.ndarray:  # [N] pixels; infinite behind the camera
    rays = (np.linalg.inv(landmarks.poses) @ plane @ _homogeneous(landmarks.places)[..., None])[..., 0]
    is_ahead = rays[:, 2] > 0
    pixels = rays[:, :2] / np.where(is_ahead, rays[:, 2], 1)[:, None]
    return np.where(is_ahead, np.linalg.norm(pixels - landmarks.pixels, axis=1), np.inf)


def _whitening(points: np.ndarray) -> np.ndarray:  # [N, 2] -> [3, 3]
    """To a mean of 0 and a spread of 1 in every direction, which suits a long road and map coordinates alike."""
    linear = np.linalg.inv(np.linalg.cholesky(np.cov(points.T)))
    return np.block([[linear, -linear @ points.mean(0)[:, None]], [np.zeros((1, 2)), np.ones((1, 1))]])


def _homogeneous(points: np.ndarray) -> np.ndarray:  # [N, 2] -> [N, 3]
    return np.c_[points, np.ones(len(points))]
