"""Every block of code in docs/guides.md, in order and as written."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np

from tests.estimation.test_reference import drone_s_files
from tests.support import encode, filmed
from trgmc_gpu.evaluation.demo import demo_landmarks

GUIDES = Path(__file__).parents[2] / "docs" / "guides.md"


def test_the_guides_run_and_write_the_files_that_they_name(tmp_path):
    from ultralytics import YOLO

    YOLO("yolo11n.yaml").save(tmp_path / "yolo11n.pt")  # random weights, so that nothing is downloaded
    for name in ("golf", "tennis"):
        (tmp_path / "clips" / name).mkdir(parents=True)
        encode(tmp_path / "clips" / name / "a.mp4", filmed("pan", 72)[1])
    drone_s_files(tmp_path, "degrees")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    text, printed = GUIDES.read_text("utf-8"), ""
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "csv":
            (tmp_path / "points.csv").write_text(code)
            continue
        command = {"sh": ["sh", "-ec"], "python": [sys.executable, "-c"]}[language]
        result = subprocess.run([*command, code], cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert result.returncode == 0, code + result.stderr
        printed += result.stdout

    assert printed.count("torch.Size([2, 16, 3, 112, 112]) tensor([") == 2 and "tensor([0, 1])" in printed
    assert "1    36.0\n2    36.0" in printed
    assert set(re.findall(r"`(?!KEY)(\w+\.(?:mp4|png|csv|txt))`", text)) <= {path.name for path in tmp_path.rglob("*")}
    assert np.allclose(np.loadtxt(tmp_path / "points.csv", delimiter=",", skiprows=1), demo_landmarks())
