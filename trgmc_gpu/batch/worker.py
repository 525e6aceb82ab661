"""A worker process. It takes lists of jobs on standard input, and answers on standard output, in pickles."""

from __future__ import annotations

import math
import os
import pickle
import queue
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from ..errors import TrgmcError
from ..runtime.machine import importing_torch
from ..runtime.progress import heartbeat_listeners, no_progress
from .pool import Fatal, Finished, Heartbeat, Lost, Message, Ready, Start, Team

if TYPE_CHECKING:
    import torch

_GRACE = 2.0  # seconds to remove temporary files, once the parent has gone
_HEARTBEAT_SECONDS = 0.2  # at least, between two; progress can come with every frame
_CARD_BYTES = 3 << 30  # of a GPU for each worker, by estimate: its context, the frames of eight clips, and a batch
_TEAM_SHARE = 0.75  # of the free memory, which leaves some for a clip that is larger than the others


def main() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a library that prints must not garble the answers
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()

    def send(message: Message) -> None:
        answers.write(pickle.dumps(message))  # in one piece, since any thread may send a heartbeat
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

    if cards := _cards_in_turn(name):
        name = f"cuda:{cards[number % len(cards)]}"
    device = resolve_device(name)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    return device


def join_team(start: Start, device: torch.device) -> Team:
    """Take this worker's share of the cores and of its card. Returns the team, cut down to fit if `start` allows."""
    import torch

    from ..runtime.devices import share_card

    team = start.team
    if device.type == "cuda":
        cards = _cards_in_turn(start.settings.device) or [device.index]
        if start.may_shrink:
            # To ask another card what is free would open a context there.
            sizes = [torch.cuda.get_device_properties(card).total_memory for card in cards]
            room = _TEAM_SHARE * min(torch.cuda.mem_get_info(device)[0], *sizes)
            team = team._replace(workers=min(team.workers, len(cards) * max(1, int(room // _CARD_BYTES))))
        share_card(math.ceil(team.workers / len(cards)))
    torch.set_num_threads(team.threads)
    return team


def _cards_in_turn(name: str) -> Sequence[int]:
    """The GPUs that workers take in turn; none if `name` is one device."""
    import torch

    return range(torch.cuda.device_count() if name in ("auto", "cuda") and torch.cuda.is_available() else 0)


def _serve(requests: queue.SimpleQueue[Any], send: Callable[[Message], None]) -> None:
    with importing_torch():
        from ..kernels.forms import triton_forms
        from .running import Runner

    start: Start = requests.get()
    with warnings.catch_warnings(record=True) as caught:
        device = take_device(start.settings.device, start.number)
        team = join_team(start, device)
        triton_forms(device)  # the first worker compiles them for all, and a fault is no clip's
    last_beat = 0.0

    def beat() -> None:
        nonlocal last_beat
        if time.monotonic() - last_beat > _HEARTBEAT_SECONDS:
            last_beat = time.monotonic()
            send(Heartbeat())

    heartbeat_listeners.append(beat)
    runner = Runner(start.settings, device, no_progress, raise_device_faults=True)
    send(Ready(runner.batch_size, [str(warning.message) for warning in caught], team.workers))
    while True:
        for record in runner.run(requests.get()):
            send(Finished(record))


if __name__ == "__main__":
    try:
        main()
    finally:
        os._exit(0)  # all is written, and torch is slow to shut down
