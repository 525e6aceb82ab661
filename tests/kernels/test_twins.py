"""Each form of each kernel gives what its reference form does on the CPU."""

import pytest
import torch

from tests.kernels.support import COMPILED, FUSED, NAMES, each_build, needs_triton, run_compiled
from trgmc_gpu.kernels.cases import Cases, differences, disagreement, leaves, tolerated_disagreement
from trgmc_gpu.kernels.forms import TABLE

CPU, SEEDS = torch.device("cpu"), range(12)


def assert_agrees(name, form, device):
    assert disagreement(name, form, TABLE[name].reference, device, SEEDS) <= min(tolerated_disagreement(name), 0.002)


@each_build
@pytest.mark.parametrize("name", COMPILED)
def test_the_compiled_forms_agree(name, build):
    counts = differences(name, lambda *given: run_compiled(build, name, given), TABLE[name].reference, CPU, SEEDS)
    wrong = sum(max(differing for differing, _ in case) for case in counts)
    total = sum(min(size for _, size in case) for case in counts)
    assert wrong <= min(tolerated_disagreement(name), 0.002) * total  # rounding may tip a rare threshold


@pytest.mark.parametrize("name", NAMES)
def test_the_torch_forms_agree_on_the_device(name, device):
    if device == CPU:
        pytest.skip("on the CPU, they are what the others are compared with")
    assert_agrees(name, TABLE[name].reference, device)


@needs_triton
@pytest.mark.parametrize("name", FUSED)
def test_the_triton_forms_agree(name, device):
    from trgmc_gpu.kernels import triton

    assert_agrees(name, getattr(triton, name), device)


@pytest.mark.parametrize(
    "spoil", [lambda out: out * 1.01, lambda out: out.nan_to_num(0.0), lambda out: out.double(), lambda out: out[:1]]
)
def test_the_comparison_sees_a_fault(spoil):
    twin = TABLE["sample"].reference
    assert disagreement("sample", lambda *arguments: spoil(twin(*arguments)), twin, CPU, SEEDS) > 0.1


@pytest.mark.parametrize("name", ["track", "follow_blocks"])
def test_the_cases_hold_patches_that_are_found_lost_and_untested(name):
    results = [leaves(TABLE[name].reference(*getattr(Cases(seed), name)())) for seed in SEEDS]
    tested, found = (torch.cat([result[field].flatten() for result in results]) for field in (2, 3))
    assert found.float().mean() > 0.2 and (tested & ~found).any() and not tested.all()


@pytest.mark.parametrize("name", ["compare_neighbours", "register_frames"])
def test_the_cases_of_whole_stages_hold_links_that_are_found_and_lost(name):
    results = [TABLE[name].reference(*getattr(Cases(seed), name)()) for seed in SEEDS]
    assert 0.3 < torch.cat([result.links.weight.flatten() > 0 for result in results]).float().mean() < 0.99
