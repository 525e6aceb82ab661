"""Counting the work that a call does, on the CPU and on the stand-in for a GPU. Nothing here reads a clock."""

import sys
from collections import Counter
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_map_only

import trgmc_gpu
from tests.kernels.support import FUSED
from trgmc_gpu import kernels
from trgmc_gpu.evaluation import stand_in
from trgmc_gpu.evaluation.check.bench import using_forms
from trgmc_gpu.kernels import forms
from trgmc_gpu.kernels.cases import leaves
from trgmc_gpu.media import decoding

PACKAGE = str(Path(trgmc_gpu.__file__).parent)
INLINED = ("<listcomp>", "<dictcomp>", "<setcomp>")  # no calls, from Python 3.12 on


def on_the_cpu(work):
    """Count a second run, in one thread and through the compiled kernels. Python calls are the package's own."""
    counts, decoded, frames_and_faults = Counter(), [], decoding.frames_and_faults

    class Operations(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            counts["torch operations"] += func._opname != "detach"  # no work, and torch 2.9 makes two of each
            return func(*args, **kwargs or {})

    def on_event(frame, event, argument):
        if event == "call" and frame.f_code.co_filename.startswith(PACKAGE) and frame.f_code.co_name not in INLINED:
            counts["Python calls"] += 1
            counts["kernel calls"] += frame.f_code is kernels.grey.__code__  # all kernels share it

    def counting(*arguments):
        return (decoded.append(None) or frame for frame in frames_and_faults(*arguments))

    with using_forms("compiled"), one_thread(), _disable_current_modes():
        work()
        with patch.object(decoding, "frames_and_faults", counting), Operations():
            sys.setprofile(on_event)
            try:
                work()
            finally:
                sys.setprofile(None)
    return dict(counts) | {"decoded frames": len(decoded)}


def on_the_stand_in(work):
    """Count a second run, with the Triton forms."""
    with using_forms("compiled"), _disable_current_modes(), fused_without_the_interpreter():
        for _ in range(2):
            with stand_in.Counter() as counter:
                work()
    moved, held = counter.moved_bytes // 10**6, counter.peak_bytes // 10**6
    shapes = len(counter.fft_shapes)
    return {"launches": counter.launches, "waits": counter.waits, "MB moved": moved, "MB held": held, "FFTs": shapes}


@contextmanager
def one_thread():
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


@contextmanager
def fused_without_the_interpreter():
    """Each Triton form makes its real launches, which do nothing. Its twin fills in the results, unseen."""
    from trgmc_gpu.kernels import triton

    class Idle:
        def __getitem__(self, grid):
            return lambda *arguments, **options: None

    def quick(name):
        def form(*arguments):
            result = getattr(triton, name)(*arguments)
            with _disable_current_modes():
                twin = forms.TABLE[name].compiled or forms.TABLE[name].reference
                values = twin(*tree_map_only(torch.Tensor, lambda held: held.on_cpu, arguments))
                for held, own in zip(leaves(result), leaves(values), strict=True):
                    held.on_cpu.copy_(own)
            return result

        return form

    idle = {name: type(kernel)(Idle(), 1, 1) for name, kernel in triton.common.KERNELS.items()}
    with (
        patch.dict(triton.common.KERNELS, idle),
        patch.dict(forms._trusted, {stand_in.STAND_IN: {name: quick(name) for name in FUSED}}),
    ):
        yield
