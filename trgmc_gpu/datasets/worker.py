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
from typing import Any

from ..errors import TrgmcError

_GRACE = 2.0  # seconds to remove temporary files, once the parent has gone


def main() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a library that prints must not garble the answers
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()

    def send(kind: str, value: object = None) -> None:
        pickle.dump((kind, value), answers)
        answers.flush()

    with suppress(BrokenPipeError):
        try:
            _serve(requests, send)
        except TrgmcError as error:
            send("fatal", error)


def _listen(requests: queue.SimpleQueue[Any]) -> None:
    with suppress(EOFError, pickle.UnpicklingError), open(os.dup(0), "rb") as stream:
        while True:
            requests.put(pickle.load(stream))
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(_GRACE)
    os._exit(1)


def _serve(requests: queue.SimpleQueue[Any], send: Callable[..., None]) -> None:
    import torch

    from ..devices import resolve_device
    from .running import Runner

    settings, number, threads = requests.get()
    torch.set_num_threads(threads)
    with warnings.catch_warnings(record=True) as caught:
        device = resolve_device(settings.device)
    if device.type == "cuda":
        device = torch.device("cuda", number % torch.cuda.device_count()) if device.index is None else device
        torch.cuda.set_device(device)
    last_beat = 0.0

    def beat(frames: int) -> None:
        nonlocal last_beat
        if time.monotonic() - last_beat > 0.2:
            last_beat = time.monotonic()
            send("alive")

    runner = Runner(settings, device, lambda label, total: nullcontext(beat))
    send("ready", (runner.batch_size, [str(warning.message) for warning in caught]))
    while True:
        for record in runner.run(requests.get()):
            send("record", record)


if __name__ == "__main__":
    try:
        main()
    finally:
        os._exit(0)  # all is written, and torch is slow to shut down
