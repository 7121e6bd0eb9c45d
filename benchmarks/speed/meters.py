"""Instruments: time, peak memory, operations dispatched and reads back to the host."""

import gc
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple

import psutil
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

# Operations after which CUDA makes the host wait: a value is read, a shape depends on values, or
# a status is checked.
_WAITING_OPERATIONS = {
    "_local_scalar_dense", "equal", "is_nonzero", "nonzero", "masked_select", "_unique2",
    "unique_dim", "bincount", "repeat_interleave", "_linalg_check_errors", "cholesky_inverse",
    "cholesky_solve",
}  # fmt: skip


class Measurement(NamedTuple):
    seconds: float
    megabytes: float
    result: Any


def measure(work: Callable[[], Any], device: torch.device) -> Measurement:
    """Run `work` once. Memory is the peak on a CUDA device, or else of the whole process."""
    cuda, process, done = device.type == "cuda", psutil.Process(), threading.Event()
    gc.collect()
    resident = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.02):
            resident.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    if cuda:
        torch.cuda.synchronize(device)
        torch.cuda.reset_peak_memory_stats(device)
    watcher.start()
    try:
        started = time.perf_counter()
        result = work()
        if cuda:
            torch.cuda.synchronize(device)
        seconds = time.perf_counter() - started
    finally:
        done.set()
        watcher.join()
    peak = torch.cuda.max_memory_allocated(device) if cuda else max(resident)
    return Measurement(seconds, peak / 1e6, result)


class Traffic(ExitStack):
    """Counts, by name, the operations dispatched inside it and those that would stall a GPU."""

    def __enter__(self) -> "Traffic":
        operations, reads = self.operations, self.reads = Counter[str](), Counter[str]()

        class Operations(TorchDispatchMode):
            def __torch_dispatch__(
                self, func: Any, types: Any, args: Any = (), kwargs: Any = None
            ) -> Any:
                name = func.overloadpacket.__name__
                operations[name] += 1
                masked = name.startswith("index") and isinstance(args[1], list | tuple)
                masked = masked and any(i is not None and i.dtype == torch.bool for i in args[1])
                if masked or name in _WAITING_OPERATIONS:
                    reads[name] += 1
                return func(*args, **(kwargs or {}))

        class Transfers(TorchFunctionMode):
            def __torch_function__(
                self, func: Any, types: Any, args: Any = (), kwargs: Any = None
            ) -> Any:
                if func.__name__ in ("cpu", "tolist"):
                    reads[func.__name__] += 1
                return func(*args, **(kwargs or {}))

        self.enter_context(Operations())
        self.enter_context(Transfers())
        return self


class Factorizations(TorchDispatchMode):
    """Records the Cholesky factors and inverses that are made inside it, to `replay` them alone."""

    def __init__(self) -> None:
        super().__init__()
        self._calls: list[tuple[Any, torch.Tensor]] = []

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func.overloadpacket.__name__ in ("linalg_cholesky_ex", "cholesky_inverse"):
            self._calls.append((func, args[0]))
        return func(*args, **(kwargs or {}))

    def replay(self) -> None:
        for func, matrix in self._calls:
            func(matrix)
