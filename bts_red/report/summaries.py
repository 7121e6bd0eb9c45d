"""The numbers behind the plots."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from bts_red.campaign.campaign import Campaign, columns_of, study_of
from bts_red.factors.space import Condition
from bts_red.models.replicate_gp import parts_of
from bts_red.study.study import Study

_MAX_REFITS = 12


class CrossValidation(NamedTuple):
    """Each condition's observed mean, and its prediction from all the others."""

    observed: np.ndarray
    predicted: np.ndarray
    sd: np.ndarray

    @property
    def explained(self) -> float:
        """The share of the variance between conditions that the predictions explain."""
        spread = self.observed.var()
        return float(1 - np.mean((self.observed - self.predicted) ** 2) / spread) if spread else 0.0

    @property
    def covered(self) -> float:
        return float(np.mean(np.abs(self.observed - self.predicted) <= 1.96 * self.sd))

    @property
    def warning(self) -> str | None:
        if len(self.observed) < 5:
            return "There are too few conditions to judge the model."
        if self.explained < 0.25:
            return "The model predicts poorly: noise or an unrecorded cause outweighs the factors."
        if self.covered < 0.8:
            return "The model is overconfident: its intervals are too narrow."
        return None


def response_name(campaign: Campaign) -> str:
    terms = [name if w == 1 else f"{w:g} × {name}" for name, w in columns_of(campaign)[1].items()]
    return " + ".join(terms).replace("+ -", "− ")


@torch.no_grad()
def predict(study: Study, conditions: list[Condition]) -> tuple[np.ndarray, ...]:
    """The mean, its standard error, and the standard deviation of one replicate."""
    X = study.encoding.encode(conditions)
    mean, variance = parts_of(study.model)[0].moments(X)
    return tuple(
        t.cpu().numpy() for t in (mean, variance.sqrt(), study.model.noise_variance(X).sqrt())
    )


@torch.no_grad()
def cross_validate(study: Study) -> CrossValidation:
    mean, variance = parts_of(study.model)[0].leave_one_out()
    return CrossValidation(
        *(t.cpu().numpy() for t in (study.model.data.mean, mean, variance.sqrt()))
    )


def progress(campaign: Campaign) -> pd.DataFrame:
    """The recommendation's `mean` and `sem` from the results up to each `round`, or to some."""
    study = study_of(campaign)
    final, numbers = study.recommend(), sorted({o.round for o in study.observations})
    rows = [
        (number, *study.until(number).recommend()[1:3])
        for number in numbers[: -1 : 1 + len(numbers) // _MAX_REFITS]
    ]
    return pd.DataFrame([*rows, (numbers[-1], *final[1:3])], columns=["round", "mean", "sem"])
