"""The forms of the kernels that this machine can run, and hostile arguments for them."""

import math
from importlib.util import find_spec

import pytest
import torch

from trgmc_gpu.kernels import cpu
from trgmc_gpu.kernels.cases import leaves
from trgmc_gpu.kernels.forms import TABLE
from trgmc_gpu.runtime import machine as compiled

try:
    BUILDS = compiled.builds()
except ImportError:
    BUILDS = []
    compiled.compiled_kernels()  # raises under TRGMC_KERNELS=compiled, so that CI cannot pass by skipping
POISONS = math.nan, math.inf, -math.inf, 3e38, -3e38, 2.0**31, -1e9, 1e-42, 0.0
NAMES = sorted(TABLE)
COMPILED = [name for name in NAMES if TABLE[name].compiled]
FUSED = [name for name in NAMES if TABLE[name].has_triton]
each_build = pytest.mark.parametrize("build", BUILDS, ids=lambda module: module.__name__)
needs_triton = pytest.mark.skipif(find_spec("triton") is None, reason="Triton is not installed")


def run_compiled(build, name, arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cpu, "compiled_kernels", lambda: build)
        return TABLE[name].compiled(*arguments)


def poisoned(value, rng, share):
    if isinstance(value, torch.Tensor) and value.is_floating_point():
        poison = torch.tensor(POISONS)[rng.integers(len(POISONS), size=value.shape)]
        return torch.where(torch.from_numpy(rng.random(value.shape) < share), poison, value)
    if isinstance(value, tuple) and leaves(value):
        parts = [poisoned(part, rng, share) for part in value]
        return value._make(parts) if hasattr(value, "_make") else tuple(parts)
    return float(rng.choice(POISONS)) if isinstance(value, float) and rng.random() < share else value


def replaced(value, old, new):
    if isinstance(value, tuple):
        parts = [replaced(part, old, new) for part in value]
        return value._make(parts) if hasattr(value, "_make") else tuple(parts)
    return new if value is old else value
