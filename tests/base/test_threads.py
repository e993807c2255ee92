import threading
from contextlib import nullcontext

import pytest
import threadpoolctl

from rpinn.base.threads import shared, workers


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("count", [0, 1, 40])
def test_results_come_in_the_order_of_the_pieces(threads, count):
    with workers(threads):
        assert shared(lambda n: n * n, iter(range(count))) == [n * n for n in range(count)]


def test_the_caller_takes_the_first_piece():
    together = threading.Barrier(3, timeout=30)

    def meet(_):
        together.wait()
        return threading.current_thread()

    with workers(3):
        assert threading.current_thread() is shared(meet, range(3))[0]


@pytest.mark.parametrize("is_callers", [True, False])
def test_a_failure_on_any_thread_reaches_the_caller(is_callers):
    together, caller = threading.Barrier(2, timeout=30), threading.current_thread()

    def fail(_):
        together.wait()
        if (threading.current_thread() is caller) == is_callers:
            raise IndexError("of the piece")

    with workers(2), pytest.raises(IndexError, match="of the piece"):
        shared(fail, range(2))


def test_each_helper_limits_a_blas_that_counts_by_thread(monkeypatch):
    own, together = threading.local(), threading.Barrier(3, timeout=30)

    def limit(_, limits, user_api):
        own.threads = limits
        return nullcontext()

    def meet(_):
        together.wait()
        return getattr(own, "threads", None)

    monkeypatch.setattr(threadpoolctl.ThreadpoolController, "limit", limit)
    with workers(3):
        assert shared(meet, range(3)) == [1, 1, 1]


def test_a_waiting_caller_helps_with_what_the_last_piece_shares():
    begun, together = threading.Event(), threading.Barrier(2, timeout=30)

    def outer(number):
        if not number:
            return begun.wait(30)
        begun.set()
        return sorted(shared(lambda _: together.wait(), range(2)))

    with workers(2):
        assert shared(outer, range(2)) == [True, [0, 1]]


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_nested_pieces_all_run_and_the_first_failure_is_raised(threads):
    def count(depth):
        return 1 + sum(shared(count, range(depth)))

    def fail(number):
        if count(9 - number) < 100:
            raise IndexError(number)

    with workers(threads), workers():
        assert count(9) == 2**9
        with pytest.raises(IndexError, match="3"):
            shared(fail, range(9))
