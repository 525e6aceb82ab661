"""Small clips of a pan over a texture, with things laid on it whose places are known."""

import numpy as np
import torch

from tests.support import alignment_of, blobs
from trgmc_gpu import render
from trgmc_gpu.geometry import translations

SIZE, PAN = (192, 112), 2  # the pan is in pixels a frame


def pan(length, size=SIZE):
    """Frames `[T, H, W, 3]` with nothing on them, and their alignment."""
    wide = blobs(3, size[1], size[0] + PAN * length) // 3 + np.uint8([60, 90, 50])
    frames = np.stack([wide[:, PAN * time : PAN * time + size[0]] for time in range(length)])
    shifts = torch.tensor([[PAN * time, 0.0] for time in range(length)], dtype=torch.float64)
    return frames, alignment_of(translations(shifts), size)


def with_walker(empty, places, top=40, shape=(30, 16)):
    """A red patterned box at these `places` along the scene. It gives the frames and the masks."""
    frames, masks = empty.copy(), np.zeros(empty.shape[:3], bool)
    for time, place in enumerate(places):
        region = time, slice(top, top + shape[0]), slice(place - PAN * time, place - PAN * time + shape[1])
        frames[region], masks[region] = blobs(7, *shape, 3) // 3 + np.uint8([165, 0, 40]), True
    return frames, masks


def masks_of(*clip, **options):
    return torch.cat(list(render.foreground(*clip, **options))).cpu().numpy() > 0


def cleaned(*clip, **options):
    return torch.stack(list(render.clean_plate(*clip, **options))).permute(0, 2, 3, 1).cpu().numpy().astype(int)


def iou(found, true):
    return (found & true).sum() / (found | true).sum()
