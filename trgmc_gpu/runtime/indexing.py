"""Index arithmetic that stands in for loops."""

import numpy as np

CHUNK = 512  # frames whose geometry is worked out at once, which bounds memory on a long clip


def chunks(rows: np.ndarray) -> list[np.ndarray]:  # [T]
    return np.split(rows, range(CHUNK, len(rows), CHUNK))


def ranks_within(groups: np.ndarray) -> np.ndarray:  # [N] ascending -> [N]
    """0, 1, 2, ... within each run of equal values."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)


def run_starts(values: np.ndarray) -> np.ndarray:  # [N] -> [N] bool
    """True on the first of each run of equal values."""
    return np.concatenate([[True], values[1:] != values[:-1]])[: len(values)]


def run_ends(values: np.ndarray) -> np.ndarray:  # [N] -> [N] bool
    """True on the last of each run of equal values."""
    return np.concatenate([values[1:] != values[:-1], [True]])


def stretches(flags: np.ndarray) -> np.ndarray:  # [T] bool -> [N, 2] the start and the stop of each true run
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def runs(labels: np.ndarray) -> list[np.ndarray]:  # [T]
    """The indices of each run of equal labels."""
    return np.split(np.arange(len(labels)), np.flatnonzero(run_starts(labels))[1:])
