"""The methods that we compare with.

All but qLogNEI share the library's fit and path maximizer, so a difference in regret comes from
the method and not from the quality of an implementation.
"""

import warnings
from dataclasses import replace

import numpy as np
import torch
from botorch.acquisition.logei import qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from benchmarks.regret.planner import ROUNDS, Ours, Planner, Setting
from bts_red import ReplicateBatch
from bts_red._random import Stream
from bts_red.domains.arguments import make_domain
from bts_red.models.belief import Belief
from bts_red.models.condition_gp import MIN_NOISE, NOISE_LEVEL, hyperprior
from bts_red.models.exact import ExactPosterior
from bts_red.models.fitting import MarginalLikelihood, minimize
from bts_red.models.noise import KnownNoise, Noise, VarianceNoise
from bts_red.planning.rounds import next_round, plan_round
from bts_red.sampling.objective import Goal

_UCB_WIDTH = 2.0


class OneLevelGP:
    """An SE GP whose noise is one fitted level times a weight for each row; refits start warm."""

    def __init__(self) -> None:
        self._theta: np.ndarray | None = None

    def fit(self, X: Tensor, y: Tensor, weight: Tensor) -> ExactPosterior:
        offset, scale = y.mean(), y.std().clamp_min(1e-12)
        y, floor = (y - offset) / scale, torch.full_like(y, MIN_NOISE)
        prior = hyperprior(X.shape[1], NOISE_LEVEL)
        best = minimize(MarginalLikelihood("se", X, y, floor, weight, prior), self._theta)
        self._theta, scales = best.theta, torch.from_numpy(np.exp(best.theta)).to(X)
        zeros = torch.zeros_like(X[0])
        return ExactPosterior(
            *("se", X, y - best.mean, floor + scales[-1] * weight, scales[:-2], scales[-2]),
            *(zeros[0], zeros, zeros + 1, offset + scale * best.mean, scale),
        )


class FixedReplicates(Planner):
    """Batch Thompson sampling with `n` replicates of each pick, on a GP with one noise level."""

    def __init__(self, setting: Setting, n: int) -> None:
        super().__init__(setting)
        self._allocator = setting.allocator(effective_noise=1e100, n_min=n)
        self._mean_gp, self._noise_gp = OneLevelGP(), OneLevelGP()

    def learn(self) -> None:
        setting, data = self.setting, self.setting.pooled()
        X = torch.stack([x for x, _ in setting.queries])
        means = torch.stack([y.mean() for _, y in setting.queries])
        weight = self._weight(setting.tensor([len(y) for _, y in setting.queries]))
        mean = self._mean_gp.fit(X, means, weight)
        self.belief = Belief(mean, self._noise(), data.X, setting.bounds[1], data)

    def propose(self, previous: ReplicateBatch | None) -> ReplicateBatch:
        setting = self.setting
        domain = make_domain(setting.domain.get("bounds"), setting.choices)
        goal = Goal(setting.omega)
        return plan_round(self.belief, self._allocator, domain, goal, None, previous, setting.seed)

    def _weight(self, n: Tensor) -> Tensor:
        return 1 / n

    def _noise(self) -> Noise:
        if self.setting.omega < 1:
            return self._fit_noise()
        return KnownNoise(lambda X: 1.0, "unused", torch.float64)

    def _fit_noise(self) -> Noise:
        X, variances = zip(*((x, y.var()) for x, y in self.setting.queries if len(y) > 1))
        targets = -torch.stack(variances)
        return VarianceNoise(self._noise_gp.fit(torch.stack(X), targets, torch.ones_like(targets)))


class Published(FixedReplicates):
    """The paper's algorithms: every query's mean has the same noise, and R² follows κ."""

    def __init__(self, setting: Setting, kappa: float, known: bool = False, n_min: int = 2) -> None:
        super().__init__(setting, n_min)
        self._known = known
        self._allocator = setting.allocator(
            effective_noise="paper", kappa=kappa, n_min=n_min, num_rounds=ROUNDS
        )

    def _weight(self, n: Tensor) -> Tensor:
        return torch.ones_like(n)

    def _noise(self) -> Noise:
        if self._known:
            return KnownNoise(self.setting.true_noise, "truth", torch.float64)
        return self._fit_noise()


class RandomSearch(FixedReplicates):
    """Uniform draws with `n` replicates each."""

    def propose(self, previous: ReplicateBatch | None) -> ReplicateBatch:
        n = self._allocator.n_min or 1
        return _evenly(
            _draw(self.setting, self.setting.budget // n, previous), self.setting, previous
        )


class SequentialUCB(Planner):
    """One condition a round, with the whole budget, at the highest upper confidence bound.

    `heteroscedastic` weights each mean by its modelled noise. With ω < 1 that is RAHBO (Makarova
    et al., 2021), which is optimistic about the noise too.
    """

    def __init__(self, setting: Setting, heteroscedastic: bool) -> None:
        super().__init__(setting)
        self._learner = Ours(setting) if heteroscedastic else FixedReplicates(setting, 1)

    def learn(self) -> None:
        self._learner.learn()
        self.belief = self._learner.belief

    def propose(self, previous: ReplicateBatch | None) -> ReplicateBatch:
        X = _draw(self.setting, 10_000, previous)
        mean, variance = self.belief.mean.moments(X)
        quiet = self.belief.noise.upper_bound(X, -_UCB_WIDTH)
        score = Goal(self.setting.omega).score(mean + _UCB_WIDTH * variance.sqrt(), quiet)
        return _evenly(X[score.argmax()][None], self.setting, previous)


class NoisyExpectedImprovement(Planner):
    """Stock BoTorch on pooled means and their standard errors, with `n` replicates of each pick."""

    def __init__(self, setting: Setting, n: int) -> None:
        super().__init__(setting)
        self._q = setting.budget // (n + setting.setup_cost)

    def learn(self) -> None:
        data = self.setting.pooled()
        scale = data.mean.std().clamp_min(1e-12)
        noise = (data.var / data.n).clamp_min(2 * MIN_NOISE * scale**2)
        self._model = SingleTaskGP(data.X, data.mean[:, None], noise[:, None])
        with warnings.catch_warnings(action="ignore"):
            fit_gpytorch_mll(ExactMarginalLogLikelihood(self._model.likelihood, self._model))
        self.belief = replace(Belief.of(self._model, lambda X: 0 * X[:, 0]), data=data)

    def propose(self, previous: ReplicateBatch | None) -> ReplicateBatch:
        setting, sampler = self.setting, SobolQMCNormalSampler(torch.Size([128]))
        with warnings.catch_warnings(action="ignore"):
            acqf = qLogNoisyExpectedImprovement(self._model, self.belief.X, sampler=sampler)
            if setting.choices is None:
                X, _ = optimize_acqf(
                    acqf, setting.bounds, self._q, 4, 256, {"maxiter": 50}, sequential=True
                )
            else:
                # A point adds less to a batch than it is worth alone, so the rest cannot win.
                with torch.no_grad():
                    alone = torch.cat([acqf(part[:, None]) for part in setting.choices.split(512)])
                shortlist = setting.choices[alone.topk(min(256, len(alone))).indices]
                X, _ = optimize_acqf_discrete(acqf, self._q, shortlist)
        return _evenly(X.detach(), setting, previous)


def _draw(setting: Setting, n: int, previous: ReplicateBatch | None) -> Tensor:
    stream = Stream(setting.seed, next_round(previous), setting.device)
    if setting.choices is None:
        return stream.uniform(n, setting.problem.dim)
    return make_domain(None, setting.choices).sample(n, stream)


def _evenly(X: Tensor, setting: Setting, previous: ReplicateBatch | None) -> ReplicateBatch:
    each, extra = divmod(setting.budget - setting.setup_cost * len(X), len(X))
    return ReplicateBatch(X, each + (torch.arange(len(X)) < extra), next_round(previous))
