import contextlib
import json
import os
import signal
import socket
import threading
import time

import psutil
import pytest
import torch

from tests.support import encode, filmed, read_tar, write_tar
from trgmc_gpu import Alignment, TrgmcWarning, preprocess
from trgmc_gpu.errors import InputError


@pytest.fixture
def cluster(monkeypatch):
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        pytest.fail("Ray may probe cloud metadata addresses: run this through `make test-integrations`")
    monkeypatch.setenv("RAY_USAGE_STATS_ENABLED", "0")
    monkeypatch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")  # keeps Ray on the loopback address
    from ray.cluster_utils import Cluster

    node = {"num_cpus": 1, "object_store_memory": 100 << 20}
    started = Cluster(initialize_head=True, head_node_args=node | {"include_dashboard": False})
    started.add_node(**node)
    yield started
    started.shutdown()


def test_two_nodes_give_the_local_result_although_a_worker_is_killed(cluster, tmp_path):
    (tmp_path / "in").mkdir()
    for number in range(24):
        encode(tmp_path / "in" / f"{number}.mp4", filmed()[1][number : number + 16])
    (tmp_path / "in" / "bad.mp4").write_text("not a video")
    killed = []

    def kill_a_worker():
        deadline = time.monotonic() + 200
        while not killed and time.monotonic() < deadline:
            time.sleep(0.02)
            if any((tmp_path / "ray").rglob("alignment.npz")):
                killed.extend(os.kill(process.pid, signal.SIGKILL) for process in busy_workers()[:1])

    killer = threading.Thread(target=kill_a_worker, daemon=True)
    killer.start()
    records = preprocess(tmp_path / "in", tmp_path / "ray", ray=cluster.address, device="cpu")
    assert killed and sorted(record["status"] for record in records) == ["done"] * 24 + ["failed"]
    preprocess(tmp_path / "in", tmp_path / "local", workers=os.cpu_count(), device="cpu")
    for number in range(24):
        here, there = (Alignment.load(tmp_path / run / str(number) / "alignment.npz") for run in ("local", "ray"))
        assert torch.equal(here.homographies, there.homographies)


def clips_in(folder, count):
    folder.mkdir()
    for number in range(count):
        encode(folder / f"{number}.mp4", filmed()[1][number : number + 6])
    return folder


def test_a_node_that_shares_nothing_is_named_and_a_rerun_does_its_clips(cluster, tmp_path, monkeypatch):
    from ray._private import services

    clips, out, start = clips_in(tmp_path / "in", 2), tmp_path / "out", services.start_ray_process
    out.mkdir()
    # In a mount namespace of its own, a node finds an empty disk at the output's path.
    apart = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', str(out)]
    with monkeypatch.context() as patch:
        patch.delenv("CUDA_VISIBLE_DEVICES", raising=False)  # Ray would not let the node claim a GPU
        patch.setattr(services, "start_ray_process", lambda command, *a, **k: start(apart + command, *a, **k))
        blind = cluster.add_node(num_cpus=2, num_gpus=2, object_store_memory=100 << 20)
    records = preprocess(clips, out, ray=cluster.address, device="cuda")  # so only that node gets tasks
    assert [record["status"] for record in records] == ["failed"] * 2
    assert "out: the output folder is not shared with the machine that started the run, on node" in records[0]["cause"]
    cluster.remove_node(blind)
    with pytest.warns(TrgmcWarning, match="the cluster has no GPU"):
        preprocess(clips, out, ray=cluster.address, device="cuda")
    assert [json.loads(line)["status"] for line in (out / "manifest.jsonl").open()] == ["done"] * 2


def test_work_goes_on_when_the_only_gpu_leaves(cluster, tmp_path, monkeypatch):
    clips, out = clips_in(tmp_path / "in", 16), tmp_path / "out"
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    node = cluster.add_node(num_cpus=1, num_gpus=1, object_store_memory=100 << 20)

    def remove_the_node():
        deadline = time.monotonic() + 100
        while not (busy := busy_workers()) and time.monotonic() < deadline:
            time.sleep(0.02)
        # A worker outlives its raylet for long enough to finish these clips; on a lost machine it would not.
        for worker in busy:
            worker.suspend()
        node.kill_raylet()
        for worker in busy:
            with contextlib.suppress(psutil.NoSuchProcess):
                worker.kill()

    threading.Thread(target=remove_the_node, daemon=True).start()
    with pytest.warns(TrgmcWarning) as caught:
        records = preprocess(clips, out, ray=cluster.address, device="cuda")
    assert [record["status"] for record in records] == ["done"] * 16
    assert any("the cluster has no GPU" in str(warning.message) for warning in caught)


def test_settings_that_every_node_refuses_raise(cluster, clip_file, tmp_path):
    with pytest.raises(InputError, match="unknown device 'abacus'.*, on node "):
        preprocess(clip_file, tmp_path, ray=cluster.address, device="abacus")


def busy_workers():
    return [process for process in psutil.Process().children(recursive=True) if "_run_task" in title(process)]


def title(process):
    try:
        return " ".join(process.cmdline())
    except psutil.Error:
        return ""


def test_shards_are_shared_out_among_the_nodes(cluster, tmp_path):
    video = encode(tmp_path / "a.mp4", filmed()[1][:6]).read_bytes()
    for number in range(3):
        write_tar(tmp_path / f"in/{number}.tar", {"a.mp4": video, "bad.mp4": b"no video"})
    records = preprocess(tmp_path / "in", tmp_path / "out", ray=cluster.address, device="cpu")
    assert sorted(record["status"] for record in records) == ["done"] * 3 + ["failed"] * 3
    for number in range(3):
        assert len(Alignment.load(read_tar((tmp_path / f"out/{number}.tar").read_bytes())["a.alignment.npz"])) == 6
