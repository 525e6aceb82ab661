"""Compile every Triton kernel for one card, as a launch would, and print each binary's resources as JSON.

It needs a process of its own, since Triton chooses between its compiler and its interpreter when it is imported.
"""

import json
import re
import subprocess
import sys
import tempfile
from types import SimpleNamespace

import triton
from triton.backends.compiler import GPUTarget

from trgmc_gpu.kernels import triton as fused
from trgmc_gpu.kernels.cases import FIRST_USE_SEEDS, Cases
from trgmc_gpu.kernels.forms import TABLE
from trgmc_gpu.kernels.triton.common import KERNELS

FUSED = [name for name, forms in TABLE.items() if forms.has_triton]


class Compiler:
    """Takes a kernel's place, and keeps the binaries that its launches would run."""

    def __init__(self, function):
        self.__name__, self.function, self.binaries = function.__name__, function, {}

    def __getitem__(self, grid):
        def compile_only(*arguments, **options):
            binary = self.function.run(*arguments, grid=grid, warmup=True, **options)
            self.binaries[binary.hash] = binary

        return compile_only


def resources(binary):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(binary.asm["cubin"])
        file.flush()
        said = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
    used = {name: int(count) for name, count in re.findall(r"(REG|STACK|LOCAL):(\d+)", said)}
    return used | {"name": binary.name, "shared": binary.metadata.shared, "doubles": ".f64" in binary.asm["ptx"]}


def launch_all(cases):
    for each in cases:
        for name in FUSED:
            getattr(fused, name)(*getattr(each, name)())
    return [binary for kernel in KERNELS.values() for binary in kernel.function.binaries.values()]


if __name__ == "__main__":
    target = GPUTarget("cuda", int(sys.argv[1]), 32)
    card = SimpleNamespace(
        get_current_device=lambda: 0, get_current_stream=lambda device: 0, get_current_target=lambda: target
    )
    triton.runtime.driver.set_active(card)
    for kernel in KERNELS.values():
        object.__setattr__(kernel, "function", Compiler(kernel.function))
    checked = launch_all(map(Cases.of, FIRST_USE_SEEDS))
    sizes = (1, 1, 16, 16), (16, 16, 32, 48), (2, 7, 11, 17)
    everything = launch_all(Cases(seed, *size) for seed in range(6) for size in sizes)
    report = {"kernels": list(KERNELS), "checked": len(checked), "binaries": list(map(resources, everything))}
    print(json.dumps(report))
