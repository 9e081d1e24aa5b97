import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from srstac.cores import core_count, map_on_cores
from srstac.parallel import TASKS_PER_THREAD, Threads, batches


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


@given(st.integers(0, 3000), st.integers(1, 64))
def test_batches_keep_the_order_and_end_small_enough_for_every_thread(count, threads):
    made = list(batches(range(count), threads))
    assert list(itertools.chain(*made)) == list(range(count))
    assert all(len(batch) == 1 for batch in made[-threads:])


def test_work_on_the_cores_may_itself_map_on_the_cores():
    rows = [[-1, -2]] * (2 * core_count())
    assert map_on_cores(lambda row: map_on_cores(abs, row), rows) == [[1, 2]] * len(rows)
