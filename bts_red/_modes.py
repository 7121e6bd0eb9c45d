"""Keeps a caller's `inference_mode` and `autocast` from changing our answers.

In inference mode `enable_grad` does nothing, so a search would find every link and rule flat, and
a tensor that a model caches could never again take part in a gradient. Under autocast a user's GP
would cache factors that are good to two digits.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch


@contextmanager
def plain_torch() -> Iterator[None]:
    """Leave both modes. Gradients stay on or off, as they were."""
    with ExitStack() as modes:
        if torch.is_inference_mode_enabled():
            enabled = torch.is_grad_enabled()
            modes.enter_context(torch.inference_mode(False))
            modes.enter_context(torch.set_grad_enabled(enabled))
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            modes.enter_context(torch.autocast(kind, enabled=False))
        yield


@contextmanager
def no_grad() -> Iterator[None]:
    """Use it in place of torch's. It cannot decorate a generator."""
    with plain_torch(), torch.no_grad():
        yield
