"""An objective for worker processes, which must import it without torch."""

import os


def dies_at_c(parameters):
    if parameters["kind"] == "c":
        os._exit(1)
    return parameters["x"]
