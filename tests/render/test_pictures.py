from dataclasses import replace

import numpy as np
import pytest

from tests.support import alignment_of, filmed, other_place
from trgmc_gpu import Alignment, TrgmcError, align, render
from trgmc_gpu.geometry import identities


def test_each_segment_has_its_own_canvas_and_the_video_one_size(device):
    frames = np.concatenate([filmed()[1][:12], other_place(6)])
    alignment = align(frames)
    assert render.background(frames, alignment, device=device, segment=1).canvas.size[0] == pytest.approx(330, abs=2)
    assert len({frame.shape for frame in render.panorama(frames, alignment, device=device)}) == 1
    with pytest.raises(TrgmcError, match="no segment 2"):
        render.background(frames, alignment, segment=2)


def test_pictures_come_from_a_saved_and_sliced_alignment(clip_file, tmp_path):
    align(clip_file).save(tmp_path / "a.npz")
    part = Alignment.load(tmp_path / "a.npz")[4:20:5]
    assert len(list(render.stabilize(clip_file, part))) == 4
    assert render.background(clip_file, part, method="paper").image[3].any()
    with pytest.raises(TrgmcError, match="has no frame 24"):
        list(render.stabilize(clip_file, replace(part, frames=part.frames + 10)))


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (iter([np.zeros((184, 320))]), {}, "more than once"),
        (np.zeros((1, 9, 9)), {}, "do not fit"),
        (np.zeros((1, 184, 320)), {"border": "crob"}, "did you mean 'crop'"),
        (np.zeros((1, 184, 320)), {"crop": 2}, "crop"),
    ],
)
def test_a_wrong_call_fails_at_once(source, options, message):
    with pytest.raises(TrgmcError, match=message):
        render.stabilize(source, alignment_of(identities(1)), **options)
