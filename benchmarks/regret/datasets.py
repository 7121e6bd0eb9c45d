"""Problems made from random functions and from public data."""

import hashlib
import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor
from tqdm import tqdm

from benchmarks.regret.problem import Finite
from benchmarks.regret.spoiled import Blocked

SVM_GRID = 25
_RESPONSES = {
    "rice_planting": ["yield"],
    "sugarcane_nk": ["sugar_t_ha", "cane_t_ha"],
    "crossed_barrel": ["toughness"],
    "ato": ["profit"],
    "mlp_vehicle": ["score"],
    "hpolib_parkinsons": ["mse"],
    "cetch": ["glycolate"],
    "potato": ["undamaged"],
    "lupin": ["yield"],
    "maize": ["yield"],
    "soybean": ["yield", "protein", "lodging"],
    "nas_macro": ["accuracy", "mflops", "mparams"],
    "concrete": ["strength_28d", "strength_1d", "gwp"],
}
_MINIMIZED = ("mse",)
_LOG_SCALED = ("batch_size", "learning_rate_init", "width", "init_lr", "units_1", "units_2")


@cache
def _se_root(lengthscale: float) -> np.ndarray:
    x = np.linspace(0, 1, 1000)
    covariance = np.exp(-0.5 * ((x[:, None] - x) / lengthscale) ** 2)
    return np.linalg.cholesky(covariance + 1e-8 * np.eye(len(x)))


def synthetic(seed: int) -> Finite:
    """The paper's recipe: f in [0, 1] and σ² in [0.0001, 0.2], drawn from GPs on a line."""
    rng = np.random.default_rng([seed, 1])
    f, noise = (_se_root(scale) @ rng.standard_normal(1000) for scale in (0.04, 0.15))
    f, noise = ((values - values.min()) / np.ptp(values) for values in (f, noise))
    return Finite(np.linspace(0, 1, 1000)[:, None], f, 0.0001 + 0.1999 * noise)


def read(data: Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The encoded conditions, and conditions x blocks x replicates x responses with NaN gaps."""
    frame = pd.read_csv(data / "tables" / f"{name}.csv")
    block = pd.factorize(frame.pop("block"))[0] if "block" in frame else np.zeros(len(frame), int)
    factors = frame.drop(columns=_RESPONSES[name])
    factors = factors.apply(lambda column: np.log(column) if column.name in _LOG_SCALED else column)
    X, group = np.unique(pd.get_dummies(factors).to_numpy(float), axis=0, return_inverse=True)
    place = frame.groupby([group.ravel(), block]).cumcount().to_numpy()
    values = np.full((len(X), block.max() + 1, place.max() + 1, len(_RESPONSES[name])), np.nan)
    values[group.ravel(), block, place] = frame[_RESPONSES[name]].to_numpy()
    return X, values


@cache
def table(data: Path, name: str, response: int = 0) -> Finite:
    """A replay of one response."""
    X, values = read(data, name)
    values = values[..., response] * (-1 if _RESPONSES[name][response] in _MINIMIZED else 1)
    if values.shape[1] > 1:
        return Blocked(X, values)
    return Finite.replay(X, [row[np.isfinite(row)] for row in values[:, 0]])


@cache
def sugarcane_surface(data: Path, weights: tuple[float, float]) -> Finite:
    """The paper's plant recipe: a heteroscedastic GP for each response, taken as the truth."""
    X, values = (torch.from_numpy(part) for part in read(data, "sugarcane_nk"))
    doses = np.linspace(0, 180, 21)
    grid = torch.tensor(
        [[n, k, s, 1 - s] for n in doses for k in doses for s in (0.0, 1.0)]
    ).double()
    mean = variance = torch.zeros(len(grid), dtype=torch.float64)
    for weight, y in zip(weights, values[:, 0].unbind(-1)):
        noise = _smooth(X, y.var(1).log(), None, torch.cat([X, grid])).exp()
        noise = noise * y.var(1).mean() / noise[: len(X)].mean()  # logs bias the level down
        mean = mean + weight * _smooth(X, y.mean(1), noise[: len(X)] / y.shape[1], grid)
        variance = variance + weight**2 * noise[len(X) :]
    return Finite(grid.numpy(), mean.numpy(), variance.numpy())


def _smooth(X: Tensor, y: Tensor, noise: Tensor | None, query: Tensor) -> Tensor:
    """The posterior mean of a stock GP, so that the truth is not drawn from our own model."""
    noise = None if noise is None else noise[:, None]
    gp = SingleTaskGP(X, y[:, None], noise, input_transform=Normalize(X.shape[1]))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp))
    return gp.posterior(query).mean[:, 0].detach()


@cache
def svm(data: Path) -> Finite:
    """Accuracy over C and gamma; a replicate is one of 100 writers. Cached outside the checkout."""
    source = data / "mnist_by_writer.npz"
    digest = hashlib.sha256(source.read_bytes()).hexdigest()[:12]
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    path = home / "bts_red" / f"svm-{SVM_GRID}-{digest}.npy"
    # Accuracy peaks near gamma = 0.02, which an evenly spaced coarse grid would step over.
    penalties, gammas = np.linspace(1e-4, 2, SVM_GRID), np.geomspace(1e-4, 2, SVM_GRID)
    if not path.exists():
        accuracy = _score_writers(source, penalties, gammas)
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}.npy")
        np.save(partial, accuracy)
        partial.replace(path)
    return Finite.replay(
        np.array([[c, np.log(g)] for g in gammas for c in penalties]), np.load(path)
    )


def _score_writers(source: Path, penalties: np.ndarray, gammas: np.ndarray) -> np.ndarray:
    from sklearn.metrics.pairwise import euclidean_distances
    from sklearn.svm import SVC

    with np.load(source) as archive:
        images, digit, writer = archive["images"], archive["digit"], archive["writer"]
    ids, counts = np.unique(writer, return_counts=True)
    columns = []
    for who in tqdm(ids[counts >= 100][:100], desc="SVM grid"):
        rows = np.random.default_rng(0).permutation(np.flatnonzero(writer == who))
        y, split = digit[rows], int(0.7 * len(rows))
        pixels = images[rows].reshape(len(rows), -1) / 255
        distance = euclidean_distances(pixels, pixels[:split], squared=True)
        scores = []
        for gamma in gammas:
            K = np.exp(-gamma * distance)
            for penalty in penalties:
                fitted = SVC(C=penalty, kernel="precomputed").fit(K[:split], y[:split])
                scores.append(np.mean(fitted.predict(K[split:]) == y[split:]))
        columns.append(scores)
    return np.array(columns).T
