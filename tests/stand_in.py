"""Making `auto` mean the stand-in, as it means CUDA on a machine with a GPU. Run as a module, it is a worker."""

from contextlib import contextmanager
from unittest.mock import patch

from trgmc_gpu.datasets import pool, worker
from trgmc_gpu.evaluation.stand_in import STAND_IN, Counter
from trgmc_gpu.runtime import devices


@contextmanager
def as_the_gpu():
    usual = devices._automatic_device
    with (
        patch.object(devices, "_automatic_device", lambda: "cuda" if usual() == "cuda" else str(STAND_IN)),
        patch.object(pool, "_WORKER", __spec__.name),
        Counter(),
    ):
        yield STAND_IN


if __name__ == "__main__":
    with as_the_gpu():
        worker.main()
