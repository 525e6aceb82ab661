"""Each compiled kernel, in each build, gives what its reference form does."""

import pytest
import torch

from tests.kernels.cases import NAMES, Cases, each_build, leaves, reference, run_compiled

EXACT = "grey", "pyramid", "best_corners", "crop_templates", "best_points"
SEEDS = range(12)


def disagreements(found, expected, exact):
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    if exact or not found.is_floating_point():
        return ~torch.isclose(found.double(), expected.double(), 0, int(not exact and found.dtype == torch.uint8), True)
    typical = expected[expected.isfinite()].abs().mean().nan_to_num(0.0)
    return ~torch.isclose(found, expected, 1e-3, 1e-3 * float(typical), equal_nan=True)


@each_build
@pytest.mark.parametrize("name", NAMES)
def test_the_forms_agree(name, build):
    wrong = total = 0
    for seed in SEEDS:
        expected = leaves(reference(name)(*getattr(Cases(seed), name)()))
        found = leaves(run_compiled(build, name, getattr(Cases(seed), name)()))
        pairs = [disagreements(*pair, name in EXACT) for pair in zip(found, expected, strict=True)]
        wrong, total = (
            wrong + torch.tensor([int(each.sum()) for each in pairs]).max(),
            total + min(map(torch.numel, pairs)),
        )
    assert wrong <= (0 if name in EXACT else 0.002 * total)  # rounding may tip a rare threshold


@pytest.mark.parametrize("name", ["track", "follow_blocks"])
def test_the_cases_hold_patches_that_are_found_lost_and_untested(name):
    _, _, tested, found, *_ = (
        torch.cat([leaves(reference(name)(*getattr(Cases(seed), name)()))[n].flatten() for seed in SEEDS])
        for n in range(4)
    )
    assert found.float().mean() > 0.2 and (tested & ~found).any() and not tested.all()
