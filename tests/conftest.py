import os
from functools import cache

import pytest
from hypothesis import settings

# Tests run in parallel processes, which are faster with one thread each.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@cache
def start_the_lazy_backend():
    """Torch allows it once in a process, and pytest may set a fixture up again."""
    import torch._lazy.ts_backend

    torch._lazy.ts_backend.init()


@pytest.fixture(scope="session", params=["lazy", "cuda"])
def device(request):
    """A device other than the CPU. Like CUDA, `lazy` refuses to mix with CPU tensors."""
    import torch

    if request.param == "lazy":
        start_the_lazy_backend()
    elif not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    return torch.device(request.param)
