"""Our model behind Ax's `predict`, best point and analyses."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from ax.core import Arm
from ax.core.observation import ObservationData, ObservationFeatures
from ax.core.search_space import SearchSpaceDigest
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from bts_red.ax._hooks import PredictingAdapter
from bts_red.ax.translation import Translation
from bts_red.domains.axes import to_unit
from bts_red.factors.axis import Axis
from bts_red.models.belief import Belief
from bts_red.models.replicate_gp import parts_of
from bts_red.study.study import Study


class ReplicateAdapter(PredictingAdapter):
    """Predicts each metric of the objective from its own study, and picks by the `objective`."""

    def __init__(
        self, translation: Translation, objective: Study, metrics: Mapping[str, Study]
    ) -> None:
        self._translation, self._objective, self._metrics = translation, objective, metrics
        self._axes = [factor.axis for factor in translation.space.factors]
        digest = SearchSpaceDigest(
            feature_names=translation.space.names,
            bounds=[(0.0, axis.high if axis.categorical else 1.0) for axis in self._axes],
            categorical_features=[j for j, axis in enumerate(self._axes) if axis.categorical],
        )
        super().__init__(translation.experiment, digest)

    def model_best_point(self, *args: Any, **kwargs: Any) -> tuple[Arm, Any]:
        """The tested arm with the best posterior mean, which is what Ax means by best."""
        arm = self._translation.arm(self._objective.recommend(omega=1.0).condition)
        means, covariances = self.predict([ObservationFeatures.from_arm(arm)])
        return arm, (
            {name: values[0] for name, values in means.items()},
            {a: {b: values[0] for b, values in row.items()} for a, row in covariances.items()},
        )

    @torch.no_grad()
    def _estimate(
        self, points: Sequence[ObservationFeatures], with_noise: bool, held_out: bool
    ) -> list[ObservationData]:
        X = self._translation.encoding.encode(
            [self._translation.condition(p.parameters) for p in points]
        )
        moments = []
        for name in self.outcomes:
            model = self._metrics[name].model
            posterior = parts_of(model)[0]
            if held_out and (kept := (model.data.X[:, None] != X).any(-1).all(-1)).any():
                posterior = posterior.given(kept)
            mean, variance = posterior.moments(X)
            if with_noise:
                variance = variance + model.noise_variance(X)
            moments.append(torch.stack([mean, variance]))
        means, variances = torch.stack(moments, -1).cpu().numpy()
        return [ObservationData(self.outcomes, m, np.diag(v)) for m, v in zip(means, variances)]

    def _feature_model(self) -> Model:
        return _FeatureModel([self._metrics[name].model for name in self.outcomes], self._axes)


class _FeatureModel(Model):
    """Models over one feature for each factor: its unit coordinate, or its category's index."""

    def __init__(self, models: Sequence[Model], axes: Sequence[Axis]) -> None:
        super().__init__()
        self.models, self._axes = torch.nn.ModuleList(models), axes

    @property
    def num_outputs(self) -> int:
        return len(self.models)

    def subset_output(self, idcs: list[int]) -> _FeatureModel:
        return _FeatureModel([self.models[index] for index in idcs], self._axes)

    def posterior(self, X: Tensor, **options: Any) -> GPyTorchPosterior:
        """Marginals alone: the analysis asks for thousands of points at once."""
        (model,) = self.models
        columns = [
            to_unit(axis, X[..., j]) if axis.categorical else X[..., j : j + 1]
            for j, axis in enumerate(self._axes)
        ]
        moments = Belief.of(model).mean.moments(torch.cat(columns, -1).flatten(0, -2))
        mean, variance = (moment.reshape(X.shape[:-1]) for moment in moments)
        return GPyTorchPosterior(MultivariateNormal(mean, DiagLinearOperator(variance)))
