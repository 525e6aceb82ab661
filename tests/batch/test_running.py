"""Injected GPU errors, within one process."""

import gc
import re
import weakref
from contextlib import nullcontext

import pytest
import torch

from trgmc_gpu import Config
from trgmc_gpu.batch import running
from trgmc_gpu.batch.job import Settings
from trgmc_gpu.estimation.offline import OfflineAligner

SETTINGS = Settings(Config(), ("alignment",), "cpu")


def runner(**options):
    return running.Runner(SETTINGS, torch.device("cpu"), lambda *_: nullcontext(lambda frames: None), **options)


def test_a_batch_that_ran_out_of_memory_is_freed_before_its_clips_go_singly(jobs, monkeypatch):
    align_window, held, alive, opened, open_clip = OfflineAligner.align_window, [], [], [], running.open_clip

    def short_of_memory(aligner, window):
        if not held:
            held.extend([weakref.ref(aligner), weakref.ref(window)])
            error = torch.OutOfMemoryError("CUDA out of memory")  # in a cycle with this frame
            raise error
        alive.extend(reference() is not None for reference in held)
        align_window(aligner, window)

    monkeypatch.setattr(OfflineAligner, "align_window", short_of_memory)
    monkeypatch.setattr(running, "open_clip", lambda path, **_: opened.append(path) or open_clip(path))
    batched = runner()
    batched.batch_size = 2
    gc.disable()
    try:
        assert [record["status"] for record in batched.run(jobs)] == ["done", "done"]
    finally:
        gc.enable()
    assert alive == [False] * 4 and len(opened) == 2


@pytest.mark.parametrize(
    ("error", "spoils"),
    [
        (torch.AcceleratorError("CUDA error: device-side assert triggered"), True),
        (RuntimeError("CUDA error: CUBLAS_STATUS_EXECUTION_FAILED when calling `cublasSgemm`"), True),
        (RuntimeError("cuFFT error: CUFFT_INTERNAL_ERROR"), True),
        (RuntimeError("cusolver error: CUSOLVER_STATUS_EXECUTION_FAILED"), True),
        (RuntimeError("cuDNN error: CUDNN_STATUS_EXECUTION_FAILED"), True),
        (RuntimeError("CUDA driver error: unknown error"), True),
        (torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB"), False),
        (torch.AcceleratorError("CUDA error: out of memory"), False),
        (RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"), False),
        (RuntimeError("shapes cannot be multiplied"), False),
    ],
)
def test_only_errors_that_spoil_a_worker_end_it(jobs, monkeypatch, error, spoils):
    def fail(*arguments):
        raise error

    monkeypatch.setattr(running.ClipBatch, "align", fail)
    with pytest.raises(type(error)) if spoils else nullcontext():
        (record,) = runner(raise_device_faults=True).run(jobs[:1])
        said = "not enough memory" if re.search("memory|ALLOC", str(error)) else str(error)
        assert said in record["cause"]
