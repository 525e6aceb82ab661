"""A worker process. It takes lists of jobs on standard input, and answers on standard output, in pickles."""

from __future__ import annotations

import os
import pickle
import queue
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import TYPE_CHECKING, Any

from ..errors import TrgmcError
from ..runtime.importing import importing_torch
from .messages import Fatal, Finished, Heartbeat, Lost, Message, Ready, Start

if TYPE_CHECKING:
    import torch

_GRACE = 2.0  # seconds to remove temporary files, once the parent has gone
_HEARTBEAT_SECONDS = 0.2  # at least, between two; progress can come with every frame


def main() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a library that prints must not garble the answers
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()

    def send(message: Message) -> None:
        pickle.dump(message, answers)
        answers.flush()

    with suppress(BrokenPipeError):
        try:
            _serve(requests, send)
        except TrgmcError as error:
            send(Fatal(error))
        except Exception as error:
            first_line = str(error).partition("\n")[0]
            send(Lost(f"{type(error).__name__}: {first_line}"))


def _listen(requests: queue.SimpleQueue[Any]) -> None:
    with suppress(EOFError, pickle.UnpicklingError), open(os.dup(0), "rb") as stream:
        while True:
            requests.put(pickle.load(stream))
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(_GRACE)
    os._exit(1)


def take_device(name: str, number: int) -> torch.device:
    """Choose worker `number`'s card before any is used, since using one opens a context that holds its memory."""
    import torch

    from ..runtime.devices import resolve_device

    if name in ("auto", "cuda") and torch.cuda.is_available():
        name = f"cuda:{number % torch.cuda.device_count()}"
    device = resolve_device(name)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    return device


def _serve(requests: queue.SimpleQueue[Any], send: Callable[[Message], None]) -> None:
    with importing_torch():
        import torch

        from ..jobs.running import Runner

    start: Start = requests.get()
    torch.set_num_threads(start.threads)
    with warnings.catch_warnings(record=True) as caught:
        device = take_device(start.settings.device, start.number)
    last_beat = 0.0

    def beat(frames: int) -> None:
        nonlocal last_beat
        if time.monotonic() - last_beat > _HEARTBEAT_SECONDS:
            last_beat = time.monotonic()
            send(Heartbeat())

    runner = Runner(start.settings, device, lambda label, total: nullcontext(beat), raise_device_faults=True)
    send(Ready(runner.batch_size, [str(warning.message) for warning in caught]))
    while True:
        for record in runner.run(requests.get()):
            send(Finished(record))


if __name__ == "__main__":
    try:
        main()
    finally:
        os._exit(0)  # all is written, and torch is slow to shut down
