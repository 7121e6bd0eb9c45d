"""Every use of a private part of Ax. Check this file before widening the range of Ax versions."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

from ax.adapter.base import GenResults
from ax.adapter.torch import TorchAdapter
from ax.api.client import Client
from ax.core import Experiment, GeneratorRun, Objective
from ax.core.observation import ObservationData, ObservationFeatures
from ax.core.search_space import SearchSpaceDigest
from ax.exceptions.core import AxError, UnsupportedError
from ax.generation_strategy.external_generation_node import ExternalGenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generators.torch.botorch_modular.generator import BoTorchGenerator
from ax.storage.json_store.decoder import object_from_json
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY
from ax.utils.common.sympy import parse_objective_expression
from botorch.models.model import Model
from sympy import SympifyError


def experiment_of(client: Client) -> Experiment:
    return client._experiment


def strategy_of(client: Client) -> GenerationStrategy | None:
    return client._maybe_generation_strategy


def hand_over_if_due(client: Client) -> None:
    """Move to the next node now. Left to Ax, the move skips that node's limit on trials."""
    if (strategy := strategy_of(client)) is not None:
        strategy.experiment = experiment_of(client)
        strategy._maybe_transition_to_next_node(raise_data_required_error=False)


def objective_terms(objective: Objective) -> list[dict[str, float]]:
    """For each objective, the weight of each metric by name.

    Ax reads any term of one metric, such as `-(a - 5)**2`, as that metric with a weight.
    """
    try:
        parsed = parse_objective_expression(objective.expression)
    except (AxError, SympifyError, TypeError):  # a name that Ax never had to parse
        parsed = ()
    for part in parsed if isinstance(parsed, tuple) else (parsed,):
        for term in part.as_coefficients_dict():
            if not (term.is_Symbol or term.is_number):
                raise UnsupportedError(
                    f"BTSREDNode needs an objective that is linear in the metrics, got "
                    f"{objective.expression!r}, which Ax would read as a plain weight. Report "
                    "that function as a metric of its own."
                )
    return [dict(sorted(terms)) for terms in objective._parsed[1]]


def register(node_class: type, arguments: Callable[[Any], dict[str, Any]]) -> None:
    """Let both of Ax's stores save and load the class, by its constructor's `arguments`."""
    name = node_class.__name__
    CORE_ENCODER_REGISTRY[node_class] = lambda node: {"__type": name, **arguments(node)}
    CORE_DECODER_REGISTRY[name] = node_class


class WeightedNode(ExternalGenerationNode):
    """An external node whose arms have weights and metadata, and which offers an adapter."""

    @abstractmethod
    def _next_run(self, experiment: Experiment, fixed: dict[str, Any]) -> GeneratorRun: ...

    @abstractmethod
    def _adapter(self, experiment: Experiment) -> TorchAdapter | None: ...

    @classmethod
    @abstractmethod
    def _loaded(cls, arguments: dict[str, Any]) -> dict[str, Any]:
        """The constructor's arguments, from those that were stored."""

    @classmethod
    def deserialize_init_args(cls, args: dict[str, Any], **_: Any) -> dict[str, Any]:
        """Ax would match `args` to the constructor's signature, where it misreads `**options`."""
        return cls._loaded(object_from_json(args))

    def get_next_candidate(self, pending_parameters: list[dict[str, Any]]) -> dict[str, Any]:
        """The parameters of the next arm. Ax itself goes through `_gen`, which keeps the count."""
        return self._next_run(self.experiment, {}).arms[0].parameters

    def _gen(
        self, experiment: Experiment, fixed_features: ObservationFeatures | None = None, **_: Any
    ) -> GeneratorRun:
        return self._next_run(experiment, dict(fixed_features.parameters) if fixed_features else {})

    @property
    def _fitted_adapter(self) -> TorchAdapter | None:
        experiment = self._generation_strategy and self._generation_strategy._experiment
        return None if experiment is None else self._adapter(experiment)


class PredictingAdapter(TorchAdapter):
    """An adapter with no transforms, whose subclass predicts in the user's parameters and units."""

    def __init__(self, experiment: Experiment, digest: SearchSpaceDigest) -> None:
        # Cross-validation expects a prediction for every metric in the adapter's data.
        data = experiment.lookup_data().filter(
            metric_names=experiment.optimization_config.metric_names
        )
        generator = _Generator(self, digest)
        super().__init__(
            experiment=experiment, data=data, generator=generator, fit_tracking_metrics=False
        )
        self.parameters = list(experiment.search_space.parameters)

    @abstractmethod
    def _estimate(
        self, points: Sequence[ObservationFeatures], with_noise: bool, held_out: bool
    ) -> list[ObservationData]: ...

    @abstractmethod
    def _feature_model(self) -> Model:
        """The outcomes over the digest's features, for sensitivity analysis."""

    @abstractmethod
    def _trade_offs(self, n: int) -> list[ObservationFeatures]:
        """Up to `n` arms that trade the objective against the chance of meeting the limits."""

    def _gen(self, n: int, *_: Any, **__: Any) -> GenResults:
        """Only Ax's plot of that trade generates through the adapter."""
        points = self._trade_offs(n)
        return GenResults(observation_features=points, weights=[1.0] * len(points))

    def _fit(self, **_: Any) -> None:
        """Ax reads the adapter on every save, so models are fitted only when asked to predict."""

    def _predict(
        self,
        observation_features: list[ObservationFeatures],
        use_posterior_predictive: bool = False,
    ) -> list[ObservationData]:
        return self._estimate(observation_features, use_posterior_predictive, held_out=False)

    def _cross_validate(
        self,
        cv_test_points: list[ObservationFeatures],
        use_posterior_predictive: bool = False,
        **_: Any,
    ) -> list[ObservationData]:
        return self._estimate(cv_test_points, use_posterior_predictive, held_out=True)


class _Generator(BoTorchGenerator):
    """What Ax's analyses look for on an adapter's generator."""

    def __init__(self, adapter: PredictingAdapter, digest: SearchSpaceDigest) -> None:
        super().__init__(refit_on_cv=True)  # sends cross-validation through the adapter
        self._adapter, self._digest = adapter, digest

    @property
    def search_space_digest(self) -> SearchSpaceDigest:
        return self._digest

    @property
    def surrogate(self) -> SimpleNamespace:
        return SimpleNamespace(
            model=self._adapter._feature_model(), outcomes=self._adapter.outcomes
        )
