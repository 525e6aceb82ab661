"""The check of a device must see a fault, and go on after it. `tests/slow` runs all of it."""

import json

import pytest
import torch

from trgmc_gpu.errors import HardwareError, WrongFramesError
from trgmc_gpu.evaluation import check
from trgmc_gpu.evaluation.__main__ import main
from trgmc_gpu.evaluation.check import agreement
from trgmc_gpu.evaluation.check.bench import Bench
from trgmc_gpu.evaluation.check.part import run_part
from trgmc_gpu.evaluation.stand_in import STAND_IN, Counter
from trgmc_gpu.kernels.forms import TABLE

# It reports one result, and then crashes or hangs in the parts that are named here.
PART = """
import json, os, sys, time
part, log = sys.argv[1:3]
with open(log, "a") as file:
    print(json.dumps(dict(name="first", status="passed", figures={}, detail="")), file=file)
if part == "kernels":
    print("the driver's last words", file=sys.stderr, flush=True)
    os.abort()
time.sleep(60 * (part == "engines"))
"""


def test_a_part_that_crashes_or_hangs_does_not_stop_the_others(tmp_path, monkeypatch):
    (tmp_path / "faulty_part.py").write_text(PART)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(check, "_WORKER", "faulty_part")
    monkeypatch.setattr(check, "_PART_SECONDS", 2)
    main(["--check", "--parts", "outputs"])
    assert json.loads((tmp_path / "trgmc_out/check/check.json").read_text())["passed"]
    with pytest.raises(SystemExit, match="1"):
        main(["--check", "--parts", "kernels,engines,outputs", "-o", "out"])
    report = json.loads((tmp_path / "out/check.json").read_text())
    assert [each["status"] for each in report["results"]] == ["passed", "failed", "passed", "failed", "passed"]
    assert "status" in report["results"][1]["detail"] and "2 seconds" in report["results"][3]["detail"]
    assert not report["passed"] and "last words" in report["messages"]["kernels"]


def statuses(part, bench):
    return {result["name"]: result["status"] for result in run_part(part, bench)}


def test_a_kernel_that_is_wrong_or_raises_on_the_device_fails_alone(tmp_path, monkeypatch):
    def spoilt(name, change):
        def form(*arguments):
            result = TABLE[name].reference(*arguments)
            return change(result) if result.is_meta else result

        return TABLE[name]._replace(reference=form, has_triton=False)

    changes = {"grey": lambda out: out + 1, "sample": lambda out: out.numpy(), "best_corners": lambda out: out}
    monkeypatch.setattr(agreement, "TABLE", {name: spoilt(name, change) for name, change in changes.items()})
    with Counter():
        found = statuses("kernels", Bench(str(STAND_IN), 10, tmp_path, tmp_path))
    assert [found[f"{name}, torch"] for name in changes] == ["failed", "failed", "passed"]


@pytest.mark.filterwarnings("ignore:CUDA is not available")
def test_a_gpu_that_is_asked_for_and_missing_is_a_failure(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert statuses("device", Bench("cuda", 10, tmp_path, tmp_path)) == {"cuda": "failed"}


def test_an_engine_that_a_card_lacks_is_skipped_but_one_that_garbles_fails(tmp_path, monkeypatch):
    def lacking(*_):
        raise HardwareError("NVDEC could not decode every frame")

    def garbling(*_):
        raise WrongFramesError("its frames differ")

    monkeypatch.setattr(agreement, "check_decoder", lacking)
    monkeypatch.setattr(agreement, "check_encoder", garbling)
    bench = Bench("cuda", 10, tmp_path, tmp_path)
    bench.device = torch.device("cuda", 0)
    assert list(statuses("engines", bench).values()) == ["failed", "skipped", "skipped", "failed", "failed"]
