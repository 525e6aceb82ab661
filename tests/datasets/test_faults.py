"""Injected GPU errors, and workers that cannot start."""

import gc
import os
import subprocess
import sys
import weakref
from contextlib import closing, nullcontext

import pytest
import torch

from tests.support import encode, filmed
from trgmc_gpu import Config, TrgmcError, TrgmcWarning, preprocess
from trgmc_gpu.aligners.offline import Engine
from trgmc_gpu.datasets import pool, worker
from trgmc_gpu.jobs import running
from trgmc_gpu.jobs.job import Job, Settings
from trgmc_gpu.runtime import devices

SETTINGS = Settings(Config(), ("alignment",), "cpu")
# The first process to align meets a CUDA error, which recurs as a real one does.
SPOILT_WORKER = """
import os, torch
from trgmc_gpu.datasets import running, worker
real, spoilt = running.ClipBatch.align, not os.path.exists(__file__ + ".ran")
open(__file__ + ".ran", "w").close()
def align(self, advance):
    if spoilt:
        raise torch.AcceleratorError("CUDA error: an illegal memory access was encountered")
    return real(self, advance)
running.ClipBatch.align = align
worker.main()
"""
# It speaks as a worker does, without the wait for torch.
PLAIN_WORKER = """
import pickle, sys, time
def send(*message):
    pickle.dump(message, sys.stdout.buffer)
    sys.stdout.flush()
_, number, _ = pickle.load(sys.stdin.buffer)
{start}
send("ready", (1, []))
while sys.stdin.buffer.peek(1):
    for job in pickle.load(sys.stdin.buffer):
        {work}
        send("record", dict(input=job.input, status="done"))
"""


@pytest.fixture
def use_worker(tmp_path, monkeypatch):
    def use(source):
        (tmp_path / "faulty_worker.py").write_text(source)
        monkeypatch.syspath_prepend(tmp_path)
        monkeypatch.setattr(pool, "_WORKER", "faulty_worker")

    return use


@pytest.fixture
def jobs(tmp_path):
    (tmp_path / "in").mkdir()
    paths = [str(tmp_path / "in" / f"{number}.mp4") for number in range(2)]
    for path in paths:
        encode(path, filmed()[1][:5])
    return [Job(path, str(tmp_path / "out" / str(number)), path) for number, path in enumerate(paths)]


def runner(**options):
    return running.Runner(SETTINGS, torch.device("cpu"), lambda *_: nullcontext(lambda frames: None), **options)


def test_a_batch_that_ran_out_of_memory_is_freed_before_its_clips_go_singly(jobs, monkeypatch):
    push, held, alive, opened, open_clip = Engine.push, [], [], [], running.open_clip

    def short_of_memory(engine, window):
        if not held:
            held.extend([weakref.ref(engine), weakref.ref(window)])
            error = torch.OutOfMemoryError("CUDA out of memory")  # in a cycle with this frame
            raise error
        alive.extend(reference() is not None for reference in held)
        push(engine, window)

    monkeypatch.setattr(Engine, "push", short_of_memory)
    monkeypatch.setattr(running, "open_clip", lambda path: opened.append(path) or open_clip(path))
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
        assert str(error) in record["cause"]


def test_a_worker_that_met_a_cuda_error_is_replaced_and_no_clip_is_lost(jobs, use_worker, tmp_path):
    use_worker(SPOILT_WORKER)
    records = preprocess(tmp_path / "in", tmp_path / "out", device="cpu")
    assert [(record["status"], record["frames"]) for record in records] == [("done", 5)] * 2


@pytest.mark.parametrize(("name", "card"), [("auto", 2), ("cuda", 2), ("cuda:1", 1)])
def test_a_worker_touches_only_its_own_card(monkeypatch, name, card):
    touched = []
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch.cuda, "set_device", touched.append)
    monkeypatch.setattr(devices.torch, "empty", lambda *_, device, **options: touched.append(device))
    assert worker.take_device(name, 6) == torch.device("cuda", card)
    assert set(touched) == {torch.device("cuda", card)}


def test_a_parent_that_hands_out_work_never_loads_torch(use_worker, tmp_path):
    use_worker(PLAIN_WORKER.format(start="", work=""))
    script = (
        "import sys, trgmc_gpu.datasets.cluster; from trgmc_gpu import preprocess; from trgmc_gpu.datasets import pool;"
        "sys.path.append(sys.argv[1]); pool._WORKER = 'faulty_worker';"
        "assert preprocess('x.mp4', sys.argv[1], device='cuda')[0]['status'] == 'done' and 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True)


def test_a_worker_that_hangs_while_starting_times_out(use_worker, monkeypatch, tmp_path):
    use_worker("import sys; sys.stdin.buffer.read()")
    monkeypatch.setattr(pool, "_MIN_START_SECONDS", 0)
    with pytest.raises(TrgmcError, match="cannot start: timed out: no progress for 0.3 seconds"):
        preprocess("x.mp4", tmp_path / "out", timeout=0.3)


def test_the_run_goes_on_without_a_worker_whose_card_is_broken(use_worker, jobs):
    start = (
        "import trgmc_gpu.errors as e; number or send('fatal', e.InputError('cuda:0 cannot be used')); time.sleep(1)"
    )
    use_worker(PLAIN_WORKER.format(start=start, work=""))
    with pytest.warns(TrgmcWarning, match="without worker 0: cuda:0"), closing(pool.Pool(SETTINGS, 2, 60)) as workers:
        assert [record["status"] for record in workers.run(jobs)] == ["done", "done"]


def test_a_named_pipe_is_not_tried_again_after_a_crash(use_worker, tmp_path):
    use_worker(PLAIN_WORKER.format(start="", work="print(file=open(job.input + '.tries', 'a')); sys.exit(3)"))
    os.mkfifo(tmp_path / "pipe")
    (record,) = preprocess(tmp_path / "pipe", tmp_path / "out")
    assert "crashed" in record["cause"] and (tmp_path / "pipe.tries").read_text() == "\n"
