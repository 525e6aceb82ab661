"""Ray's part, with a stand-in for Ray that runs each task in this process as if on one of its nodes."""

import os
import sys
from collections import Counter
from dataclasses import dataclass, field
from types import SimpleNamespace

import pytest

from trgmc_gpu import TrgmcWarning, preprocess
from trgmc_gpu.batch import node
from trgmc_gpu.batch.job import new_record
from trgmc_gpu.errors import DiskFullError, InputError

CLIPS = 40


class RayError(Exception):
    pass


@dataclass
class Machine:
    name: str
    gpus: int = 0
    cpus: int = 1
    hidden: str = "\0"  # paths that start so are not there
    error: Exception | None = None  # as its worker starts
    crashes: bool = False
    lost: bool = False
    tasks: int = 0


@dataclass(eq=False)
class Call:
    arguments: tuple
    num_cpus: int = 1
    num_gpus: int = 0
    scheduling_strategy: str | None = None


@dataclass
class FakeRay:
    machines: list = field(default_factory=list)
    here: Machine | None = None
    calls: int = 0
    after_task: object = lambda: None
    exceptions = SimpleNamespace(RayError=RayError)

    def is_initialized(self):
        return True

    def nodes(self):
        return [
            {
                "NodeID": m.name,
                "NodeManagerHostname": m.name,
                "Alive": True,
                "Resources": {"CPU": m.cpus, "GPU": m.gpus},
            }
            for m in self.machines
        ]

    def get_runtime_context(self):
        return SimpleNamespace(get_node_id=lambda: self.here.name)

    def remote(self, **defaults):
        def options(**chosen):
            return SimpleNamespace(remote=lambda *arguments: Call(arguments, **chosen))

        return lambda function: SimpleNamespace(options=options)

    def wait(self, calls, timeout):
        return calls[:1], calls[1:]

    def cancel(self, call):
        pass

    def get(self, call):
        fit = [m for m in self.machines if m.gpus >= call.num_gpus and call.scheduling_strategy in (None, m.name)]
        self.here = fit[self.calls % len(fit)]
        self.here.tasks += 1
        self.calls += 1
        os.environ["CUDA_VISIBLE_DEVICES"] = str(self.here.tasks % self.here.gpus) if call.num_gpus else ""
        try:
            if self.here.lost:
                raise RayError("No module named 'trgmc_gpu'")
            return node.run_task(*call.arguments)
        finally:
            self.here = None
            self.after_task()


@pytest.fixture
def ray(monkeypatch, tmp_path):
    fake, stat = FakeRay(), os.stat

    class Child:
        def __init__(self, settings, workers, timeout, *, cores, fit_gpus):
            self.device, self.card = settings.device, os.environ["CUDA_VISIBLE_DEVICES"]
            self.cores, self.workers = cores, workers
            assert fit_gpus

        def run(self, jobs):
            if fake.here.error:
                raise fake.here.error
            self.crashed = {job.input for job in jobs if fake.here.crashes}
            place = {
                "node": fake.here.name,
                "device": self.device,
                "card": self.card,
                "cores": (self.cores, self.workers),
            }
            for job in jobs:
                record = new_record(job, "failed", "crashed") if self.crashed else new_record(job, "done")
                yield record | place | {"granted": os.environ["CUDA_VISIBLE_DEVICES"]}

        def close(self):
            pass

    def stat_on_node(path, **options):
        if fake.here and str(path).startswith(fake.here.hidden):
            raise FileNotFoundError(path)
        return stat(path, **options)

    strategies = SimpleNamespace(NodeAffinitySchedulingStrategy=lambda node_id, soft: node_id)
    monkeypatch.setitem(sys.modules, "ray", fake)
    monkeypatch.setitem(sys.modules, "ray.util.scheduling_strategies", strategies)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    monkeypatch.setenv("RAY_USAGE_STATS_ENABLED", "0")
    monkeypatch.setattr(os, "stat", stat_on_node)
    for name, value in {"Pool": Child, "_cached": None, "_MARKER_SECONDS": 0, "most_workers": int}.items():
        monkeypatch.setattr(node, name, value)
    (tmp_path / "in").mkdir()
    for number in range(CLIPS):
        (tmp_path / "in" / f"{number}.mp4").touch()
    monkeypatch.chdir(tmp_path)
    return fake


def run(*extra, **options):
    return preprocess(["in", *extra], "out", ray="stand-in", **options)


def test_each_task_runs_on_the_card_that_ray_gave_it(ray):
    ray.machines = [Machine("a", gpus=2)]
    pairs = {(record["card"], record["granted"]) for record in run()}
    assert pairs == {("0", "0"), ("1", "1")}


def test_a_gpu_that_joins_later_is_used(ray):
    ray.machines = [Machine("a")]
    ray.after_task = lambda: ray.calls == 1 and ray.machines.append(Machine("b", gpus=1))
    places = Counter((record["node"], record["device"]) for record in run())
    assert places == {("b", "cuda"): 21, ("a", "cpu"): 15, ("b", "cpu"): 4}  # one task was out before it joined


def test_a_gpu_gets_a_worker_for_each_of_its_cores_and_other_nodes_work_too(ray):
    ray.machines = [Machine("a", gpus=2, cpus=16), Machine("b", cpus=4)]
    places = {(record["node"], record["device"], *record["cores"]) for record in run()}
    assert places == {("a", "cuda", 8, 8), ("b", "cpu", 1, 1)}
    assert {record["node"] for record in run(device="cuda")} == {"a"}


def test_work_goes_on_when_the_last_gpu_leaves(ray):
    ray.machines = [Machine("a"), Machine("b", gpus=1)]
    ray.after_task = lambda: ray.calls == 1 and ray.machines.pop()
    with pytest.warns(TrgmcWarning, match="no GPU"):
        assert Counter(record["device"] for record in run(device="cuda")) == {"cuda": 20, "cpu": 20}


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"hidden": "out"}, "out: the output folder is not shared"),
        ({"hidden": "in"}, "mp4: no such file"),
        ({"error": InputError("device 'cuda' cannot be used")}, "cannot be used"),
        ({"error": DiskFullError("the disk is full")}, "the disk is full"),
        ({"crashes": True}, "crashed"),
        ({"lost": True}, "No module named"),
    ],
)
def test_a_bad_node_is_named_and_left_and_the_others_do_its_clips(ray, tmp_path, fault, cause):
    if "hidden" in fault:
        fault = {"hidden": str(tmp_path / fault["hidden"])}
    for number in range(CLIPS, 200):
        (tmp_path / "in" / f"{number}.mp4").touch()
    ray.machines = [Machine("bad", **fault), Machine("good")]
    with pytest.warns(TrgmcWarning, match=f"node bad .*{cause}"):
        records = run()
    assert Counter((record["status"], record["node"]) for record in records) == {("done", "good"): 200}
    assert ray.machines[0].tasks <= 8  # of fifty
    assert sorted(os.listdir("out")) == [".manifest.lock", "manifest.jsonl"]


def test_only_what_no_node_can_do_fails(ray, tmp_path):
    ray.machines = [Machine(name, hidden=str(tmp_path / "in" / digit)) for name, digit in ("a1", "b2")]
    with pytest.warns(TrgmcWarning, match="no such file"):
        records = run("gone.mp4")
    (cause,) = (record["cause"] for record in records if record["status"] == "failed")
    assert len(records) == CLIPS + 1
    assert "gone.mp4: no such file or folder, on node" in cause and cause.endswith("and 1 more")


def test_a_cluster_that_shares_no_output_reports_no_success(ray, tmp_path):
    ray.machines = [Machine("a", hidden=str(tmp_path / "out"))]
    with pytest.warns(TrgmcWarning, match="node a"):
        records = run()
    assert len(records) == CLIPS and all("not shared" in record["cause"] for record in records)


@pytest.mark.parametrize("kind", [InputError, DiskFullError])
def test_a_wrong_call_or_a_full_disk_on_every_node_raises(ray, kind):
    ray.machines = [Machine(name, error=kind("refused")) for name in "ab"]
    with pytest.raises(kind, match=r"refused, on node a \(a\) and 1 more"):
        run()
