"""An experiment with named factors, kept in one file."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bts_red._checks import InputError, check_integer, check_number
from bts_red.campaign.evaluation import Outcome
from bts_red.campaign.running import run_replicates
from bts_red.campaign.settings import make_settings
from bts_red.campaign.storage import Record, StorageError, Store
from bts_red.campaign.telling import Telling, read_lines
from bts_red.campaign.views import export_frame, status_frame, work_frame
from bts_red.factors.space import Space
from bts_red.study.options import Options
from bts_red.study.results import Observation
from bts_red.tables.layout import Layout, with_columns
from bts_red.tables.table import Table

if TYPE_CHECKING:
    import torch

    from bts_red.study.study import Study


class Campaign:
    """Asks for rounds of replicated conditions, is told their results, and recommends one.

    Args:
        factors: For each name, `{"low", "high"}` with optional `"step"`, `"integer"` and `"log"`;
            or `{"levels": [...]}` in order; or `{"categories": [...]}`.
        response: The name of the result, or `{name: weight}` for a weighted sum.
        budget: The replicates in a round.
        candidates: A table whose rows are the only conditions allowed. Its columns are the
            factors, inferred unless `factors` describes them.
        constraints: Each is `{"weights": {name: weight}}` with `"min"`, `"max"` or `"equals"`.
        maximize: False minimizes the response.
        path: A new file in which to keep the campaign. Without it, it lives in memory.
        device: Where the model runs.
        **options: `omega`, `beta`, `kernel`, `noise_model`, `initial_design`, `seed` (default 0),
            and the options of `ReplicationAllocator`.

    Example:
        >>> campaign = Campaign({"pH": {"low": 3, "high": 7}}, response="area", budget=30)
        >>> sheet = campaign.ask(run_sheet=True)
        >>> campaign.tell(sheet.assign(area=measurements))
        >>> campaign.recommend()
    """

    def __init__(
        self,
        factors: Mapping[str, Mapping[str, Any]] | None = None,
        *,
        response: str | Mapping[str, float],
        budget: int,
        candidates: pd.DataFrame | None = None,
        constraints: Sequence[Mapping[str, Any]] = (),
        maximize: bool = True,
        path: str | os.PathLike[str] | None = None,
        device: str | torch.device = "cpu",
        **options: Any,
    ) -> None:
        options = {"budget": budget, **options}
        settings = make_settings(factors, candidates, response, maximize, constraints, options)
        self._configure(settings, _checked(device))
        if constraints:
            self._study([]).encoding.check_feasible(self._options.seed)
        self._store = Store.create(None if path is None else Path(path), settings)

    @classmethod
    def open(cls, path: str | os.PathLike[str], *, device: str | torch.device = "cpu") -> Campaign:
        """Continue the campaign kept at `path`."""
        return cls.__new__(cls)._load(Path(path), _checked(device))  # noqa: SLF001

    def ask(self, *, run_sheet: bool = False, discard_pending: bool = False) -> pd.DataFrame:
        """Plan a new round, and record it as pending.

        Work that is still pending counts as running, so the new round looks elsewhere. To see a
        round again, use `pending`.

        Args:
            run_sheet: Return a row for each replicate, in random order, with its id and an empty
                response. The default is a row for each condition, with its count `n`.
            discard_pending: Give up on earlier work first. Late results are still accepted.
        """
        return self._work(self._plan_round(discard_pending), run_sheet)

    def pending(self, *, run_sheet: bool = False) -> pd.DataFrame:
        """The work that was asked for and has no result yet, in the forms of `ask`."""
        return self._work(self._pending(), run_sheet)

    def tell(
        self,
        frame: pd.DataFrame,
        *,
        replicates: Sequence[str] | None = None,
        sd: str | None = None,
        sem: str | None = None,
        count: str | None = None,
        correct: bool = False,
        repeat: bool = False,
    ) -> dict[str, int]:
        """Store results: all of them or, after an error, none.

        A row with an `id` answers that replicate, at the factor values given in the row. A row
        without one answers pending work at its condition, or is added as new. NaN marks a failed
        replicate, whose value may still be told later.

        Args:
            frame: The results, by default one replicate in each row.
            replicates: For a wide layout, the columns that hold replicates of the response.
            sd: For summaries, the column of standard deviations.
            sem: Or the column of standard errors.
            count: For summaries, the column of replicate counts.
            correct: Let a changed value replace the stored one, which is kept in the export.
            repeat: Accept a table without ids although the same one was told before.

        Returns:
            How many replicates were `added`, `failed`, `corrected` and `unchanged`.
        """
        table = frame if isinstance(frame, Table) else Table.of_frame(frame)
        responses, layout = list(self._weights), None
        if replicates is not None or (sd, sem, count) != (None, None, None):
            columns = [replicates] if isinstance(replicates, str) else replicates
            layout = Layout(list(columns or responses[:1]), sd, sem, count)
        lines = read_lines(table, self._space, responses, layout)
        with self._store.transaction(write=True) as transaction:
            return Telling(transaction, self._space, table).apply(lines, correct, repeat)

    def recommend(
        self, *, omega: float | None = None, criterion: str = "posterior"
    ) -> pd.DataFrame:
        """One row: the best tested condition, then its `mean`, `sem` and `noise_var`.

        Args:
            omega: ω for this recommendation. Defaults to the campaign's.
            criterion: As in `bts_red.recommend`.
        """
        estimates = self._study().recommend(omega, criterion)._asdict()
        return with_columns(self._space.frame([estimates.pop("condition")]), estimates)

    def status(self) -> pd.DataFrame:
        """A row for each round, with its conditions and its replicates by state."""
        return status_frame(self._records())

    def export(self) -> pd.DataFrame:
        """Every replicate, with failed, pending and corrected ones."""
        return export_frame(self._records(), self._space, list(self._weights))

    def run(
        self,
        objective: Callable[..., float | Mapping[str, float]],
        *,
        rounds: int,
        executor: Executor | None = None,
        timeout: float | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Finish pending work, run rounds until the campaign has `rounds`, and recommend.

        Each result is stored as it arrives, so the same call resumes after an interruption. An
        exception or a timeout fails that replicate. A round that fails whole raises a
        `RuntimeError`, and does not count.

        Args:
            objective: Takes a dict of factor values, and a `seed` if it has a parameter of that
                name. Returns the response, or a dict of its columns.
            rounds: The total, with rounds run before.
            executor: Where replicates run. Defaults to this process, one after another.
            timeout: The seconds that one replicate may take.
            progress: Show a progress bar.
        """
        from tqdm.auto import tqdm

        if not callable(objective):
            raise InputError(f"`objective` must be callable, got {objective!r}.")
        check_integer("rounds", rounds)
        timeout = None if timeout is None else check_number("timeout", timeout, above=True)
        work = self._pending()
        while work or len(self._successful_rounds()) < rounds:
            work = work or self._plan_round()
            number, last = work[-1].round, Outcome(None)
            with tqdm(total=len(work), desc=f"round {number}", disable=not progress) as bar:

                def store(record: Record, outcome: Outcome, bar: tqdm = bar) -> None:
                    nonlocal last
                    self._finish(record.id, outcome)
                    last = outcome
                    bar.update()

                names = {"factors": self._space.names, "responses": list(self._weights)}
                run_replicates(
                    objective,
                    work,
                    store,
                    **names,
                    seed=self._options.seed,
                    executor=executor,
                    timeout=timeout,
                )
            if number not in self._successful_rounds():
                raise RuntimeError(
                    f"Every replicate of round {number} failed. The last: {last.reason}\n"
                    f"{last.details}"
                )
            work = []
        return self.recommend()

    def __repr__(self) -> str:
        return f"Campaign(factors={self._space.names}, response={self._weights})"

    def _load(self, path: Path, device: str | torch.device) -> Campaign:
        self._store = Store.open(path)
        with self._store.transaction() as transaction:
            settings = transaction.settings()
        try:
            self._configure(settings, device)
        except (KeyError, TypeError, InputError) as error:
            raise StorageError(
                f"{path} is damaged: its settings cannot be read ({error})."
            ) from error
        return self

    def _configure(self, settings: Mapping[str, Any], device: str | torch.device) -> None:
        candidates = settings["candidates"] and [tuple(row) for row in settings["candidates"]]
        self._space = Space(settings["factors"], settings["constraints"], candidates)
        self._device = device
        self._options = Options.parse(settings["options"])
        self._weights: dict[str, float] = settings["response"]
        self._maximize: bool = settings["maximize"]
        self._cached: tuple[list[Record], Study] | None = None

    def _records(self) -> list[Record]:
        with self._store.transaction() as transaction:
            return transaction.records()

    def _pending(self) -> list[Record]:
        return [record for record in self._records() if record.status == "pending"]

    def _successful_rounds(self) -> set[int]:
        return {r.round for r in self._records() if r.status == "done" and r.proposed is not None}

    def _work(self, records: list[Record], run_sheet: bool) -> pd.DataFrame:
        return work_frame(records, self._space, list(self._weights), run_sheet)

    def _study(self, records: list[Record] | None = None) -> Study:
        """The study of the results so far, kept until they change."""
        done = [r for r in (self._records() if records is None else records) if r.status == "done"]
        if self._cached is None or self._cached[0] != done:
            self._cached = done, self._study_of(done)
        return self._cached[1]

    def _study_of(self, done: list[Record]) -> Study:
        from bts_red.study.encoding import Encoding
        from bts_red.study.study import Study

        weights = list(self._weights.values())
        observations = [
            Observation(
                record.condition,
                sum(
                    weight * (value or 0.0) for weight, value in zip(weights, record.response or ())
                ),
                math.nan if record.sd is None else (weights[0] * record.sd) ** 2,
                record.n,
                record.round,
            )
            for record in done
        ]
        return Study(
            Encoding(self._space, self._device), self._options, self._maximize, observations
        )

    def _plan_round(self, discard_pending: bool = False) -> list[Record]:
        """Plan without the write lock, and plan again if another process asked meanwhile."""
        while True:
            with self._store.transaction() as transaction:
                records, (last, carry) = transaction.records(), transaction.last_round()
            pending = [r for r in records if r.status == "pending"]
            running = [] if discard_pending else [r.condition for r in pending]
            number = last + 1
            plan = self._study(records).plan(number, running, None if discard_pending else carry)
            runs = [c for c, n in zip(plan.conditions, plan.counts) for _ in range(n)]
            order = np.random.default_rng([self._options.seed, number]).permutation(len(runs))
            work = [
                Record(f"R{number}-{place:03}", number, "pending", runs[index], runs[index])
                for place, index in enumerate(order, start=1)
            ]
            with self._store.transaction(write=True) as transaction:
                if transaction.last_round()[0] == last:
                    dropped = (transaction.current(r.id) for r in pending if discard_pending)
                    stale = [
                        r._replace(status="discarded") for r in dropped if r.status == "pending"
                    ]
                    transaction.add_round(number, plan.carry)
                    transaction.save([*stale, *work])
                    return work

    def _finish(self, identifier: str, outcome: Outcome) -> None:
        with self._store.transaction(write=True) as transaction:
            record = transaction.current(identifier)
            if record.status != "done":
                status = "failed" if outcome.response is None else "done"
                changes = {"status": status, "response": outcome.response, "reason": outcome.reason}
                transaction.save([record._replace(**changes)])  # type: ignore[arg-type]


def study_of(campaign: Campaign) -> Study:
    """The package's way to a campaign's model."""
    return campaign._study()  # noqa: SLF001


def columns_of(campaign: Campaign) -> tuple[list[str], dict[str, float]]:
    """The names of the factors, and those of the response with their weights."""
    return campaign._space.names, campaign._weights  # noqa: SLF001


def _checked(device: str | torch.device) -> str | torch.device:
    """Commands that need no model run on the CPU, and must not wait for torch to load."""
    if device == "cpu":
        return device
    from bts_red._device import check_device

    return check_device(device)
