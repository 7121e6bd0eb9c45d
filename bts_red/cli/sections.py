"""Options under headings, in `--help`."""

from typing import Any

import click

_SECTIONS = {
    "What the file holds": "factors response categorical block covariates out_of sd sem count",
    "How to read it": "sheet missing read_as decimal encoding where unit stack",
    "Plates as grids": "layout plates grid",
    "What to seek": "minimize target objectives limits omega",
    "Where to search": "ranges levels log linear constraints no_mixture fixed",
    "The budget": "budget cost setup_cost max_conditions n_min n_max",
    "The model": "family no_robust seed device",
}


class Sectioned(click.Command):
    def format_options(self, context: click.Context, formatter: Any) -> None:
        options = [p for p in self.get_params(context) if isinstance(p, click.Option)]
        records = {option.name: option.get_help_record(context) for option in options}
        sections = {
            title: [records.pop(name) for name in names.split() if name in records]
            for title, names in _SECTIONS.items()
        }
        for title, rows in (sections | {"Other options": list(records.values())}).items():
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows)
