import threading

import pytest
import torch

from tests.support import gap
from trgmc_gpu import align, render
from trgmc_gpu.runtime.threads import side_by_side, thread_pool

CPU = torch.device("cpu")


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


def threads_of_a_new_thread():
    seen = []
    thread = threading.Thread(target=lambda: seen.append(torch.get_num_threads()))
    thread.start()
    thread.join()
    return seen[0]


def test_threads_run_at_once_in_order_and_leave_torch_as_it_was(three_threads):
    together, alive = threading.Barrier(3, timeout=30), threading.active_count()

    def work(number):
        together.wait()
        return number, torch.get_num_threads(), torch.is_grad_enabled()

    with thread_pool(CPU):
        assert list(side_by_side(work, range(6))) == [(number, 1, False) for number in range(6)]
        assert threads_of_a_new_thread() == 3
    assert torch.get_num_threads() == threads_of_a_new_thread() == 3 and threading.active_count() == alive


@pytest.mark.parametrize("failing", range(3))
def test_an_error_in_any_thread_reaches_the_caller(three_threads, failing):
    together = threading.Barrier(3, timeout=30)

    def work(number):
        together.wait()
        return 1 / (number - failing)

    with pytest.raises(ZeroDivisionError), thread_pool(CPU):
        list(side_by_side(work, range(3)))
    assert torch.get_num_threads() == 3


def test_results_do_not_depend_on_the_threads(three_threads, clip_file):
    shared = align(clip_file, device=CPU)
    picture = render.background(clip_file, shared, device=CPU).image
    torch.set_num_threads(1)
    assert gap(shared.homographies, align(clip_file, device=CPU).homographies) < 1e-3
    assert (picture.int() - render.background(clip_file, shared, device=CPU).image).abs().max() <= 1
