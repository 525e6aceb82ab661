"""Each use keeps to the counts of work in `budget.json`, so that it cannot grow slower unnoticed.

`python -m tests.test_budget` writes that file anew. A commit that raises a count says why.
"""

import json
import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import pytest
import torch

from tests.counting import on_the_cpu, on_the_stand_in
from tests.kernels.support import BUILDS, needs_triton
from tests.support import NO_LAYER, alignment_of, encode, filmed
from trgmc_gpu import Compensate, OnlineAligner, align, render
from trgmc_gpu.cli import main
from trgmc_gpu.evaluation.stand_in import STAND_IN

FILE = Path(__file__).with_name("budget.json")
MAX_GROWTH = 1.1
MIN_SHARE = 0.7  # of a budget; below it, the budget would let the gain be lost again
ON_CPU = "align", "short clip", "live", "transform", "stored", "panorama", "masks", "stabilize", "command"
ON_GPU = "align", "transform", "panorama", "masks", "stabilize"
pytestmark = pytest.mark.skipif(not BUILDS, reason="the budgets are those of the compiled kernels")


@cache
def uses(folder, device):
    scene, frames = filmed("pan", 96)
    long, short = encode(folder / "long.mp4", frames), encode(folder / "short.mp4", frames[:24])
    known = replace(alignment_of(scene.truth[:24]), _evidence=NO_LAYER)
    clips = torch.from_numpy(frames[:64].copy()).permute(0, 3, 1, 2).unflatten(0, (4, 16))
    stored = [alignment_of(truth) for truth in scene.truth[:64].split(16)]
    return {
        "align": lambda: align(long, device=device),
        "short clip": lambda: align(short, device=device),
        "live": lambda: list(map(OnlineAligner(device=device).update, frames[:40])),
        "transform": lambda: Compensate()(clips.to(device)),
        "stored": lambda: Compensate()(clips.to(device), alignment=stored),
        "panorama": lambda: list(render.panorama(short, known, device=device)),
        "masks": lambda: list(render.foreground(short, known, device=device)),
        "stabilize": lambda: list(render.stabilize(short, known, device=device)),
        "command": lambda: main(["-q", "--overwrite", "--device", "cpu", "-o", str(folder), str(short)]),
    }


def count(side, name, folder):
    return on_the_cpu(uses(folder, "cpu")[name]) if side == "cpu" else on_the_stand_in(uses(folder, STAND_IN)[name])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("budget")


@pytest.mark.parametrize(
    ("side", "name"),
    [("cpu", name) for name in ON_CPU] + [pytest.param("gpu", name, marks=needs_triton) for name in ON_GPU],
)
def test_each_use_keeps_to_its_budget(side, name, folder):
    budget, counts = json.loads(FILE.read_text())[side][name], count(side, name, folder)
    assert counts.keys() == budget.keys()
    assert not {kind: (used, budget[kind]) for kind, used in counts.items() if used > MAX_GROWTH * budget[kind]}
    assert not {kind: (used, budget[kind]) for kind, used in counts.items() if used < MIN_SHARE * budget[kind]}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sides = {"cpu": ON_CPU, "gpu": ON_GPU}
        budgets = {side: {name: count(side, name, Path(scratch)) for name in names} for side, names in sides.items()}
    FILE.write_text(json.dumps(budgets, indent=2, sort_keys=True) + "\n")
