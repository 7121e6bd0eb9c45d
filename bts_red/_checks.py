"""Argument checks whose errors name the argument and the value received."""

import math
import sys
from collections.abc import Collection
from functools import cache
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """Bad input. Catch it as a `ValueError`, or as BoTorch's `InputDataError`.

    Importing BoTorch takes seconds, so its class joins the bases only once a program has it.
    Where one `row` of the data is at fault, a caller that has a better name for it can say so.
    """

    row: int | None = None

    def __new__(cls, *args: Any) -> "InputError":
        botorch = sys.modules.get("botorch.exceptions.errors")
        return super().__new__(_joined(botorch.InputDataError) if botorch else cls, *args)

    def __reduce__(self) -> tuple[Any, ...]:
        return InputError, self.args


@cache
def _joined(base: type) -> Any:
    return type("InputError", (InputError, base), {"__module__": __name__})


def check_number(
    name: str, value: Any, low: float = 0.0, high: float = math.inf, *, above: bool = False
) -> float:
    """Return a finite number in [low, high], or in (low, high] if `above`."""
    if hasattr(value, "numel") and value.numel() == 1:
        value = value.item()
    valid = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not (valid and low <= value <= high) or (above and value == low):
        interval = f"{'(' if above else '['}{low:g}, {high:g}]"
        raise InputError(f"`{name}` must be a finite number in {interval}, got {value!r}.")
    return float(value)


def check_integer(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    """Return a whole number in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        limits = f"of at least {low}" if math.isinf(high) else f"from {low} to {high:,}"
        raise InputError(f"`{name}` must be an integer {limits}, got {value!r}.")
    return int(value)


def check_option(name: str, value: Any, options: Collection[Any]) -> None:
    """Require one of a few named options."""
    if not any(isinstance(value, type(option)) and value == option for option in options):
        raise InputError(f"`{name}` must be one of {list(options)}, got {value!r}.")


def refuse_mps(name: str, device_type: str) -> None:
    if device_type == "mps":
        raise InputError(
            f"`{name}` is on Apple's MPS, which lacks the float64 that the models need. Use the "
            "CPU."
        )
