"""What a benchmark ran on."""

import os
import platform
from importlib.metadata import version
from pathlib import Path

import click
import torch

from bts_red._device import check_device


def _parse_device(context: click.Context, option: click.Parameter, name: str) -> torch.device:
    try:
        return check_device(name)
    except ValueError as error:
        raise click.BadParameter(str(error)) from error


device_option = click.option("--device", default="cpu", show_default=True, callback=_parse_device)


def describe(device: torch.device) -> dict[str, str]:
    """The hardware and the versions."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(": ")[2] for line in lines if line.startswith("model name"))
    return {
        "cpu": f"{next(names, platform.machine())}, {os.cpu_count()} cores",
        "device": torch.cuda.get_device_name(device) if device.type == "cuda" else device.type,
        "python": platform.python_version(),
        **{name: version(name) for name in ("bts_red", "torch", "botorch", "gpytorch")},
    }
