"""No argument leads a compiled kernel out of bounds. CI also runs these under ASan and UBSan, which are the judges."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.kernels.support import NAMES, each_build, poisoned, replaced, run_compiled
from trgmc_gpu.kernels.cases import Cases, leaves

MIN_SIDES = {
    "even_contrast": 7,
    "best_corners": 8,
    "follow_blocks": 10,
    "refine_flow": 10,
    "edge_products": 2,
    "texture_match": 2,
}
quick = settings(max_examples=40, derandomize=True, deadline=None, database=None)
seeds, sides = st.integers(0, 2**16), st.sampled_from([1, 2, 3, 7, 8, 9, 10, 11, 17, 40])


@each_build
@pytest.mark.parametrize("name", NAMES)
@quick
@given(seeds, st.integers(0, 2), st.sampled_from([0, 1, 7, 8, 21]), sides, sides, st.sampled_from([0, 0.05, 0.5, 1]))
def test_any_numbers_in_tiny_frames_and_empty_batches(name, build, seed, count, points, height, width, share):
    arguments = getattr(Cases(seed, count, points, height, width), name)()
    hostile = poisoned(arguments, np.random.default_rng(seed), share)
    if min(height, width) < MIN_SIDES.get(name, 1) or (name == "dominant_similarities" and not points):
        with pytest.raises(ValueError, match="too small|empty"):
            run_compiled(build, name, hostile)
        return
    shapes = [[leaf.shape for leaf in leaves(run_compiled(build, name, each))] for each in (arguments, hostile)]
    assert shapes[0] == shapes[1]


@each_build
@pytest.mark.parametrize("name", NAMES)
def test_a_wrong_shape_is_refused_or_harmless_and_a_wrong_type_refused(name, build):
    arguments = getattr(Cases(1), name)()
    for leaf in leaves(arguments):
        with pytest.raises((ValueError, TypeError)):
            run_compiled(build, name, replaced(arguments, leaf, leaf.to(torch.int16)))
        for axis in range(leaf.ndim):
            shorter = leaf.narrow(axis, 0, max(0, leaf.shape[axis] - 1)).clone()
            try:  # a free side, such as a frame's width, may be any length
                run_compiled(build, name, replaced(arguments, leaf, shorter))
            except ValueError as error:
                assert str(error).split()[0].isidentifier()  # it names the argument


@each_build
@pytest.mark.parametrize("name", ["best_points", "track", "dominant_similarities", "assess", "fill_uncovered", "remap"])
@pytest.mark.parametrize("index", [-1, 10**6])
def test_indices_out_of_range_are_refused(name, index, build):
    cases = (getattr(Cases(seed), name)() for seed in range(9))
    arguments, indices = next(
        (case, leaf) for case in cases for leaf in leaves(case) if leaf.dtype == torch.int64 and leaf.numel()
    )
    indices.view(-1)[-1] = index
    with pytest.raises(ValueError, match="out of range"):
        run_compiled(build, name, arguments)


@each_build
def test_strides_and_alignment_are_checked_at_the_binding(build):
    images = np.ones((2, 16, 16), np.uint8)
    with pytest.raises(ValueError, match="images is not contiguous"):
        build.pyramid(images[:, ::2], 1)
    with pytest.raises(ValueError, match="frames have unusable strides"):
        build.grey(images[:, None, ::-1], (19595, 38470, 7471), 1)
    with pytest.raises(ValueError, match="spread too widely"):
        build.grey(np.lib.stride_tricks.as_strided(images, (1, 1, 16, 16), (0, 0, 2**30, 1)), (19595, 38470, 7471), 1)
    with pytest.raises((ValueError, TypeError)):
        build.template_texture(np.zeros(401, np.uint8)[1:].view(np.float32).reshape(1, 10, 10))
