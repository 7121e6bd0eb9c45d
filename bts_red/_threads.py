"""Keeps NumPy's and SciPy's threads out of torch's way.

After one large product, their BLAS workers spin for a while. Each torch operation in that time
waits for a core, which can double the time of a round. Our work in NumPy is too small to need them.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

# The counts belong to the process. A second thread would take our limit for the user's own.
_LIMITING = threading.Lock()


@contextmanager
def serial_host() -> Iterator[None]:
    """Hold their BLAS to one thread, and then restore its count."""
    with ExitStack() as undo:
        if _LIMITING.acquire(blocking=False):
            undo.callback(_LIMITING.release)
            undo.enter_context(_pools().limit(limits=1))
        yield


@cache
def _pools() -> ThreadpoolController:
    """Those with workers of their own. A BLAS on OpenMP shares torch's, and may be torch's own."""
    return ThreadpoolController().select(threading_layer="pthreads")
