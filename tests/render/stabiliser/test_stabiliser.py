import numpy as np
import pytest
import torch

from tests.render.support import turning
from tests.support import SIZE, alignment_of, filmed, gap
from trgmc_gpu import render
from trgmc_gpu.camera import PINHOLE
from trgmc_gpu.geometry import frame_lattice, identities, invert, project
from trgmc_gpu.render.stabiliser.steady_path import steady_views


def test_smoothing_keeps_a_steady_pan_and_removes_shake():
    rows = np.arange(90)
    steady = turning(2.0 * rows, 0 * rows).homographies
    options = {"crop": None, "hide_borders": True, "locked": False, "camera": PINHOLE}
    assert gap(steady_views(steady, SIZE, 15, **options), identities()) < 3
    shaky = turning(0.5 * rows + np.sin(2 * rows), np.cos(3 * rows)).homographies
    views = steady_views(shaky, SIZE, 15, **options)
    path = shaky @ views
    moves = project(invert(path[1:]) @ path[:-1], frame_lattice(SIZE))
    assert moves.diff(dim=0).abs().max() < 0.5
    corners = project(views, frame_lattice(SIZE))
    assert corners.min() > -0.01 and (corners < torch.tensor(SIZE) - 0.99).all()


@pytest.mark.parametrize("border", ["crop", "fill"])
def test_a_locked_shot_stands_still_with_no_empty_border(device, border):
    scene, frames = filmed("shake", 40, players=0)
    video = torch.stack(
        list(render.stabilize(frames, alignment_of(scene.truth), device=device, locked=True, border=border))
    )
    assert video.shape == (40, 3, *SIZE[::-1]) and video.float().std(0).mean() < 4 and video.amax(1).min() > 0
