"""The `bts-red` command: arguments in, tables out. Commands import torch only if they need it."""

import logging
from typing import Any

import click

from bts_red.cli import answers, campaigns, files, suggest, tell
from bts_red.cli.repeats import repeat_warnings
from bts_red.cli.speech import Saying, say, spelled


class _Group(click.Group):
    def list_commands(self, context: click.Context) -> list[str]:
        return list(self.commands)

    def parse_args(self, context: click.Context, args: list[str]) -> list[str]:
        if not context.resilient_parsing:  # The shell is not just completing a word.
            say(repeat_warnings(self, args))
        return super().parse_args(context, args)

    def resolve_command(
        self, context: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, rest = super().resolve_command(context, args)
        if command is not None and not context.resilient_parsing:
            say(repeat_warnings(command, rest))
        return name, command, rest

    def invoke(self, context: click.Context) -> Any:
        """The library reports a user's mistake as one of these, with a complete message."""
        log, handler = logging.getLogger("bts_red"), Saying()
        log.addHandler(handler)
        try:
            return super().invoke(context)
        except BrokenPipeError:
            raise
        except (ValueError, OSError) as error:
            command = self.commands.get(context.invoked_subcommand or "")
            raise click.ClickException(spelled(str(error), command)) from error
        finally:
            log.removeHandler(handler)


@click.group(
    cls=_Group, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(package_name="bts_red", prog_name="bts-red")
@click.option("--device", default="cpu", help="Where models run, such as cpu or cuda.")
def main(device: str) -> None:
    """Choose which conditions to test next, and how many times to repeat each.

    \b
    Examples:
      bts-red suggest results.csv --factors pH,ammonium --response area --budget 50
      bts-red init trial.toml trial.db
      bts-red ask trial.db --run-sheet --output round1.xlsx
      bts-red tell trial.db round1.xlsx
      bts-red best trial.db
    """


for _command in (
    *(files.inspect, suggest.suggest, campaigns.init, campaigns.ask, tell.tell),
    *(campaigns.status, answers.best, answers.rank, answers.report),
    *(campaigns.amend, campaigns.exclude, campaigns.export),
):
    main.add_command(_command)
