"""From a file of results to the next batch, with no state."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bts_red.cli import shared
from bts_red.cli.expressions import parse_limits
from bts_red.cli.files import file_options, response_name, settle_names
from bts_red.cli.sections import Sectioned

if TYPE_CHECKING:
    import pandas as pd

    from bts_red.study.design import Design
    from bts_red.study.results import Observations, Request


@click.command(cls=Sectioned)
@file_options
@click.option(
    "--budget",
    required=True,
    type=shared.amount,
    metavar="NUMBER",
    help="The replicates in the next round, or what it may cost.",
)
@click.option("--cost", metavar="FORMULA", help='The cost of one run: "1 + epochs / 10".')
@click.option("--minimize", is_flag=True, help="Seek the lowest response.")
@click.option("--target", type=float, help="Seek this value of the response.")
@click.option(
    "--objective",
    "objectives",
    multiple=True,
    metavar="NAME=max|min|X",
    callback=shared.split_pairs,
    help="In place of --response, one of two to four objectives.",
)
@click.option(
    "--limit", "limits", multiple=True, help='On a mean or an sd: "protein>=40", "sd(yield)<=2".'
)
@click.option(
    "--constraint",
    "constraints",
    multiple=True,
    help='On factors: "a * b <= 32", "at most 2 of a,b,c".',
)
@click.option(
    "--no-mixture", is_flag=True, help="Do not keep the total of columns that always add up."
)
@shared.fix_option
@shared.family_option
@shared.robust_option
@click.option("--omega", default=1.0, help="Below 1, prefer reproducible conditions.")
@click.option("--setup-cost", default=0.0, help="The price of each condition, in replicates.")
@click.option("--max-conditions", type=int, help="The most distinct conditions.")
@click.option("--n-min", type=int, help="The fewest replicates of a condition.")
@click.option("--n-max", type=int, help="The most replicates of a condition.")
@click.option(
    "--range",
    "ranges",
    multiple=True,
    metavar="NAME=LOW:HIGH[:STEP]",
    help="A factor's range, in place of the inferred one.",
)
@shared.names_option("--levels", "Factors that can take only the values in the file.")
@shared.names_option("--log", "Factors on a log scale.")
@shared.names_option("--linear", "Factors on a linear scale.")
@click.option("--seed", default=0, show_default=True, help="The same seed gives the same batch.")
@shared.device_option
@shared.output_options
def suggest(
    output: Path | None,
    force: bool,
    minimize: bool,
    objectives: list[tuple[str, str]],
    limits: tuple[str, ...],
    constraints: tuple[str, ...],
    no_mixture: bool,
    fixed: list[tuple[str, str]],
    no_robust: bool,
    device: str,
    ranges: tuple[str, ...],
    levels: list[str],
    log: list[str],
    linear: list[str],
    **options: Any,
) -> None:
    """Go from a file of results to the next batch: the factors, then n.

    \b
    Examples:
      bts-red suggest results.csv --factors pH,ammonium --response area --budget 50
      bts-red suggest results.csv --factors pH,ammonium --response area --budget 50 \\
          --range pH=3:7:0.1 --setup-cost 2 --output next.xlsx
      bts-red suggest trial.csv --factors variety --response yield --budget 40 \\
          --block field --limit "protein>=40"
    """
    from bts_red.campaign.settings import make_settings
    from bts_red.cli.results import read_results
    from bts_red.factors.space import Space
    from bts_red.study.design import Design
    from bts_red.study.results import Request

    shared.check_output(output, force, options["file"])
    settle_names(options)
    unnamed = (options["layout"] or options["stack"]) and not objectives
    response = options.pop("response") or ["value"] * bool(unnamed)
    if bool(response) == bool(objectives):
        raise click.UsageError("Give exactly one of --response and --objective.")
    method = (
        "budget",
        "omega",
        "setup_cost",
        "max_conditions",
        "n_min",
        "n_max",
        "seed",
        "family",
        "target",
        "cost",
    )
    settings = {name: value for name in method if (value := options.pop(name)) is not None}
    responses = (
        {response_name(response): response}
        if response
        else {name: [name] for name, _ in objectives}
    )
    limited: dict[str, dict[str, float]] = {}
    for text in limits:
        ((name, limit),) = parse_limits([text]).items()
        name = _spelled(name, responses)
        limited.setdefault(name, {}).update(limit)
        responses.setdefault(name, [name])
    if isinstance(families := settings.get("family"), dict):
        settings["family"] = {_spelled(name, responses): kind for name, kind in families.items()}
    results = read_results(responses=responses, **options)
    specs = _factor_settings(results.conditions, ranges, levels, log, linear)
    totals = _describe_search(results.conditions, specs, keep_totals=not no_mixture)
    Space(specs)  # its own errors are no fault of a rule
    rules = [*(_checked_rule(text, specs) for text in constraints), *totals]
    settings |= (
        {"response": response_name(response)}
        if response
        else {"objectives": {k: _direction(v) for k, v in objectives}}
    )
    settings |= {
        "factors": specs,
        "maximize": not minimize,
        "limits": limited,
        "constraints": rules,
        "covariates": options["covariates"],
        "out_of": results.out_of,
    }
    design = Design.parse(make_settings(settings | {"robust": not no_robust}))
    design = design.with_blocks(results.blocks)  # which may be factors too
    _plan(design, results.observations, device, Request(fixed=dict(fixed)), output, force)


def _plan(
    design: Design,
    observations: Observations,
    device: str,
    request: Request,
    output: Path | None,
    force: bool,
) -> None:
    from bts_red.campaign.views import counts_frame
    from bts_red.study.answer_notes import best_so_far
    from bts_red.study.answers import Answer
    from bts_red.study.notes import data_notes
    from bts_red.study.rounds import plan
    from bts_red.study.spending import spending_notes
    from bts_red.study.study import Study

    study = Study(design, observations, device)
    planned = plan(study, 1, (), None, request)
    runs = [condition for condition, n in zip(planned.conditions, planned.counts) for _ in range(n)]
    shared.emit(counts_frame(runs, design.space), output, force)
    answer = Answer.of(study)
    notes = [*best_so_far(answer), *answer.cautions(), *data_notes(study, "widen it with --range")]
    shared.say([*notes, *spending_notes(design, runs)])


def _checked_rule(text: str, specs: Mapping[str, Any]) -> Any:
    """A rule that cannot be read is a misused option."""
    from bts_red.factors.space import Space

    try:
        Space(specs, [text])
    except ValueError as error:
        raise click.BadParameter(
            str(error).replace("`constraints` has", "it is"), param_hint="--constraint"
        ) from error
    return text


def _direction(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


def _spelled(name: str, responses: Mapping[str, list[str]]) -> str:
    """The response that has this column, or else the column's own name."""
    from bts_red.tables.cells import find

    return next((response for response, columns in responses.items() if find(name, columns)), name)


def _describe_search(
    conditions: pd.DataFrame, specs: dict[str, dict[str, Any]], keep_totals: bool
) -> list[dict[str, Any]]:
    """Say what will be searched, and return the constraints that keep the totals of mixtures."""
    from bts_red.factors.inference import describe_factor, with_zero_level
    from bts_red.factors.mixtures import describe_mixture, find_mixtures, keep_total

    mixtures = list(find_mixtures(conditions)) if keep_totals else []
    rules = [keep_total(specs, *mixture) for mixture in mixtures]
    specs.update({name: with_zero_level(spec, conditions[name]) for name, spec in specs.items()})
    shared.say(["Searching (override with --range, --levels, --log, --linear or --categorical):"])
    shared.say(f"  {name}: {describe_factor(spec)}" for name, spec in specs.items())
    shared.say(
        f"{describe_mixture(conditions, *mixture)}; --no-mixture turns that off."
        for mixture in mixtures
    )
    return rules


def _factor_settings(
    conditions: pd.DataFrame,
    ranges: tuple[str, ...],
    levels: list[str],
    log: list[str],
    linear: list[str],
) -> dict[str, dict[str, Any]]:
    from bts_red.cli.results import among
    from bts_red.factors.codes import code_warnings
    from bts_red.factors.inference import infer_factor, with_few_digits

    specs = {name: infer_factor(conditions[name]) for name in conditions}
    numeric = [name for name, spec in specs.items() if "low" in spec]
    inferred, ranged = dict(specs), []
    for text in ranges:
        name, _, limits = text.rpartition("=")
        try:
            numbers = [float(part) for part in limits.split(":")]
        except ValueError:
            numbers = []
        if not name or len(numbers) not in (2, 3):
            raise click.BadParameter(f"{text!r} is not NAME=LOW:HIGH[:STEP].", param_hint="--range")
        (name,) = among(numeric, "--range", [name])
        scale = (
            {"log": True}
            if inferred[name].get("log") and (numbers[0] > 0 or inferred[name]["low"] == numbers[0])
            else {}
        )
        specs[name] = with_few_digits(dict(zip(("low", "high", "step"), numbers)) | scale)
        ranged.append(name)
    levels = among(numeric, "--levels", levels)
    log, linear = among(numeric, "--log", log), among(numeric, "--linear", linear)
    for name in levels:
        specs[name] = {
            "levels": sorted(set(conditions[name])),
            "log": specs[name].get("log", False),
        }
    for name in (*log, *linear):
        specs[name]["log"] = name not in linear
    for loser, winner, both in (
        ("--range", "--levels", set(ranged) & set(levels)),
        ("--log", "--linear", set(log) & set(linear)),
    ):
        shared.say(
            f"Warning: {name!r} is given to both {loser} and {winner}. Only {winner} counts."
            for name in sorted(both)
        )
    for name in numeric:
        if name not in (*ranged, *levels, *log, *linear):
            shared.say(code_warnings(conditions[name]))
    return specs
