import multiprocessing
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import laplacian
from threadpoolctl import threadpool_info, threadpool_limits

import funnystrom as fn
from funnystrom_core import pool, threads

A = laplacian(150, 0.1)[0]


def blas_limits():
    return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]


def work(seed):
    return fn.nystrom(A, 24, q=2, rng=seed).eigenvectors


def test_the_thread_count_changes_no_bit():
    with fn.threads(1):
        serial = work(0)
    assert_array_equal(work(0), serial)


def test_concurrent_calls_give_the_serial_results_and_restore_the_limits():
    before = blas_limits()
    with ThreadPoolExecutor(4) as executor:
        results = list(executor.map(work, range(8)))
    assert blas_limits() == before
    for seed, result in enumerate(results):
        assert_array_equal(result, work(seed))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_works():
    wanted = work(0)
    with multiprocessing.get_context("fork").Pool(1) as child:
        assert_array_equal(child.apply_async(work, [0]).get(60), wanted)


def test_callbacks_get_blas_threads_only_when_they_run_alone():
    def seen(workers):
        limits = set()
        fn.nystrom(fn.Operator(lambda x: limits.update(blas_limits()) or x, 9, workers=workers), 4)
        return limits

    outside = set(blas_limits())
    assert (seen(1), seen(2)) == (outside, {1})
    with fn.threads(1):
        assert seen(1) == {1}
    assert set(blas_limits()) == outside


def test_outside_limits_are_honoured(monkeypatch):
    with threadpool_limits(1):
        assert threads.count() == 1
    monkeypatch.setenv("OMP_NUM_THREADS", "1,4")
    assert threads.count() == 1


def test_a_cap_holds_the_workers_too():
    names = set()
    with fn.threads(1):
        fn.nystrom(fn.Operator(lambda x: names.add(threading.get_ident()) or x, 50, workers=4), 20)
    assert names == {threading.get_ident()}


def test_a_callback_may_call_the_package():
    def matvec(x):
        return fn.nystrom(np.eye(9), 9) @ x

    assert fn.nystrom(fn.Operator(matvec, 9, workers=2), 9).trace() == pytest.approx(9)


def test_ctrl_c_ends_a_call_in_mid_product():
    before, reports = blas_limits(), []

    def interrupt(done):
        reports.append(done)
        os.kill(os.getpid(), signal.SIGINT)

    K = fn.Kernel(np.random.default_rng(0).standard_normal((20_000, 3)))
    with pytest.raises(KeyboardInterrupt):
        fn.nystrom(K, 100, method="gaussian", progress=interrupt)
    assert len(reports) == 1
    assert reports[0] < 100
    assert blas_limits() == before


def test_an_error_in_a_helper_reaches_the_caller_and_the_helper_lives_on():
    both, caller = threading.Barrier(2, timeout=30), threading.get_ident()

    def task(item):
        both.wait()
        if item == "fail" and threading.get_ident() != caller:
            raise KeyError(item)

    pool.run(task, ["pass"] * 2, workers=2)
    count = threading.active_count()
    with pytest.raises(KeyError, match="fail"):
        pool.run(task, ["fail"] * 2, workers=2)
    pool.run(task, ["pass"] * 2, workers=2)
    assert threading.active_count() <= count


def test_results_are_collected_in_order_however_they_finish():
    collected = []
    task = pool.in_turn(lambda index: index**2, lambda *pair: collected.append(pair))
    for index, count in (2, 0), (0, 1), (3, 1), (1, 4):
        task(index)
        assert len(collected) == count
    assert collected == [(0, 0), (1, 1), (2, 4), (3, 9)]
