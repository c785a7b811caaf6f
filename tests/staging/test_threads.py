import pytest
import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_info, threadpool_limits

from jaxemu._staging.threads import _libraries, one_blas_thread


def threads():
    return {entry["num_threads"] for entry in _libraries().select(user_api="blas").info()}


@pytest.mark.skipif(not threadpool_info(), reason="this BLAS has no pool of threads to limit")
def test_the_last_to_leave_restores_the_threads():
    with threadpool_limits(2):
        first, second = one_blas_thread(), one_blas_thread()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert threads() == {1}
        assert not second.__exit__(KeyboardInterrupt, KeyboardInterrupt(), None)
        assert threads() == {2}
