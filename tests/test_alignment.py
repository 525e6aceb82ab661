import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.support import filmed
from trgmc_gpu import Alignment, TrgmcError, align
from trgmc_gpu.alignment import PER_FRAME

fuzz = settings(derandomize=True, deadline=None, database=None, max_examples=150)


@pytest.fixture(scope="module")
def alignment():
    return align(filmed()[1])


@pytest.fixture(scope="module")
def saved(alignment, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "alignment.npz"
    alignment.save(path)
    return path


def test_the_file_round_trips_and_plain_numpy_reads_it(alignment, saved):
    loaded = Alignment.load(saved)
    with np.load(saved) as plain:
        for name in PER_FRAME:
            assert_close(getattr(loaded, name), getattr(alignment, name), rtol=0, atol=0)
            assert np.array_equal(plain[name], getattr(alignment, name))
        assert plain["format_version"] == 4 and tuple(plain["size"]) == loaded.size == alignment.size
    for name, value in vars(alignment._evidence).items():
        assert (len(value) or "fixed" in name) and np.array_equal(getattr(loaded._evidence, name), value)
    assert saved.stat().st_size < 1000 * len(alignment)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 5}, "newer"),
        ({"format_version": 0}, "no format version 0"),
        ({"shots": np.zeros(3, int)}, "shots has shape"),
        ({"steps": np.zeros((40, 3, 3))}, "cannot be inverted"),
        ({"steps": np.full((40, 3, 3), np.nan)}, "steps is not finite"),
        ({"segments": np.zeros(3, int)}, "segments has shape"),
        ({"homographies": np.zeros((40, 3, 3))}, "cannot be inverted"),
        ({"motion_field": np.zeros((39, 2, 12, 20), np.float16)}, "motion field has 39 frames"),
        ({"motion_field": np.zeros((40, 2, 1, 20), np.float16)}, "motion_field is float16 of shape"),
        ({"motion_field": np.full((40, 2, 12, 20), 1e9)}, "motion_field is not finite"),
        ({"times": np.array([None] * 40)}, "damaged"),
    ],
)
def test_a_newer_or_damaged_file_is_refused(saved, tmp_path, change, message):
    with np.load(saved) as plain:
        np.savez(tmp_path / "bad.npz", **dict(plain) | change)
    with pytest.raises(TrgmcError, match=f"bad.npz: .*{message}"):
        Alignment.load(tmp_path / "bad.npz")


@fuzz
@given(st.floats(0, 1), st.binary(max_size=6), st.booleans())
def test_any_damage_is_harmless_or_refused(alignment, saved, place, junk, truncate):
    data, path = saved.read_bytes(), saved.with_name("fuzz.npz")
    start = int(place * len(data))
    path.write_bytes(data[:start] + (b"" if truncate else junk + data[start + len(junk) :]))
    try:
        assert torch.equal(Alignment.load(path).homographies, alignment.homographies)
    except TrgmcError as error:
        assert "fuzz.npz" in str(error)


def test_indexing_keeps_the_fields_in_step(alignment):
    for indices in (slice(30, 3, -9), [30, 21, 12], torch.tensor([30, 21, 12]), np.array([-10, 21, 12])):
        part = alignment[indices]
        assert part.frames.tolist() == [30, 21, 12] and torch.equal(part.between(0, 2), alignment.between(30, 12))
    for wrong in (lambda: alignment[[40]], lambda: alignment.between(0, 40)):
        with pytest.raises(TrgmcError, match="40"):
            wrong()


def test_points_and_boxes_map_both_ways(alignment):
    points, frames = torch.tensor([[10.0, 20], [200, 90]]).double(), [5, 30]
    common = alignment.to_common(points, frames)
    x, y, depth = alignment.homographies[30] @ torch.tensor([200.0, 90, 1]).double()
    assert_close(common[1], torch.stack([x, y]) / depth)
    assert_close(alignment.from_common(common, frames), points)
    box = alignment.boxes_to_common([10, 20, 50, 90], 5)
    corners = alignment.to_common([[10, 20], [50, 20], [10, 90], [50, 90]], 5)
    assert_close(box, torch.cat([corners.amin(0), corners.amax(0)]))
    assert (alignment.boxes_from_common(box, 5) - torch.tensor([10, 20, 50, 90])).abs().max() < 2
