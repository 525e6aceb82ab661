"""The compiled twins of `geometry` give what its torch and NumPy forms do."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.kernels.support import each_build
from trgmc_gpu import geometry


def matrices(*shape):
    return torch.eye(3) + torch.from_numpy(np.random.default_rng(len(shape)).uniform(-0.3, 0.3, (*shape, 3, 3)))


def points(*shape):  # some land behind the camera
    return torch.from_numpy(np.random.default_rng(0).uniform(-9, 9, (*shape, 2)))


CALLS = [
    *((name, each) for name in ("invert", "normalise") for each in (matrices(), matrices(0), matrices(4, 2).mT)),
    *((name, matrices(5).numpy()) for name in ("invert", "normalise")),
    ("chain", matrices(9), torch.arange(9) % 4 == 1),
    ("chain", matrices(0), torch.zeros(0, dtype=torch.bool)),
    *(
        ("project", matrices(*own), points(*its))
        for own, its in [((), (7,)), ((3,), (7,)), ((), (3, 7)), ((3,), (3, 7))]
    ),
    *(("project", matrices(*own), points(*its)) for own, its in [((0,), (7,)), ((2,), (0,)), ((2, 1), (3, 7))]),
    ("landings", matrices(4, 2).float(), points(6)),
]


@each_build
@pytest.mark.parametrize("call", CALLS, ids=lambda call: call[0])
def test_both_forms_agree(call, build, monkeypatch):
    results = []
    for twins in (build, None):
        monkeypatch.setattr(geometry, "compiled_kernels", lambda twins=twins: twins)
        results.append(getattr(geometry, call[0])(*call[1:]))
    assert type(results[0]) is type(results[1])
    assert_close(*results, rtol=1e-10, atol=1e-12)


@each_build
def test_arrays_that_do_not_fit_each_other_are_refused(build):
    three, two = matrices(3).numpy(), np.empty((2, 3, 3))
    for call in (
        lambda: build.invert(three, two),
        lambda: build.chain(three, np.zeros(2, bool), np.empty_like(three)),
        lambda: build.project(three, points(2, 5).numpy(), 1e-6, np.empty((2, 5, 2))),
        lambda: build.project(two, points(2, 4).numpy(), 1e-6, np.empty((2, 5, 2))),
    ):
        with pytest.raises(ValueError):
            call()
