"""Thread limits under the builds of BLAS that the wheels do not bring, played by fakes."""

import multiprocessing
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
import threadpoolctl

import funnystrom as fn
from funnystrom_core import libraries, limits, pool, threads

DEFAULT = 8
LONG = 1e12  # the cost of a LAPACK call that gets a thread of its own
forks = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


class Blas:
    """A controller with one limit for the process. `in_force` is what a product would use."""

    user_api = "blas"

    def __init__(self, internal_api="openblas", threading_layer="pthreads", limit=DEFAULT):
        self.internal_api = internal_api
        self.threading_layer = threading_layer
        self.limit = limit
        self.local = threading.local()

    def get_num_threads(self):
        return self.in_force()

    def set_num_threads(self, limit):
        self.limit = limit

    def in_force(self):
        return getattr(self.local, "limit", self.limit)

    def set_for_thread(self, limit):
        self.local.limit = limit


class OldMkl(Blas):
    """MKL under threadpoolctl 3.5 and 3.6."""

    check_symbols = ("MKL_Get_Max_Threads", "MKL_Set_Num_Threads")

    def __init__(self):
        super().__init__("mkl", "intel")


class NewMkl(OldMkl):
    """MKL from threadpoolctl 3.7 on."""

    check_symbols = ("MKL_Get_Max_Threads", "MKL_Set_Num_Threads_Local")
    set_num_threads = Blas.set_for_thread


class OldOpenMp(Blas):
    """OpenBLAS on OpenMP under threadpoolctl 3.5 and 3.6, which read any thread's limit."""

    def __init__(self):
        super().__init__("openblas", "openmp")
        self.last = DEFAULT
        self.dynlib = SimpleNamespace(
            omp_get_max_threads=self.in_force, omp_set_num_threads=self.set_for_thread
        )

    def get_num_threads(self):
        return self.last

    def set_num_threads(self, limit):
        self.last = limit
        self.set_for_thread(limit)


@pytest.fixture
def load(monkeypatch):
    """Make these controllers the only ones, on a machine of `DEFAULT` processors."""

    def forget():
        libraries._threaded.cache_clear()
        libraries.with_process_limit.cache_clear()
        libraries.with_thread_limit.cache_clear()

    def load(*controllers):
        found = SimpleNamespace(lib_controllers=controllers)
        monkeypatch.setattr(threadpoolctl, "ThreadpoolController", lambda: found)
        forget()

    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(limits, "processors", lambda: DEFAULT)
    yield load
    forget()


@pytest.fixture(params=[Blas, OldMkl, NewMkl, OldOpenMp])
def blas(request, load):
    """Each kind of threaded BLAS in turn, as the only one loaded."""
    controller = request.param()
    load(controller)
    return controller


@pytest.fixture
def in_other_thread():
    """Call a function in one other thread, the same each time, and wait for its result."""
    with ThreadPoolExecutor(1) as executor:
        yield lambda function: executor.submit(function).result(60)


@pytest.mark.parametrize(
    "other",
    [
        ("openblas", "disabled", 1),
        ("mkl", "sequential", 1),
        ("blis", "pthreads", 1),
        ("flexiblas", None, 1),
        ("openblas", "unknown", None),
    ],
)
def test_a_blas_that_is_serial_of_itself_is_no_limit(load, other):
    threaded = Blas()
    load(Blas(*other), threaded)
    assert threads.count() == DEFAULT
    threaded.set_num_threads(3)
    with threads.serial_blas():
        assert threads.count() == 3


def test_a_serial_build_alone_is_no_limit(load):
    load(Blas("openblas", "disabled", 1))
    assert threads.count() == DEFAULT


def test_blis_alone_is_believed(load):
    load(Blas("blis", "pthreads", 1))
    assert threads.count() == 1


def test_overlapping_calls_leave_no_thread_serial(blas, in_other_thread):
    second = threads.serial_blas()
    with threads.serial_blas():
        in_other_thread(second.__enter__)
    during = in_other_thread(blas.in_force)
    in_other_thread(second.__exit__)
    assert during == 1
    assert blas.in_force() == in_other_thread(blas.in_force) == DEFAULT


def test_a_cap_binds_another_thread_s_callback_and_does_not_outlast_its_block(
    blas, in_other_thread
):
    def call():
        with threads.serial_blas(), threads.threaded_blas():
            return blas.in_force()

    with fn.threads(2):
        assert blas.in_force() == in_other_thread(call) == 2
    assert blas.in_force() == in_other_thread(blas.in_force) == DEFAULT


def test_the_pool_s_threads_have_a_serial_blas(blas):
    both = threading.Barrier(2, timeout=30)
    seen = []

    def task(_):
        both.wait()
        seen.append(blas.in_force())

    pool.run(task, range(2))
    assert seen == [1, 1]
    assert blas.in_force() == DEFAULT


def test_a_long_lapack_call_keeps_every_limit(blas, monkeypatch):
    @threads.serial_blas()
    def long_call():
        return pool.interruptible(blas.in_force, LONG)

    assert long_call() == DEFAULT
    with fn.threads(1):
        assert long_call() == 1
    blas.set_num_threads(3)
    assert long_call() == 3
    monkeypatch.setattr(limits, "processors", lambda: 2)
    assert long_call() == 2
    assert blas.in_force() == 3


def assert_passes_in_a_child(function):
    child = multiprocessing.get_context("fork").Process(target=function)
    child.start()
    child.join(60)
    status = child.exitcode
    child.kill()
    assert status == 0


@contextmanager
def held_by_another_thread(block, in_other_thread):
    in_other_thread(block.__enter__)
    try:
        yield
    finally:
        in_other_thread(lambda: block.__exit__(None, None, None))


@forks
@pytest.mark.parametrize("during_a_call", [False, True])
def test_a_child_forked_while_threadpoolctl_is_locked_does_not_hang(in_other_thread, during_a_call):
    state = getattr(threadpoolctl.OpenBLASController, "_SHARED_STATE", None)
    if state is None:
        pytest.skip("threadpoolctl takes no lock before 3.8")
    before = threadpoolctl.threadpool_info()

    def first_call():
        with threads.serial_blas():
            pass
        assert threadpoolctl.threadpool_info() == before

    call = threads.serial_blas() if during_a_call else threads.threaded_blas()
    with (
        held_by_another_thread(call, in_other_thread),
        held_by_another_thread(state.lock, in_other_thread),
    ):
        assert_passes_in_a_child(first_call)


@forks
def test_a_child_is_free_of_another_thread_s_long_call(blas, in_other_thread):
    def check():
        assert blas.in_force() == DEFAULT

    with held_by_another_thread(threads.lent_to_blas(2), in_other_thread):
        assert_passes_in_a_child(check)
