"""The forms of the kernels that this machine can run."""

from importlib.util import find_spec

import pytest

from trgmc_gpu.kernels import cpu
from trgmc_gpu.kernels.forms import TABLE
from trgmc_gpu.runtime import compiled

try:
    BUILDS = compiled.builds()
except ImportError:
    BUILDS = []
    compiled.compiled_kernels()  # raises under TRGMC_KERNELS=compiled, so that CI cannot pass by skipping
NAMES = sorted(TABLE)
FUSED = [name for name in NAMES if TABLE[name].has_triton]
each_build = pytest.mark.parametrize("build", BUILDS, ids=lambda module: module.__name__)
needs_triton = pytest.mark.skipif(find_spec("triton") is None, reason="Triton is not installed")


def run_compiled(build, name, arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cpu, "compiled_kernels", lambda: build)
        return getattr(cpu, name)(*arguments)
