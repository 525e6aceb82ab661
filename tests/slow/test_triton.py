"""The Triton forms compile for real cards, and align whole scenes as the torch forms do."""

import json
import os
import subprocess
import sys

import pytest
import torch

from tests.kernels.support import FUSED, needs_triton
from tests.support import filmed, gap
from trgmc_gpu import align
from trgmc_gpu.evaluation.check.bench import using_forms
from trgmc_gpu.kernels.forms import triton_forms

pytestmark = needs_triton


@pytest.mark.parametrize("card", [75, 80, 90])
def test_each_compiles_with_no_spills_and_only_into_binaries_that_the_first_use_checks(card, tmp_path):
    compiling = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "tests.slow.compiling", str(card)]
    report = json.loads(subprocess.check_output(command, env=compiling).splitlines()[-1])
    assert {binary["name"] for binary in report["binaries"]} == set(report["kernels"])
    assert len(report["binaries"]) == report["checked"]
    assert not [binary for binary in report["binaries"] if binary["STACK"] or binary["LOCAL"] or binary["doubles"]]


@pytest.mark.parametrize("move", ["pan", "roll"])
def test_they_align_a_scene_as_the_torch_forms_do(move, device):
    frames, poses = torch.from_numpy(filmed(move, 20)[1].copy()).to(device), {}
    for choice in ("torch", "triton"):
        with using_forms(choice):
            assert sorted(triton_forms(device)) == (FUSED if choice == "triton" else [])
            poses[choice] = align(frames, layout="THWC").homographies
    assert gap(*poses.values()) < 0.02
