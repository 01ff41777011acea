"""Whatever we change of the whole process comes back, in whichever order overlapping calls end."""

import ctypes
import logging
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import cyvcf2
import pytest
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

from nelc_jax import process_settings
from nelc_jax.io.vcf import silenced
from nelc_jax.parallel.threads import host_map
from nelc_jax.process_settings import ignoring_warnings, one_blas_thread
from nelc_jax.runs.orbax_setup import lone_checkpointer

HTSLIB = ctypes.CDLL(cyvcf2.cyvcf2.__file__)
CHANGES = {
    "BLAS": (
        one_blas_thread,
        lambda: [of["num_threads"] for of in threadpool_info() if of["user_api"] == "blas"],
    ),
    "warnings": (partial(ignoring_warnings, module="scipy"), lambda: list(warnings.filters)),
    "Orbax's log": (lone_checkpointer, lambda: logging.getLogger("absl").level),
    "htslib's log": (partial(silenced, cyvcf2.cyvcf2), HTSLIB.hts_get_log_level),
}


def set_blas_threads(count):
    """In a thread that ends, since no other can change a limit while the one that set it lives."""
    with ThreadPoolExecutor(1) as thread:
        thread.submit(threadpool_limits, count, "blas").result()


@pytest.fixture
def users_own_settings():
    cyvcf2.cyvcf2.set_htslib_log_level(4)
    blas_threads = max(CHANGES["BLAS"][1]())
    set_blas_threads(2)
    yield
    set_blas_threads(blas_threads)
    cyvcf2.cyvcf2.set_htslib_log_level(3)


@pytest.mark.parametrize("name", CHANGES)
@pytest.mark.parametrize("ending", [(0, 1), (1, 0)])
def test_overlapping_changes_are_undone(name, ending, users_own_settings):
    change, read = CHANGES[name]
    before, calls = read(), [change(), change()]
    if name == "BLAS" and max(before) == 1:
        pytest.skip("BLAS has a single thread here")
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        threads = one, other
        for thread, call in zip(threads, calls, strict=True):
            thread.submit(call.__enter__).result()
            assert thread.submit(read).result() != before
        for index in ending:
            threads[index].submit(calls[index].__exit__, None, None, None).result()
        assert read() == before


def test_every_member_is_limited_where_the_limit_is_each_threads_own(monkeypatch):
    class LikeMkl(threading.local):
        user_api, filepath, prefix, num_threads = "blas", "mkl.so", "libmkl_rt", 8

        def set_num_threads(self, count):
            self.num_threads = count

        def info(self, **_):
            names = "user_api", "filepath", "prefix", "num_threads"
            return {name: getattr(self, name) for name in names}

    library, controller = LikeMkl(), ThreadpoolController()
    controller.lib_controllers = [library]
    monkeypatch.setattr(process_settings, "ThreadpoolController", lambda: controller)
    assert host_map(lambda _: library.num_threads, range(5)) == [1] * 5
    assert library.num_threads == 8
