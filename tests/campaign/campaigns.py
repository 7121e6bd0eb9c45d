"""A small simulated campaign."""

import numpy as np

from bts_red import Campaign

FACTORS = {"x": {"low": 0, "high": 50}, "kind": {"categories": ["a", "b", "c"]}}


def make(factors=FACTORS, **options):
    return Campaign(factors, **{"response": "y", "budget": 12, **options})


def truth(frame):
    return -(((frame["x"] - 30) / 20) ** 2) + (frame["kind"] == "b")


def measure(sheet, f=truth, sd=0.05, seed=0):
    return sheet.assign(y=f(sheet) + np.random.default_rng(seed).normal(0, sd, len(sheet)))


def play(campaign, rounds, f=truth, sd=0.05):
    for number in range(rounds):
        campaign.tell(measure(campaign.ask(run_sheet=True), f, sd, seed=number))
    return campaign
