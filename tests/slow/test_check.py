"""The whole check of a device, on short clips."""

import json
import os
import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch

from trgmc_gpu.evaluation.check.bench import Bench
from trgmc_gpu.evaluation.check.part import run_part
from trgmc_gpu.evaluation.stand_in import STAND_IN, Counter
from trgmc_gpu.render import footage
from trgmc_gpu.runtime import devices


def test_it_passes_with_no_program_on_the_path(tmp_path, device):
    flags = "--check", "--frames", "20", "--device", device.type.replace("meta", "cpu"), "-o", tmp_path
    path = {} if device.type == "cuda" else {"PATH": ""}  # Triton builds its launcher with the C compiler
    subprocess.run([sys.executable, "-m", "trgmc_gpu.evaluation", *flags], check=True, env=os.environ | path)
    results = json.loads((tmp_path / "check.json").read_text())["results"]
    assert len({result["part"] for result in results}) == 9
    assert all(result["detail"] for result in results if result["status"] == "skipped")
    assert (tmp_path / "profile.txt").read_text().count("\n# ") == 2


@pytest.mark.parametrize(
    ("part", "status"), [("alignments", "passed"), ("outputs", "passed"), ("transform", "measured")]
)
def test_its_parts_run_on_a_second_device(tmp_path, part, status):
    with Counter():
        results = list(run_part(part, Bench(str(STAND_IN), 20, tmp_path, tmp_path)))
    assert results and not [result for result in results if result["status"] != status]


def test_it_sees_a_device_that_draws_wrongly(tmp_path, monkeypatch):
    def upload(plane, to):
        return devices.upload(plane.roll(4, -1) if to == STAND_IN and torch.is_tensor(plane) else plane, to)

    monkeypatch.setattr(footage, "devices", SimpleNamespace(**vars(devices) | {"upload": upload}))
    with Counter():
        results = list(run_part("outputs", Bench(str(STAND_IN), 20, tmp_path, tmp_path)))
    assert [result["name"] for result in results if result["status"] == "passed"] == ["transforms"]
    assert not [result for result in results if "Traceback" in result["detail"]]
