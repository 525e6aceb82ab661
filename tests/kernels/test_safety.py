"""No argument leads a compiled kernel out of bounds. CI also runs these under ASan and UBSan, which are the judges."""

import weakref
from contextlib import suppress

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.kernels.support import COMPILED, each_build, poisoned, replaced, run_compiled
from trgmc_gpu.kernels.cases import Cases, leaves

MIN_SIDES = {
    "best_corners": 8,
    "compare_neighbours": 32,
    "edge_products": 10,
    "refine_flow": 10,
    "register_frames": 2,
    "strongest_blobs": 10,
    "texture_match": 2,
}
NEED_A_FRAME = "compare_neighbours", "follow_background", "fit_step", "register_frames"
quick = settings(max_examples=40, derandomize=True, deadline=None, database=None)
seeds, sides = st.integers(0, 2**16), st.sampled_from([1, 2, 3, 7, 8, 9, 10, 11, 17, 40])


@each_build
@pytest.mark.parametrize("name", COMPILED)
@quick
@given(seeds, st.integers(0, 2), st.sampled_from([0, 1, 7, 8, 21]), sides, sides, st.sampled_from([0, 0.05, 0.5, 1]))
def test_any_numbers_in_tiny_frames_and_empty_batches(name, build, seed, count, points, height, width, share):
    arguments = getattr(Cases(seed, count, points, height, width), name)()
    hostile = poisoned(arguments, np.random.default_rng(seed), share)
    is_empty = (name == "dominant_similarities" and not points) or (name in NEED_A_FRAME and not count)
    if min(height, width) < MIN_SIDES.get(name, 1) or is_empty:
        with pytest.raises(ValueError, match="too small|empty"):
            run_compiled(build, name, hostile)
        return
    shapes = [[leaf.shape for leaf in leaves(run_compiled(build, name, each))] for each in (arguments, hostile)]
    assert shapes[0] == shapes[1]


@each_build
@pytest.mark.parametrize("name", COMPILED)
def test_a_wrong_shape_is_refused_or_harmless_and_a_wrong_type_refused(name, build):
    arguments = getattr(Cases(1), name)()
    for leaf in leaves(arguments):
        with pytest.raises((ValueError, TypeError)):
            run_compiled(build, name, replaced(arguments, leaf, leaf.to(torch.int16)))
        for axis in range(leaf.ndim):
            shorter = leaf.narrow(axis, 0, max(0, leaf.shape[axis] - 1)).clone()
            with suppress(ValueError):  # a free side, such as a frame's width, may be any length
                run_compiled(build, name, replaced(arguments, leaf, shorter))


@each_build
@pytest.mark.parametrize(
    "name", ["track", "dominant_similarities", "fill_uncovered", "remap", "edge_products", *NEED_A_FRAME]
)
@pytest.mark.parametrize("index", [-1, 10**6])
def test_indices_out_of_range_are_refused(name, index, build):
    cases = (getattr(Cases(seed), name)() for seed in range(9))
    tables = [(case, leaf) for case in cases for leaf in leaves(case) if leaf.dtype == torch.int64 and leaf.numel()]
    assert tables
    for arguments, indices in tables:
        spoilt = indices.clone()
        spoilt.view(-1)[-1] = index
        with pytest.raises(ValueError, match="out of range"):
            run_compiled(build, name, replaced(arguments, indices, spoilt))


@each_build
def test_any_strides_are_read_and_bad_alignment_is_refused(build):
    images = Cases(0).frames(2)[:, ::2, 1:]
    assert torch.equal(
        *(run_compiled(build, "pyramid", (each, 1))[1].nan_to_num() for each in (images, images.contiguous()))
    )
    with pytest.raises(ValueError, match="not aligned"):
        shifted = torch.frombuffer(bytearray(401), dtype=torch.float32, offset=1)
        run_compiled(build, "template_texture", (shifted.view(1, 10, 10),))


@each_build
def test_a_result_outlives_its_call_and_frees_its_arguments(build):
    images = np.ones((1, 4, 4), np.float32)
    held = weakref.ref(images)
    sums = run_compiled(build, "square_sums", (torch.from_numpy(images),))
    del images
    assert held() is None and sums.tolist() == [[[4, 4], [4, 4]]]
