"""`python -m bts_red` is the `bts-red` command."""

from bts_red.cli import main

if __name__ == "__main__":
    main(prog_name="bts-red")
