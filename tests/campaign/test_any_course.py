"""A campaign taken through random steps, beside a plain record of what it was told."""

import math
import tempfile
from pathlib import Path

import pandas as pd
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from bts_red import Campaign
from bts_red.campaign.campaign import study_of

CELLS = st.lists(st.sampled_from(["value"] * 4 + ["blank", "NA", "limit"]), min_size=3, max_size=7)
CHANGES = [
    {"limits": {"cost": {"max": 1e6}}},
    {"limits": {"cost": None}},
    {"factors": {"light": {"low": 0, "high": 9, "past": 2}}},
    {"budget": 6},
]


class Course(RuleBasedStateMachine):
    @initialize(limit=st.booleans(), seats=st.integers(0, 2), control=st.booleans())
    def start(self, limit, seats, control):
        self.folder = tempfile.TemporaryDirectory()
        self.path, self.columns = Path(self.folder.name, "c.db"), ["y", "cost"][: 1 + limit]
        self.campaign = Campaign(
            {"x": {"levels": [0, 1, 2, 3]}},
            response="y",
            budget=5,
            path=self.path,
            controls=[{"x": 0}] * control,
            **[{}, {"block_size": 3}, {"plate": "2x2"}][seats],
            **(CHANGES[0] if limit else {}),
        )
        self.told, self.excluded, self.count = {}, set(), 0
        self.ask(discard=False)

    def teardown(self):
        if hasattr(self, "folder"):
            self.folder.cleanup()

    @rule(discard=st.booleans())
    def ask(self, discard):
        self.campaign.ask(discard_pending=discard)

    @rule(kinds=CELLS, planned=st.booleans())
    def tell(self, kinds, planned):
        frame = self.campaign.pending(run_sheet=True)
        if not planned:
            frame = pd.DataFrame({"id": [f"N{self.count}-{x}" for x in range(3)], "x": range(3)})
        for name in [name for name in self.columns if name in frame or not planned]:
            cells = []
            for identifier, x in zip(frame["id"], frame["x"]):
                self.count += 1
                kind, value = kinds[self.count % len(kinds)], x + self.count / 1024
                cell = {"value": value, "blank": "", "NA": "NA", "limit": f">{value}"}[kind]
                cells.append(self.told.get((identifier, name), cell))
                if kind in ("value", "limit"):
                    self.told[identifier, name] = cells[-1]
            frame[name] = pd.Series(cells, dtype=object)
        self.campaign.tell(frame)

    @rule(change=st.sampled_from(CHANGES))
    def amend(self, change):
        self.campaign.amend(**change)
        self.columns = ["y", "cost"] if change == CHANGES[0] else self.columns

    @precondition(lambda self: self.told)
    @rule(place=st.integers(0, 20))
    def exclude_or_take_back(self, place):
        identifier = list(self.told)[place % len(self.told)][0]
        self.campaign.exclude(identifier, reason="spilt", undo=identifier in self.excluded)
        self.excluded ^= {identifier}

    @rule()
    def reopen(self):
        self.campaign = Campaign.open(self.path)

    @precondition(lambda self: study_of(self.campaign).results("y"))
    @rule()
    def a_winner_has_results(self):
        winner = tuple(self.campaign.ranking().iloc[0, : len(study_of(self.campaign).space.names)])
        assert winner in {o.condition for o in study_of(self.campaign).results("y")}

    @invariant()
    def every_value_is_exported_and_is_used_or_named(self):
        export, study = self.campaign.export().set_index("id"), study_of(self.campaign)
        used = {(o.id, name): o.mean for name in study.observations for o in study.results(name)}
        unused = 0
        for (identifier, name), cell in self.told.items():
            assert export.loc[identifier, name] == cell
            if identifier in self.excluded:
                assert export.loc[identifier, "status"] == "excluded"
            elif name in study.observations:
                assert f"{used.pop((identifier, name))}" == str(cell)
            else:
                unused += 1
        assert not used and len(study.remarks) == bool(unused)
        assert all(f" {unused} value" in remark for remark in study.remarks)
        planned = export[export["proposed x"].notna() & (export["status"] == "pending")]
        assert all(isinstance(y, float) and math.isnan(y) for y in planned["y"])


TestCourse = Course.TestCase
TestCourse.settings = settings(
    settings.get_profile("seeded"), max_examples=12, stateful_step_count=12
)
