"""A stand-in for a GPU, which counts the operations launched on it, the waits for it and the memory it holds.

Its tensors claim to be on torch's `meta` device, so that work is batched as for a GPU, and compute on the CPU.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any
from weakref import WeakSet, finalize

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from ..alignment import Alignment
from ..config import Config
from ..jobs.drawing import Drawing
from ..jobs.ignoring import IgnoredRegions
from ..jobs.job import Job, Settings
from ..jobs.outputs import Outputs
from ..runtime.arithmetic import exact_arithmetic
from ..video.output.codecs import H264
from ..video.sources import open_clip

STAND_IN = torch.device("meta")
_SIZED_BY_VALUES = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


class _Held(Tensor):
    on_cpu: Tensor
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __new__(cls, values: Tensor) -> _Held:
        held = Tensor._make_wrapper_subclass(cls, values.shape, values.stride(), dtype=values.dtype, device=STAND_IN)
        held.on_cpu = values
        return held

    @classmethod
    def __torch_dispatch__(cls, *_: Any, **__: Any) -> Any:  # type: ignore[override]
        raise RuntimeError("a tensor of the stand-in device was used outside its `Counter`")


class Counter(TorchDispatchMode):
    """Inside its `with` block, this thread can use the device `STAND_IN`."""

    def __init__(self) -> None:
        super().__init__()
        self.launches = self.waits = self.held_bytes = self.peak_bytes = 0
        self._storages: WeakSet[torch.UntypedStorage] = WeakSet()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        is_held = any(isinstance(leaf, _Held) for leaf in tree_leaves((args, kwargs)))
        target = kwargs.get("device")
        if not is_held and target != STAND_IN:
            return func(*args, **kwargs)
        if func is torch.ops.aten._conj.default:  # its lazy flag would be lost on the way to the CPU's kernels
            func = torch.ops.aten.conj_physical.default
        is_download = target not in (None, STAND_IN)
        self.launches += not func.is_view
        self.waits += is_download or _needs_values(func, args)
        args, kwargs = tree_map_only(_Held, lambda held: held.on_cpu, (args, kwargs))
        result = func(*args, **(kwargs if target is None else kwargs | {"device": torch.device("cpu")}))
        return result if is_download else tree_map_only(Tensor, self._hold, result)

    def _hold(self, values: Tensor) -> _Held:
        storage = values.untyped_storage()
        if storage not in self._storages:
            self._storages.add(storage)
            self._count(storage.nbytes())
            finalize(storage, self._count, -storage.nbytes())
        return _Held(values)

    def _count(self, change: int) -> None:
        self.held_bytes += change
        self.peak_bytes = max(self.peak_bytes, self.held_bytes)


def _needs_values(func: Any, args: Any) -> bool:
    """Whether the host must know something that the device computes."""
    if func.overloadpacket in (torch.ops.aten.index, torch.ops.aten.index_put, torch.ops.aten.index_put_):
        return any(index is not None and index.dtype == torch.bool for index in args[1])
    return not _SIZED_BY_VALUES.isdisjoint(func.tags)


def count_output(kind: str, path: Path, alignment: Alignment, folder: Path) -> tuple[float, float]:
    """Launches and waits a frame, to write one output into `folder`. They include the background that it needs."""
    clip, job = open_clip(path), Job(str(path), str(folder), str(path))
    outputs = Outputs(clip, alignment, STAND_IN, IgnoredRegions(Settings(Config(), (kind,))), Drawing(), H264)
    counter = Counter()
    with exact_arithmetic(), counter:
        outputs.write({kind: Path(job.file(kind))}, lambda _: None)
    return counter.launches / len(alignment), counter.waits / len(alignment)
