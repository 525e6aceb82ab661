"""Users pickle these objects with their checkpoints.

Release 0.1.0 wrote the file from `drawn_clip`, under NumPy 1, which cannot read the pickles of NumPy 2.
"""

import gzip
import pickle
from pathlib import Path

import pytest
import torch

from tests.support import other_place
from trgmc_gpu import Compensate, Config, render
from trgmc_gpu.transform import Details


def drawn_clip():
    return torch.from_numpy(other_place(3)[:, :64, :96].copy()).permute(0, 3, 1, 2)


@pytest.fixture(scope="module")
def stored():
    return pickle.loads(gzip.decompress((Path(__file__).parent / "data" / "release_0.1.0.pickle.gz").read_bytes()))


def test_a_picture_and_its_canvas(stored):
    picture = stored["picture"]
    assert isinstance(picture, render.Picture) and isinstance(picture.canvas, render.Canvas)
    assert picture.image.shape == (4, *picture.canvas.size[::-1]) and picture.canvas.projection == "flat"
    torch.testing.assert_close(picture.canvas.to_canvas([[5, 7], [90, 60]], 2), stored["placed"])


def test_an_alignment_still_draws(stored):
    with pytest.warns(match="scaled down"):
        image = render.background(drawn_clip(), stored["alignment"], device="cpu", max_size=16).image
    differences = (image.float() - stored["picture"].image).abs()
    assert differences[:3].mean() < 2 and not differences[3].any()  # views are blended otherwise at the edges


def test_an_alignment_gains_shots_and_steps(stored):
    alignment = stored["alignment"]
    assert alignment.shots.tolist() == [0, 0, 0] and torch.equal(alignment.steps[0], torch.eye(3).double())
    torch.testing.assert_close(alignment.steps[2], alignment.between(1, 2))
    torch.testing.assert_close(alignment[::2].steps[1], alignment.between(0, 2))


def test_a_transform_with_its_config_and_details(stored):
    transform, details = stored["compensate"], stored["details"]
    assert isinstance(transform, Compensate) and isinstance(details, Details)
    assert stored["config"] == transform.config == Config(points=64) and stored["config"].lens == "auto"
    again = transform.details(drawn_clip()[..., ::8, ::8], stored["alignment"])
    torch.testing.assert_close(again.warps, details.warps)
    assert (again.clip.int() - details.clip).abs().max() <= 1
    assert transform.details(drawn_clip()).aligned.all()
