"""Build the API reference from the docstrings, into the folder that is given."""

import sys
import warnings
from pathlib import Path

import pdoc

import bts_red

if __name__ == "__main__":
    # The package loads its names on first use, which pdoc does not see.
    vars(bts_red).update({name: getattr(bts_red, name) for name in bts_red.__all__})
    warnings.filterwarnings("error", module="pdoc")
    pdoc.render.configure(docformat="google", show_source=False)
    pdoc.pdoc("bts_red", "bts_red.ax", "bts_red.report", output_directory=Path(sys.argv[1]))
