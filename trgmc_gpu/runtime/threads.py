"""Torch's settings and threads for our own work: exact arithmetic, and using several cores at once.

Torch splits each operation among its threads, which gains little on operations as small as ours. Whole batches side
by side, each in a thread, gain far more.
"""

import ctypes
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_FULL_PRECISION = ("ieee", "none")  # the values of `fp32_precision` under which float32 means float32
_PRODUCTS = frozenset(("matmul", "__matmul__", "bmm", "mm", "conv2d"))

_MAX_THREADS = 4  # they share Python's lock, so more would mostly wait
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


@contextmanager
def exact_arithmetic() -> Iterator[None]:
    """Work with no gradients, no autocast and no TF32, and with torch's usual default device and type.

    It serves as a decorator too. Each setting costs nothing unless the caller has changed it.
    """
    with ExitStack() as stack:
        stack.enter_context(torch.no_grad())
        for kind in ("cpu", "cuda"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        if torch.empty(0).device.type != "cpu":
            stack.enter_context(torch.device("cpu"))
        if shortened := _devices_with_short_products():
            stack.enter_context(_Float64Products(shortened))
        if not _float32_default.is_undisturbed():
            stack.enter_context(_float32_default.held())
        yield


def _devices_with_short_products() -> set[str]:
    """The kinds of device on which torch would now multiply float32 matrices as TF32 or bfloat16."""
    backends: Any = torch.backends
    precision = {"cuda": backends.cuda.matmul.fp32_precision, "cpu": backends.mkldnn.matmul.fp32_precision}
    return {kind for kind, setting in precision.items() if setting not in _FULL_PRECISION}


class _Float64Products(TorchFunctionMode):
    """Multiplies float32 matrices in float64, which no flag shortens.

    TF32 keeps 11 bits, which is a third of a pixel. Its flags belong to the whole process, so changing them would
    reach into the caller's other threads; a mode belongs to one thread.
    """

    def __init__(self, device_types: set[str]) -> None:
        super().__init__()
        self._device_types = device_types

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if getattr(func, "__name__", None) not in _PRODUCTS or not self._would_be_shortened(args[0]):
            return func(*args, **kwargs)
        widened = [value.double() if isinstance(value, Tensor) else value for value in args]
        return func(*widened, **kwargs).float()

    def _would_be_shortened(self, factor: Tensor) -> bool:
        return factor.dtype == torch.float32 and factor.device.type in self._device_types


class _Float32Default:
    """Torch has one default type for all threads, so the last of ours to finish gives the caller's back."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._callers = torch.float32

    def is_undisturbed(self) -> bool:
        """The usual case takes no lock, which a forked DataLoader worker could inherit in its locked state."""
        return torch.get_default_dtype() == torch.float32 and not self._holders

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            self._holders += 1
            if self._holders == 1:
                self._callers = torch.get_default_dtype()
                torch.set_default_dtype(torch.float32)
        try:
            yield
        finally:
            with self._lock:
                if self._holders == 1:
                    torch.set_default_dtype(self._callers)
                self._holders -= 1


_float32_default = _Float32Default()


class _SharedThreads(NamedTuple):
    pool: ThreadPoolExecutor
    number: int
    threads: int  # torch's, before they were shared


_pool: ContextVar[_SharedThreads | None] = ContextVar("pool", default=None)


@contextmanager
def thread_pool(device: torch.device) -> Iterator[None]:
    """On the CPU, share this thread's torch threads among a pool of threads, for `side_by_side`."""
    threads = torch.get_num_threads()
    count = min(threads, _MAX_THREADS)
    if device.type != "cpu" or count == 1 or _pool.get() is not None:
        yield
        return
    shares = threads // count, threads
    with ThreadPoolExecutor(count, "trgmc_gpu", _keep_to_share, shares) as pool:
        token = _pool.set(_SharedThreads(pool, count, threads))
        try:
            _keep_to_share(*shares)
            yield
        finally:
            _pool.reset(token)
            torch.set_num_threads(threads)


@contextmanager
def one_thread() -> Iterator[None]:
    """For a live frame, whose operations are too small to share out.

    After each one that is, OpenMP's other threads spin for milliseconds, on cores that a decoder or a detector needs.
    """
    threads = torch.get_num_threads()
    setters = _own_thread_setters() if threads > 1 else []
    try:
        for set_threads in setters:
            set_threads(1)
        yield
    finally:
        for set_threads in setters:
            set_threads(threads)


@cache
def _own_thread_setters() -> list[Callable[[int], object]]:
    """What `torch.set_num_threads` calls for its own thread, where the system lets us find it.

    That function also sets the count of every thread that starts meanwhile, which may be one of the user's.
    """
    library = ctypes.PyDLL(torch._C.__file__)
    names = "omp_set_num_threads", "MKL_Set_Num_Threads_Local"
    return [getattr(library, name) for name in names if hasattr(library, name)]


def thread_count() -> int:
    active = _pool.get()
    return 1 if active is None else active.number


def codec_threads() -> int:
    """As many as torch may use, so that worker processes do not oversubscribe the cores."""
    active = _pool.get()
    return torch.get_num_threads() if active is None else active.threads


def side_by_side(work: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
    """`map`, a few items ahead, within a `thread_pool`. The work runs under `exact_arithmetic`."""
    active = _pool.get()
    if active is None:
        yield from map(work, items)
        return
    pool, count, _ = active
    run = _in_callers_modes(work)
    pending: deque[Future[_Result]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(run, item))
            if len(pending) > count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        wait([future for future in pending if not future.cancel()])


def _in_callers_modes(work: Callable[..., _Result]) -> Callable[..., _Result]:
    """Torch's modes are each thread's own, so a worker must take on its caller's."""
    exact = exact_arithmetic()(work)
    return torch.inference_mode()(exact) if torch.is_inference_mode_enabled() else exact


def _keep_to_share(share: int, default: int) -> None:
    """Torch's count is each thread's own, but setting it also sets it for new threads; so one of them puts it back."""
    torch.get_num_threads()  # a thread's first call would overwrite the setting
    torch.set_num_threads(share)
    other = threading.Thread(target=torch.set_num_threads, args=(default,))
    other.start()
    other.join()
