"""Telling the errors after which a process can no longer trust its GPU."""

from __future__ import annotations

import re

import torch

from ..runtime.batching import is_out_of_memory

# Only the CUDA runtime's errors have a class. cuBLAS, cuFFT, cuSOLVER, cuDNN and the driver raise plain
# RuntimeErrors, worded in torch's `ATen/cuda/Exceptions.h` and `CuFFTUtils.h`.
_LIBRARY_ERROR = re.compile(
    r"\b(CUDA|HIP|cuBLAS|cuFFT|cuSOLVER|cuSPARSE|cuDNN|cuDSS)( driver| NVRTC| Frontend)? error", re.IGNORECASE
)


def spoils_process(error: BaseException) -> bool:
    """Most CUDA errors recur in every later call. Running out of memory does not."""
    if not isinstance(error, RuntimeError) or is_out_of_memory(error):
        return False
    return isinstance(error, torch.AcceleratorError) or _LIBRARY_ERROR.search(str(error)) is not None
