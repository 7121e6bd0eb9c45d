"""Objectives for worker processes, which must import them without torch."""

import ctypes
import os
import sys


def dies_at_c(parameters):
    if parameters["kind"] == "c":
        os._exit(1)
    return parameters["x"]


def process_or_death(parameters):
    dies_at_c(parameters)
    return os.getpid()


def freezes_at_c(parameters):
    """It holds the interpreter's lock, so that its worker cannot even report a timeout."""
    if parameters["kind"] == "c" and sys.platform == "win32":
        ctypes.PyDLL("kernel32").Sleep(600_000)
    elif parameters["kind"] == "c":
        ctypes.PyDLL(None).sleep(600)
    return parameters["x"]
