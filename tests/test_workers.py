import itertools

import pytest

from srstac.workers import TASKS_PER_THREAD, Threads


def test_results_come_in_order_and_few_tasks_are_ever_in_flight():
    numbers = itertools.count()
    results = Threads(2).map(abs, numbers)
    assert list(itertools.islice(results, 100)) == list(range(100))
    assert next(numbers) <= 100 + 2 * TASKS_PER_THREAD


def test_a_failure_stops_the_tasks_that_wait():
    started = []
    with pytest.raises(ZeroDivisionError):
        list(Threads(2).map(lambda n: started.append(n) or 1 / n, range(1000)))
    assert len(started) <= 2 * TASKS_PER_THREAD
