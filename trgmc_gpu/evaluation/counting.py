"""A stand-in for a GPU, which counts its launches, the waits for it, and the bytes that it moves and holds.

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
_INDEXING, _COPIES = ("index", "index_put", "index_put_"), ("to", "_to_copy", "copy_")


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

    def tolist(self) -> Any:
        return self.cpu().tolist()


class Counter(TorchDispatchMode):
    """Inside its `with` block, this thread can use the device `STAND_IN`. As on a GPU, devices must not be mixed."""

    def __init__(self) -> None:
        super().__init__()
        self.launches = self.waits = self.held_bytes = self.peak_bytes = 0
        self.moved_bytes = 0  # of each launch's arguments and results
        self.fft_shapes: set[tuple[str, torch.Size]] = set()
        self._storages: WeakSet[torch.UntypedStorage] = WeakSet()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        target = kwargs.get("device")
        if _Held not in types and target != STAND_IN:
            return func(*args, **kwargs)
        if func is torch.ops.aten._conj.default:  # its lazy flag would be lost on the way to the CPU's kernels
            func = torch.ops.aten.conj_physical.default
        name = func.overloadpacket.__name__
        _refuse_mixed_devices(name, args)
        is_download = not args[0].is_meta if name == "copy_" else target not in (None, STAND_IN)
        self.waits += is_download or _needs_values(func, args)
        args, kwargs = tree_map_only(_Held, lambda held: held.on_cpu, (args, kwargs))
        result = func(*args, **(kwargs if target is None else kwargs | {"device": torch.device("cpu")}))
        if not func.is_view:
            self.launches += 1
            self.moved_bytes += sum(min(t.nbytes, t.untyped_storage().nbytes()) for t in _tensors((args, result)))
        if "fft" in name:
            self.fft_shapes.add((name, args[0].shape))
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


def _tensors(value: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(value) if isinstance(leaf, Tensor)]


def _refuse_mixed_devices(name: str, args: Any) -> None:
    """Copies may cross between devices, and indices and single numbers may be on the CPU."""
    operands = _tensors(args[:1] + args[2:] if name in _INDEXING else args)
    if name not in _COPIES and any(not tensor.is_meta and tensor.ndim for tensor in operands):
        raise RuntimeError(f"{name}: expected all tensors to be on the same device")


def _needs_values(func: Any, args: Any) -> bool:
    """Whether the host must know something that the device computes."""
    if func.overloadpacket.__name__ in _INDEXING:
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
