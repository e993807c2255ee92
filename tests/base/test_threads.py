import threading
from contextlib import nullcontext

import pytest
import threadpoolctl

from rpinn.base.threads import workers


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("count", [0, 1, 40])
def test_results_come_in_the_order_of_the_pieces(threads, count):
    with workers(threads) as spread:
        assert spread(lambda n: n * n, iter(range(count))) == [n * n for n in range(count)]


def test_the_caller_takes_the_first_piece():
    together = threading.Barrier(3, timeout=30)

    def meet(_):
        together.wait()
        return threading.current_thread()

    with workers(3) as spread:
        assert threading.current_thread() is spread(meet, range(3))[0]


@pytest.mark.parametrize("is_callers", [True, False])
def test_a_failure_on_any_thread_reaches_the_caller(is_callers):
    together, caller = threading.Barrier(2, timeout=30), threading.current_thread()

    def fail(_):
        together.wait()
        if (threading.current_thread() is caller) == is_callers:
            raise IndexError("of the piece")

    with workers(2) as spread, pytest.raises(IndexError, match="of the piece"):
        spread(fail, range(2))


def test_each_helper_limits_a_blas_that_counts_by_thread(monkeypatch):
    own, together = threading.local(), threading.Barrier(3, timeout=30)

    def limit(_, limits, user_api):
        own.threads = limits
        return nullcontext()

    def meet(_):
        together.wait()
        return getattr(own, "threads", None)

    monkeypatch.setattr(threadpoolctl.ThreadpoolController, "limit", limit)
    with workers(3) as spread:
        assert spread(meet, range(3)) == [1, 1, 1]
