"""An alignment keeps its lenses beside its plain homographies."""

import io
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.support import alignment_of, turning
from trgmc_gpu import Alignment, Config, TrgmcError
from trgmc_gpu.batch.job import Settings
from trgmc_gpu.geometry import frame_lattice, identities, project
from trgmc_gpu.geometry.camera import PINHOLE
from trgmc_gpu.geometry.lens import Lens
from trgmc_gpu.geometry.optics import Optics
from trgmc_gpu.render.summary import summarise
from trgmc_gpu.trackers.files import gmc_text

SIZE = 160, 120
LENS = replace(Lens.straight(SIZE), k1=-0.15, k2=-0.02)
POINTS = frame_lattice(SIZE, 4)
SHOTS = torch.tensor([0, 0, 0, 1, 1, 1, 1])
YAWS = torch.tensor([0, 3, 5, 0, 4, 9, 11])
PLAIN = alignment_of(turning(YAWS, SIZE, 150), SIZE, segments=SHOTS)
IDEAL = alignment_of(torch.cat([PLAIN.homographies[:3], turning(YAWS[3:], SIZE, 170)]), SIZE, segments=SHOTS)
MIXED = replace(PLAIN, _optics=Optics.of([PINHOLE] * 3 + [LENS] * 4, IDEAL.homographies, IDEAL.steps))


def test_only_map_points_goes_through_the_lens():
    torch.testing.assert_close(MIXED.map_points(POINTS, 4, -1), LENS.transfer(IDEAL.between(4, 6), POINTS))
    torch.testing.assert_close(MIXED.map_points(POINTS, 0, 2), project(PLAIN.between(0, 2), POINTS))
    torch.testing.assert_close(PLAIN.map_points(POINTS, 4, 6), project(PLAIN.between(4, 6), POINTS))
    assert torch.equal(MIXED.to_common(POINTS, 5), PLAIN.to_common(POINTS, 5)) and gmc_text(MIXED) == gmc_text(PLAIN)
    with pytest.raises(TrgmcError, match="different segments"):
        MIXED.map_points(POINTS, 2, 3)


@pytest.mark.parametrize("points", [[3, 4], [[3, 4]], np.float32([[[3, 4]]]), torch.tensor([[3, 4]]), np.zeros((0, 2))])
def test_a_lens_takes_points_in_any_form(points):
    lens, wanted = MIXED.lens(3), torch.as_tensor(points).double()
    torch.testing.assert_close(lens.undistort(points), LENS.undistort(wanted))
    torch.testing.assert_close(lens.distort(lens.undistort(points)), wanted, atol=1e-3, rtol=0)
    assert MIXED.map_points(points, 3, 4).shape == wanted.shape


def test_wrong_points_and_frames_are_named():
    assert MIXED.lens(2) is None and PLAIN.lens(3) is None
    with pytest.raises(TrgmcError, match="expected shape"):
        MIXED.lens(3).distort([1, 2, 3])
    with pytest.raises(TrgmcError, match="no frame 7"):
        MIXED.lens(7)


def test_a_slice_keeps_the_lens_and_composes_its_steps():
    part = MIXED[[1, 6, 4]]
    assert torch.equal(part.map_points(POINTS, 1, 2), MIXED.map_points(POINTS, 6, 4))
    torch.testing.assert_close(part._ideal_steps, torch.stack([identities(), identities(), IDEAL.between(6, 4)]))
    assert MIXED[:3]._optics is None and len(MIXED[[]]) == 0


@pytest.mark.parametrize("name", ["homographies", "segments", "steps", "shots", "times"])
def test_other_motion_drops_the_lens(name):
    assert (replace(MIXED, **{name: getattr(MIXED, name).clone()}).lens(3) is None) == (name != "times")


def test_files_and_pickles_keep_the_lens(tmp_path):
    MIXED.save(tmp_path / "a.npz")
    for again in (Alignment.load(tmp_path / "a.npz"), pickle.loads(pickle.dumps(MIXED))):
        assert again.lens(0) is None and again.lens(3) == MIXED.lens(3)
        assert torch.equal(again.map_points(POINTS, 3, 6), MIXED.map_points(POINTS, 3, 6))
        assert torch.equal(again._ideal_steps, MIXED._ideal_steps)
    PLAIN.save(tmp_path / "a.npz")
    assert "lenses" not in dict(np.load(tmp_path / "a.npz"))


def test_a_lens_needs_no_more_classes_on_the_safe_list():
    def classes(alignment):
        found = set()

        class Watching(pickle.Unpickler):
            def find_class(self, module, name):
                found.add((module, name))
                return super().find_class(module, name)

        Watching(io.BytesIO(pickle.dumps(alignment))).load()
        return found

    assert classes(MIXED) == classes(PLAIN)


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("lenses", lambda array: array * 9, "a lens is impossible"),
        ("lenses", lambda array: array[1:], "have shapes"),
        ("ideal_steps", lambda array: array * 0, "cannot be inverted"),
        ("ideal_homographies", lambda array: array * np.nan, "not finite"),
        ("ideal_steps", None, "ideal_steps"),
    ],
)
def test_a_damaged_lens_is_refused(tmp_path, name, damage, message):
    MIXED.save(tmp_path / "a.npz")
    arrays = dict(np.load(tmp_path / "a.npz"))
    array = arrays.pop(name)
    np.savez(tmp_path / "a.npz", **arrays, **({name: damage(array)} if damage else {}))
    with pytest.raises(TrgmcError, match=f"a.npz: .*{message}"):
        Alignment.load(tmp_path / "a.npz")


def test_only_turning_the_lens_off_aligns_a_folder_again():
    def digest(config):
        return Settings(config, ("csv",)).digest

    paper = Config.load("paper")
    assert digest(Config(lens="none")) != digest(Config())
    assert paper.lens == "none" and digest(paper) == digest(replace(paper, lens="auto"))


def test_the_summary_names_a_lens_only_if_there_is_one():
    assert summarise(MIXED).remarks[-1].endswith("barrel distortion (corners pulled in by 17.0%) in frames 3-6.")
    assert summarise(MIXED[3:]).remarks[-1].endswith("17.0%).")
    assert summarise(PLAIN).remarks == summarise(MIXED).remarks[:-1]
