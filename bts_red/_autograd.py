"""Keeps a caller's `torch.inference_mode` from changing our answers.

In that mode `enable_grad` does nothing, so a search would find every link and rule flat. And a
tensor that a model caches there could never again take part in a gradient.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def outside_inference_mode() -> Iterator[None]:
    """Gradients stay on or off, as they were."""
    enabled = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(enabled):
        yield


@contextmanager
def no_grad() -> Iterator[None]:
    """Use it in place of torch's: `enable_grad` works inside. It cannot decorate a generator."""
    with torch.inference_mode(False), torch.no_grad():
        yield
