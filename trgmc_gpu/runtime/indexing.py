"""Index arithmetic that stands in for loops."""

from __future__ import annotations

import numpy as np


def ranks_within(groups: np.ndarray) -> np.ndarray:  # [N] ascending -> [N]
    """0, 1, 2, ... within each run of equal values."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)


def run_starts(values: np.ndarray) -> np.ndarray:  # [N] -> [N] bool
    """True on the first of each run of equal values."""
    return np.r_[True, np.diff(values) != 0]


def run_ends(values: np.ndarray) -> np.ndarray:  # [N] -> [N] bool
    """True on the last of each run of equal values."""
    return np.r_[np.diff(values) != 0, True]


def stretches(flags: np.ndarray) -> np.ndarray:  # [T] bool -> [N, 2] the start and the stop of each true run
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
