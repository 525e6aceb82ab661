"""A stand-in for a GPU, which counts its launches, the waits for it, and the bytes that it moves and holds.

Its tensors claim to be on torch's `meta` device, so that work is batched as for a GPU, and compute on the CPU.
"""

from collections.abc import Callable
from functools import cache
from typing import Any
from weakref import WeakSet, finalize

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

STAND_IN, _CPU = torch.device("meta"), torch.device("cpu")
_SIZED_BY_VALUES = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
_INDEXING, _COPIES = ("index", "index_put", "index_put_"), ("_to_copy", "copy_")
_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd


class _Held(Tensor):
    on_cpu: Tensor
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __new__(cls, values: Tensor) -> "_Held":
        with torch._C._InferenceMode(values.is_inference()):  # a view is of the same kind as its base
            held = Tensor._make_wrapper_subclass(
                cls, values.shape, values.stride(), values.storage_offset(), dtype=values.dtype, device=STAND_IN
            )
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

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # nothing is compiled here, and the guard against it is slow

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        target = kwargs.get("device")
        if _Held not in types and target != STAND_IN:
            return func(*args, **kwargs)
        if _is_composite(func):  # in inference mode it arrives whole, though a GPU launches its parts
            with self:
                return func._op_dk(_COMPOSITE, *args, **kwargs)
        if func is torch.ops.aten._conj.default:  # its lazy flag would be lost on the way to the CPU's kernels
            func = torch.ops.aten.conj_physical.default
        name = func._opname
        _refuse_mixed_devices(name, args)
        is_download = not args[0].is_meta if name == "copy_" else target not in (None, STAND_IN)
        self.waits += is_download or _needs_values(func, args)
        args = _each_tensor(_released, args)
        kwargs = {key: _CPU if key == "device" else _each_tensor(_released, value) for key, value in kwargs.items()}
        result = func(*args, **kwargs)
        if not func.is_view and name != "_unsafe_view":
            self.launches += 1
            _each_tensor(self._move, (args, result))
        if "fft" in name:
            self.fft_shapes.add((name, args[0].shape))
        return result if is_download else _each_tensor(self._hold, result)

    def _move(self, values: Tensor) -> None:
        self.moved_bytes += min(values.nbytes, values.untyped_storage().nbytes())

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


def _each_tensor(change: Callable[[Tensor], Any], value: Any) -> Any:
    """Torch's `tree_map` would take most of the stand-in's time."""
    if type(value) in (list, tuple):
        return type(value)([_each_tensor(change, part) for part in value])
    return change(value) if isinstance(value, Tensor) else value


def _released(tensor: Tensor) -> Tensor:
    if tensor.is_meta and not isinstance(tensor, _Held):
        raise RuntimeError("a list cannot go straight to the stand-in; make it a tensor on the CPU first")
    return getattr(tensor, "on_cpu", tensor)


@cache
def _is_composite(func: Any) -> bool:
    return torch._C._dispatch_has_kernel_for_dispatch_key(func.name(), _COMPOSITE)


def _refuse_mixed_devices(name: str, args: Any) -> None:
    """Copies may cross between devices, and indices and single numbers may be on the CPU."""

    def refuse(tensor: Tensor) -> None:
        if not tensor.is_meta and tensor.ndim:
            raise RuntimeError(f"{name}: expected all tensors to be on the same device")

    if name not in _COPIES:
        _each_tensor(refuse, args[:1] + args[2:] if name in _INDEXING else args)


def _needs_values(func: Any, args: Any) -> bool:
    """Whether the host must know something that the device computes."""
    if func._opname in _INDEXING:
        return any(index is not None and index.dtype == torch.bool for index in args[1])
    return not _SIZED_BY_VALUES.isdisjoint(func.tags)
