import numpy as np
import torch

from tests.support import alignment_of
from trgmc_gpu.evaluation.scenes import _rotation


def turning(yaws, pitches):
    lens = np.array([[1, 0, -159.5], [0, 1, -91.5], [0, 0, 300]])
    return alignment_of(
        torch.tensor(np.stack([_rotation(*np.radians([y, p, 0])) @ lens for y, p in zip(yaws, pitches, strict=True)]))
    )
