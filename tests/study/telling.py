"""Campaigns that hold given results, and what is said of them."""

import html
import re

import numpy as np
import pandas as pd

from bts_red import Campaign
from bts_red.campaign.campaign import study_of
from bts_red.report import write_report
from bts_red.study.answers import Answer
from bts_red.study.notes import all_notes
from tests.cli.commands import run

LINE = {"x": {"low": 0, "high": 1}}
X = np.repeat(np.linspace(0, 1, 6), 4)


def noise(sd, size, seed=0):
    return np.random.default_rng(seed).normal(0, sd, size)


def told(factors, columns, **options):
    response = {} if "objectives" in options else {"response": "y"}
    campaign = Campaign(factors, **{"budget": 12, **response, **options})
    campaign.tell(pd.DataFrame(columns))
    return campaign


def said(campaign, **fixed):
    """What `best` says, with these factors held."""
    return "\n".join(all_notes(Answer.of(study_of(campaign), fixed=fixed)))


def suggested(columns, options=""):
    """What `suggest` says of a file whose first column is the factor."""
    pd.DataFrame(columns).to_csv("r.csv", index=False)
    factor = next(iter(columns))
    return run(f"suggest r.csv --factors {factor} --response y --budget 6 {options}").stderr


def reported(campaign):
    """The report, without its images."""
    write_report(campaign, "r.html", overwrite=True)
    with open("r.html", encoding="utf-8") as page:
        return html.unescape(re.sub(r'src="[^"]*"', "", page.read()))
