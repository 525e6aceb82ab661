"""Using several cores at once.

Torch splits each operation among its threads, which gains little on operations as small as ours. Whole batches side
by side, each in a thread, gain far more.
"""

import ctypes
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import NamedTuple, TypeVar

import torch

from .arithmetic import exact_arithmetic

_MAX_THREADS = 4  # they share Python's lock, so more would mostly wait
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class _SharedThreads(NamedTuple):
    pool: ThreadPoolExecutor
    number: int
    threads: int  # torch's, before they were shared


_pool: ContextVar[_SharedThreads | None] = ContextVar("pool", default=None)


@contextmanager
def thread_pool(device: torch.device) -> Iterator[None]:
    """On the CPU, share this thread's torch threads among a pool of threads, for `side_by_side` and `shared_out`."""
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


def shared_out(work: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """`side_by_side` for a caller that would only wait. It works too, so that its freed memory is used again."""
    waiting, results = deque(enumerate(items)), {}

    def take_turns() -> None:
        try:
            while (entry := _next_of(waiting)) is not None:
                results[entry[0]] = work(entry[1])
        finally:
            waiting.clear()

    active, run = _pool.get(), _in_callers_modes(take_turns)
    others = [] if active is None else [active.pool.submit(run) for _ in range(active.number - 1)]
    token = _pool.set(None)
    try:
        run()
    finally:
        _pool.reset(token)
        started = [future for future in others if not future.cancel()]
        wait(started)
    for future in started:
        future.result()
    return [results[number] for number in range(len(items))]


def _next_of(waiting: deque[_Item]) -> _Item | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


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
