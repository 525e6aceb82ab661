"""Injected GPU errors, and workers that cannot start."""

import os
import subprocess
import sys
from contextlib import closing

import pytest
import torch

from trgmc_gpu import Config, TrgmcError, TrgmcWarning, preprocess
from trgmc_gpu.batch import pool, preprocessing, worker
from trgmc_gpu.batch.job import Settings
from trgmc_gpu.runtime import devices

# The first process to align meets a CUDA error, which recurs as a real one does.
SPOILT_WORKER = """
import os, torch
from trgmc_gpu.batch import worker
from trgmc_gpu.batch import running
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
from trgmc_gpu.batch.pool import Fatal, Finished, Ready
def send(message):
    pickle.dump(message, sys.stdout.buffer)
    sys.stdout.flush()
start = pickle.load(sys.stdin.buffer)
number = start.number
{start}
send(Ready(1, [], min(start.team.workers, 3)))  # its card holds three
while sys.stdin.buffer.peek(1):
    for job in pickle.load(sys.stdin.buffer):
        {work}
        send(Finished(dict(input=job.input, status="done")))
"""


@pytest.fixture
def use_worker(tmp_path, monkeypatch):
    def use(source):
        (tmp_path / "faulty_worker.py").write_text(source)
        monkeypatch.syspath_prepend(tmp_path)
        monkeypatch.setattr(pool, "_WORKER", "faulty_worker")

    return use


@pytest.mark.slow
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
        "import sys, trgmc_gpu.batch.cluster; from trgmc_gpu import preprocess; from trgmc_gpu.batch import pool;"
        "sys.path.append(sys.argv[1]); pool._WORKER = 'faulty_worker';"
        "assert preprocess('x.mp4', sys.argv[1], device='cuda')[0]['status'] == 'done' and 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True)


def test_a_worker_that_hangs_while_starting_times_out(use_worker, monkeypatch, tmp_path):
    use_worker("import sys; sys.stdin.buffer.read()")
    monkeypatch.setattr(pool, "_MIN_START_SECONDS", 0)
    with pytest.raises(TrgmcError, match="cannot start: timed out: no progress for 0.3 seconds"):
        preprocess("x.mp4", tmp_path / "out", timeout=0.3)


@pytest.mark.parametrize("fit_gpus", [False, True])
def test_the_run_goes_on_without_a_worker_whose_card_is_broken(use_worker, jobs, fit_gpus):
    start = "import trgmc_gpu.errors as e; number or send(Fatal(e.InputError('cuda:0 cannot be used'))); time.sleep(1)"
    use_worker(PLAIN_WORKER.format(start=start, work=""))
    workers = pool.Pool(Settings(Config(), ("alignment",), "cuda"), 2, 60, fit_gpus=fit_gpus)
    with pytest.warns(TrgmcWarning, match="without worker 0: cuda:0"), closing(workers):
        assert [record["status"] for record in workers.run(jobs)] == ["done", "done"]


@pytest.mark.parametrize(
    ("workers", "name", "teams"), [("auto", "cuda", [8, 3, 3]), ("auto", "cpu", [8] * 8), (4, "cuda", [4] * 4)]
)
def test_auto_starts_as_many_workers_as_the_first_finds_room_for(
    use_worker, monkeypatch, tmp_path, workers, name, teams
):
    started, real = [], pool._Worker
    use_worker(PLAIN_WORKER.format(start="", work=""))
    monkeypatch.setattr(pool, "_Worker", lambda start, inbox: started.append(start) or real(start, inbox))
    monkeypatch.setattr(preprocessing, "most_workers", lambda cores: 8)
    records = preprocess([f"{n}.mp4" for n in range(20)], tmp_path / "out", device=name, workers=workers)
    assert [(start.number, start.team.workers) for start in started] == list(enumerate(teams))
    assert [record["status"] for record in records] == ["done"] * 20


def test_a_named_pipe_is_not_tried_again_after_a_crash(use_worker, tmp_path):
    use_worker(PLAIN_WORKER.format(start="", work="print(file=open(job.input + '.tries', 'a')); sys.exit(3)"))
    os.mkfifo(tmp_path / "pipe")
    (record,) = preprocess(tmp_path / "pipe", tmp_path / "out")
    assert "crashed" in record["cause"] and (tmp_path / "pipe.tries").read_text() == "\n"
