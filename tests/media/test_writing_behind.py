import threading

import av
import pytest

from trgmc_gpu.media.encoding import write_video
from trgmc_gpu.runtime.queues import WriteBehind

HUGE = 1 << 30  # pixels; only the fewest of such pictures may wait


def test_items_are_written_in_order_in_another_thread_and_few_wait():
    written, threads = [], set()

    def write(items):
        threads.add(threading.current_thread())
        written.extend(items)

    with WriteBehind(write) as writer:
        for number in range(200):
            writer.put(number, HUGE)
            assert number - len(written) <= 3
    (thread,) = threads
    assert written == list(range(200)) and thread is not threading.current_thread() and not thread.is_alive()


@pytest.mark.parametrize("count", [1, 100])
def test_the_writer_s_error_reaches_the_caller(count):
    def write(items):
        next(items)
        raise OSError("no room")

    with pytest.raises(OSError, match="no room"), WriteBehind(write) as writer:
        for number in range(count):
            writer.put(number, HUGE)


@pytest.mark.parametrize("fault", [KeyboardInterrupt, ValueError])
def test_a_fault_while_drawing_leaves_no_file_and_no_thread(tmp_path, fault):
    def frames():
        yield from (av.VideoFrame(32, 32, "yuv420p") for _ in range(50))
        raise fault

    before = set(threading.enumerate())
    with pytest.raises(fault):
        write_video(tmp_path / "a.mp4", frames(), None)
    assert not list(tmp_path.iterdir()) and set(threading.enumerate()) <= before
