"""The homography from the ground to a segment's common coordinates, from a few landmarks in any of its frames."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..errors import InputError

_MIN_LANDMARKS = 4
_MIN_BREADTH = 0.005  # of the landmarks' spread, across their line; a click's error is then a large part of it
_MIN_RANK = 0.01  # of the largest singular value of their equations; with less, all but one lie on a line
_ROUNDS = 10  # of reweighting, which turns the algebraic error into pixels
_CLEARLY_WRONG = 3.0  # times by which leaving one out must lower the typical error of the rest
_SUSPECTS = 2  # landmarks that may be left out before the error falls, since two wrong ones hide each other
_MAX_TRIED = 24  # of those that fit worst, that are left out in turn


class Landmarks(NamedTuple):
    poses: np.ndarray  # [N, 3, 3] from each one's frame to the common coordinates
    pixels: np.ndarray  # [N, 2] ideal ones
    places: np.ndarray  # [N, 2] on the ground

    def at(self, index: np.ndarray) -> Landmarks:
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
    for _ in range(_ROUNDS):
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
