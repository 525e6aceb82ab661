"""Making `auto` mean the stand-in, as it means CUDA on a machine with a GPU. Run as a module, it is a worker."""

from contextlib import contextmanager
from unittest.mock import patch

import torch

from trgmc_gpu.batch import pool, worker
from trgmc_gpu.evaluation.stand_in import STAND_IN, Counter
from trgmc_gpu.runtime import devices


class AtomicSums(Counter):
    """Adds scattered floats in another order each time, as CUDA does, so that no test relies on their last bit."""

    def __init__(self):
        super().__init__()
        self.generator = torch.Generator().manual_seed(0)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func._opname in ("index_add_", "index_add", "scatter_add_", "scatter_add") and args[0].is_meta:
            sums, dim, index, values = args
            order = torch.randperm(values.shape[dim], generator=self.generator)
            with self:
                index, values = (each.index_select(dim % each.ndim, order.to(STAND_IN)) for each in (index, values))
            args = sums, dim, index, values
        return super().__torch_dispatch__(func, types, args, kwargs)


@contextmanager
def as_the_gpu():
    usual = devices._automatic_device
    with (
        patch.object(devices, "_automatic_device", lambda: "cuda" if usual() == "cuda" else str(STAND_IN)),
        patch.object(pool, "_WORKER", __spec__.name),
        AtomicSums(),
    ):
        yield STAND_IN


if __name__ == "__main__":
    with as_the_gpu():
        worker.main()
