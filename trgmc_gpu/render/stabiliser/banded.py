"""Solving the equations of a path, in which each frame is tied only to the two on either side."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def solve_banded(
    diagonal: Tensor,  # [T, D, D]
    to_next: Tensor,  # [T, D, D] the block at (t, t + 1); zero where that is past the end
    to_second_next: Tensor,  # [T, D, D] the block at (t, t + 2)
    right_side: Tensor,  # [T, D]
) -> Tensor:  # [T, D]
    """For a symmetric positive definite system. Taken in pairs, frames are tied only to their neighbours."""
    count, size = right_side.shape
    if count % 2:
        diagonal = _with_identity(diagonal)
        to_next, to_second_next, right_side = map(_with_zero, (to_next, to_second_next, right_side))
    within = to_next[0::2]
    pair_diagonal = _blocks(diagonal[0::2], within, within.mT, diagonal[1::2])
    to_next_pair = _blocks(to_second_next[0::2], torch.zeros_like(within), to_next[1::2], to_second_next[1::2])
    solution = _cyclic_reduction(pair_diagonal, to_next_pair, right_side.reshape(-1, 2 * size, 1))
    return solution.reshape(-1, size)[:count]


def _cyclic_reduction(diagonal: Tensor, upper: Tensor, right_side: Tensor) -> Tensor:  # [n, D, D] twice, [n, D, 1]
    """Eliminate every second unknown at once, so that a block-tridiagonal system takes log2(n) rounds."""
    count, size, _ = diagonal.shape
    if count == 1:
        return torch.linalg.solve_ex(diagonal, right_side).result
    if count % 2:
        diagonal, upper, right_side = _with_identity(diagonal), _with_zero(upper), _with_zero(right_side)
    into_odd, out_of_odd = upper[0::2], upper[1::2]
    solved = torch.linalg.solve_ex(diagonal[1::2], torch.cat([into_odd.mT, out_of_odd, right_side[1::2]], -1)).result
    by_previous, by_next, alone = solved.split([size, size, 1], -1)

    even = _cyclic_reduction(
        diagonal[0::2] - into_odd @ by_previous - _delayed(out_of_odd.mT @ by_next),
        -into_odd @ by_next,
        right_side[0::2] - into_odd @ alone - _delayed(out_of_odd.mT @ alone),
    )
    odd = alone - by_previous @ even - by_next @ _with_zero(even[1:])
    return torch.stack([even, odd], 1).flatten(0, 1)[:count]


def _blocks(top_left: Tensor, top_right: Tensor, bottom_left: Tensor, bottom_right: Tensor) -> Tensor:
    return torch.cat([torch.cat([top_left, top_right], -1), torch.cat([bottom_left, bottom_right], -1)], -2)


def _with_identity(matrices: Tensor) -> Tensor:  # [n, D, D] -> [n + 1, D, D]
    return torch.cat([matrices, torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)[None]])


def _with_zero(values: Tensor) -> Tensor:  # [n, ...] -> [n + 1, ...]
    return torch.cat([values, values.new_zeros(1, *values.shape[1:])])


def _delayed(values: Tensor) -> Tensor:  # [n, D, E]: zero, and then all but the last
    return pad(values, (0, 0, 0, 0, 1, 0))[:-1]
