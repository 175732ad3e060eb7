from concurrent.futures import Future
from functools import partial

import pytest

from ibpa_assets.spare_time import SpareTime


class Pool:
    """Starts whatever it is given, and finishes a task when it is told to."""

    def __init__(self):
        self.started, self.futures = [], {}

    def submit(self, task):
        self.started.append(task)
        self.futures[task] = Future()
        return self.futures[task]

    def finish(self, task):
        self.futures[task].set_result(task())


@pytest.fixture
def pool():
    return Pool()


@pytest.fixture
def tasks():
    return [partial(int, number) for number in range(5)]


def test_offered_tasks_leave_the_last_worker_free(pool, tasks):
    SpareTime(pool.submit, workers=3).offer(tasks)
    assert pool.started == tasks[:2]
    pool.finish(tasks[1])
    assert pool.started == tasks[:3]


def test_offered_tasks_wait_while_every_worker_is_needed(pool, tasks):
    spare_time = SpareTime(pool.submit, workers=2)
    for task in tasks[:3]:
        spare_time.submit(task)
    spare_time.offer(tasks[3:])
    pool.finish(tasks[0])
    assert pool.started == tasks[:3]
    pool.finish(tasks[1])
    assert pool.started == tasks[:4]


def test_a_task_runs_once_whether_or_not_it_had_begun(pool, tasks):
    spare_time = SpareTime(pool.submit, workers=2)
    spare_time.offer(tasks)
    pool.finish(tasks[0])
    futures = [spare_time.submit(task) for task in tasks]
    for task in tasks[1:]:
        pool.finish(task)
    assert pool.started == tasks
    assert [future.result() for future in futures] == [0, 1, 2, 3, 4]


def test_an_early_failure_is_raised_when_the_task_is_asked_for(pool, tasks):
    spare_time = SpareTime(pool.submit, workers=2)
    spare_time.offer(tasks)
    pool.futures[tasks[0]].set_exception(ValueError("no bids"))
    with pytest.raises(ValueError, match="no bids"):
        spare_time.submit(tasks[0]).result()


def test_withdrawn_tasks_never_start(pool, tasks):
    spare_time = SpareTime(pool.submit, workers=2)
    spare_time.offer(tasks)
    spare_time.withdraw()
    pool.finish(tasks[0])
    assert pool.started == tasks[:1]
