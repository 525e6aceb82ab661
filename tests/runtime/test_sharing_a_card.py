"""How much of a GPU and of the machine we take. The card is a mock that only reports its memory."""

import multiprocessing
from types import SimpleNamespace

import pytest
import torch
from torch.utils.data import DataLoader

from tests.support import filmed
from trgmc_gpu import Config, align
from trgmc_gpu.batch import worker
from trgmc_gpu.batch.job import Settings
from trgmc_gpu.batch.pool import Start, Team
from trgmc_gpu.evaluation.stand_in import STAND_IN, Counter
from trgmc_gpu.kernels.reference.images import spectra_of
from trgmc_gpu.runtime import devices as batching
from trgmc_gpu.runtime import machine as process

GB, CARD = 1 << 30, torch.device("cuda", 0)


@pytest.fixture
def cards(monkeypatch):
    def install(free, sizes, cached=0):
        monkeypatch.setattr(batching, "_card_sharers", 1)
        for name, answer in {
            "is_available": lambda: True,
            "device_count": lambda: len(sizes),
            "mem_get_info": lambda device: (free * GB, sizes[0] * GB),
            "memory_reserved": lambda device: (cached + 1) * GB,
            "memory_allocated": lambda device: GB,
            "get_device_properties": lambda card: SimpleNamespace(total_memory=sizes[card] * GB),
        }.items():
            monkeypatch.setattr(torch.cuda, name, answer)

    return install


@pytest.mark.parametrize(
    ("free", "cached", "expected"), [(80, 0, 4), (9, 0, 2), (7.9, 0, 1), (1, 0, 1 / 4), (1, 8, 2), (0, 0, 1 / 32)]
)
def test_a_batch_takes_at_most_a_quarter_of_what_is_free(cards, free, cached, expected):
    cards(free, [80], cached)
    assert batching.Batcher(CARD).budget == expected * GB


@pytest.mark.parametrize(
    ("name", "free", "sizes", "may_shrink", "workers", "threads", "batch"),
    [
        ("cuda", 79, [80], True, 16, 1, 1),
        ("auto", 15, [16], True, 3, 5, 1),
        ("auto", 2, [80], True, 1, 16, 0.5),  # a model is training there
        ("auto", 24, [24, 8], True, 4, 4, 2),
        ("cuda:0", 24, [24, 8], True, 6, 2, 1),
        ("cuda", 8, [80], False, 16, 1, 1 / 8),  # the user has said how many
    ],
)
def test_workers_share_the_cards_within_their_memory(
    cards, monkeypatch, name, free, sizes, may_shrink, workers, threads, batch
):
    cards(free, sizes)
    given = []
    monkeypatch.setattr(torch, "set_num_threads", given.append)
    team = worker.join_team(Start(Settings(Config(), (), name), 0, Team(16, 16, 16), may_shrink), CARD)
    assert (team.workers, given, batching.Batcher(CARD).budget) == (workers, [threads], batch * GB)


@pytest.mark.parametrize(
    ("quota", "memory", "expected"),
    [("max 100000", "max", (64, 32)), ("250000 100000", "max", (3, 3)), ("max 100000", 9 * GB, (64, 4))],
)
def test_a_container_s_limits_bound_the_workers(monkeypatch, tmp_path, quota, memory, expected):
    (tmp_path / "cpu.max").write_text(f"{quota}\n")
    (tmp_path / "memory.max").write_text(f"{memory}\n")
    monkeypatch.setattr(process, "_CGROUP", tmp_path)
    machine = SimpleNamespace(sched_getaffinity=lambda _: range(64), sysconf=lambda _: 1 << 18)  # of 64 GB
    monkeypatch.setattr(process, "os", machine)
    assert (process.usable_cores(), process.most_workers(process.usable_cores())) == expected


def test_batches_of_any_length_need_few_shapes_of_fft():
    with Counter() as counter:
        for count in range(1, 700, 13):
            spectra_of(torch.ones(count, 3, 3).to(STAND_IN), (4, 4))
    assert len(counter.fft_shapes) == 3


def refuse_cuda():
    raise RuntimeError("Cannot re-initialize CUDA in forked subprocess")


def count_aligned(frames):
    return int(align(frames).measured.sum())


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="it cannot fork")
def test_auto_is_the_cpu_in_a_forked_worker_of_a_parent_that_has_used_cuda(device, monkeypatch):
    if device.type == "cuda":
        torch.ones(1, device=device)
    else:
        monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
        monkeypatch.setattr(torch.cuda, "current_device", refuse_cuda)
    options = {"num_workers": 1, "multiprocessing_context": "fork", "timeout": 120}
    assert list(DataLoader([filmed()[1][:4]], None, collate_fn=count_aligned, **options)) == [4]
    monkeypatch.setattr(torch.cuda, "_is_in_bad_fork", lambda: True)  # as in a fork of any other kind
    assert count_aligned(filmed()[1][:4]) == 4
