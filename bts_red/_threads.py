"""Settings that belong to the whole process, and that we change for a moment."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

# Hold it while such a setting is changed. A second thread would take our value for the user's own,
# and put that back.
BORROWING = threading.RLock()
_LIMITING = threading.Lock()  # the same for thread counts, which need no waiting


@contextmanager
def serial_host() -> Iterator[None]:
    """Hold NumPy's and SciPy's BLAS to one thread, and then restore its count.

    After one large product its workers spin for a while. Each torch operation in that time waits
    for a core, which can double the time of a round. Our work in NumPy is too small to need them.
    """
    with ExitStack() as undo:
        if _LIMITING.acquire(blocking=False):
            undo.callback(_LIMITING.release)
            undo.enter_context(_pools().limit(limits=1))
        yield


@cache
def _pools() -> Any:
    """Those with workers of their own. A BLAS on OpenMP shares torch's, and may be torch's own."""
    from threadpoolctl import ThreadpoolController  # late: it sets an environment variable

    return ThreadpoolController().select(threading_layer="pthreads")
