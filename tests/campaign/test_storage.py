import shutil
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import PureWindowsPath

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from bts_red import Campaign
from bts_red.campaign.campaign import design_of
from bts_red.campaign.storage import address
from bts_red.tables.writing import to_csv
from tests.campaign.campaigns import make, measure, play
from tests.helpers import SAMPLES

OPEN = """
import os, sys, pandas as pd
from bts_red import Campaign
from bts_red.campaign.storage import Transaction
campaign = Campaign.open(sys.argv[1])
def tell(name, size):
    ids = [f"{name}/{i}" for i in range(size)]
    campaign.tell(pd.DataFrame({"id": ids, "x": 1.0, "kind": "a", "y": range(size)}))
"""
# A cache of one page makes SQLite write into the file itself before the commit.
STALL_IN_MID_WRITE = """
tell("acknowledged", 3)
save = Transaction.save
def stall(self, records):
    self.run("PRAGMA cache_size = 1")
    save(self, records)
    print("writing", flush=True)
    input()
Transaction.save = stall
tell("lost", 2000)
"""
RACE = """
print("ready", flush=True)
input()
for i in range(20):
    tell(f"{os.getpid()}/{i}", 2)
    tell(f"shared/{i}", 1)
"""


def start(code, path):
    return subprocess.Popen(
        [sys.executable, "-c", OPEN + code, path], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    )


def test_a_reopened_campaign_proposes_the_same_batch_with_its_carry_over(tmp_path):
    options = {"seed": 4, "effective_noise": 1e-12, "n_max": 5}
    kept, stored = play(make(**options), 2), play(make(path=tmp_path / "c.db", **options), 2)
    with stored._journal.open() as state:
        (x, kind), owed = state.last_round()[1]
    batch = Campaign.open(tmp_path / "c.db").ask()
    assert_frame_equal(batch, kept.ask())
    assert batch.set_index(["x", "kind"])["n"][x, kind] >= owed > 0


def test_a_kill_in_mid_write_loses_nothing_acknowledged(tmp_path):
    make(path=(path := tmp_path / "c.db"))
    size = path.stat().st_size
    with start(STALL_IN_MID_WRITE, path) as process:
        assert process.stdout.readline().strip() == b"writing" and path.stat().st_size > size
        process.kill()
    assert Campaign.open(path).export()["y"].tolist() == [0, 1, 2]


def test_two_processes_tell_at_once(tmp_path):
    campaign = make(path=tmp_path / "c.db")
    with start(RACE, tmp_path / "c.db") as first, start(RACE, tmp_path / "c.db") as second:
        for process in (first, second):
            process.stdout.readline()
        for process in (first, second):
            process.stdin.write(b"\n")
            process.stdin.flush()
    assert first.returncode == second.returncode == 0 and len(campaign.export()) == 100


def newer(path):
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA user_version = 99")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (newer, "format 99, newer"),
        (lambda path: path.write_bytes(path.read_bytes()[:9000]), "damaged"),
        (
            lambda path: path.write_bytes(path.read_bytes().replace(b'"factors"', b'"fuctors"')),
            "damaged",
        ),
        (lambda path: path.write_text("x,y\n1,2\n" * 50), "not a campaign"),
        (lambda path: path.write_text(""), "not a bts_red campaign"),
    ],
)
def test_an_unusable_file_is_named_and_left_untouched(tmp_path, spoil, message):
    play(make(path=(path := tmp_path / "c.db")), 1)
    spoil(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        Campaign.open(path)
    with pytest.raises(FileExistsError):
        make(path=path)
    assert path.read_bytes() == before


def test_a_file_of_format_1_opens_whole_and_continues(tmp_path):
    campaign = Campaign.open(shutil.copy(SAMPLES / "campaign-v1.db", tmp_path))
    assert to_csv(campaign.export()) == (SAMPLES / "campaign-v1.csv").read_text()
    assert campaign.tell(measure(campaign.pending(run_sheet=True)))["added"] == 11
    assert campaign.ask()["n"].sum() == 12


def test_users_text_is_never_sql(tmp_path):
    text = "'); DROP TABLE replicates; --"
    campaign = make({text: {"categories": [text, "b"]}}, path=tmp_path / "a?b#c %.db")
    campaign.tell(pd.DataFrame({"id": [text], text: [text], "y": [1]}))
    assert Campaign.open(tmp_path / "a?b#c %.db").export()[text].tolist() == [text]


KILLED_BEFORE_THE_COMMIT = """
add_change = Transaction.add_change
def stall(self, *change):
    add_change(self, *change)
    self.run("PRAGMA cache_size = 1")
    self.run("UPDATE replicates SET reason = hex(randomblob(9000))")
    print("writing", flush=True)
    input()
Transaction.add_change = stall
campaign.amend(budget=30)
"""


def test_a_kill_during_a_migration_and_an_amendment_loses_nothing(tmp_path):
    path = shutil.copy(SAMPLES / "campaign-v1.db", tmp_path)
    with start(KILLED_BEFORE_THE_COMMIT, path) as process:
        assert process.stdout.readline().strip() == b"writing"
        process.kill()
    campaign = Campaign.open(path)
    assert campaign.changes().empty
    campaign.amend(budget=30)
    assert to_csv(campaign.export()) == (SAMPLES / "campaign-v1.csv").read_text()
    assert campaign.ask()["n"].sum() == 30


def test_a_file_of_format_2_opens_whole_and_continues(tmp_path):
    campaign = Campaign.open(shutil.copy(SAMPLES / "campaign-v2.db", tmp_path))
    assert to_csv(campaign.export()) == (SAMPLES / "campaign-v2.csv").read_text()
    assert campaign.changes()["action"].tolist() == ["exclude", "amend", "amend"]
    assert campaign.tell(measure(campaign.pending(run_sheet=True)).assign(cost=1.0))["added"] == 12
    assert campaign.ask()["n"].sum() == 12


def format_of(path):
    with closing(sqlite3.connect(path)) as connection:
        return connection.execute("PRAGMA user_version").fetchone()[0]


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_older_format_is_migrated_by_the_first_write_and_takes_new_settings(tmp_path, version):
    path = shutil.copy(SAMPLES / f"campaign-v{version}.db", tmp_path)
    before = Campaign.open(path).export()
    assert format_of(path) == version
    added = {"depth": {"categories": [None, (1, 2)], "past": None}}
    campaign = Campaign.open(path)
    campaign.amend(factors=added, block=[design_of(campaign).block or "day", "operator"])
    after = Campaign.open(path).export()
    assert format_of(path) == 4 and set(after["depth"]) == {None} and "operator" in after
    assert_frame_equal(after[before.columns], before)


def test_a_file_of_format_4_opens_whole_and_continues(tmp_path):
    campaign = Campaign.open(shutil.copy(SAMPLES / "campaign-v4.db", tmp_path))
    export = design_of(campaign).space.spelled_out(campaign.export())
    assert to_csv(export) == (SAMPLES / "campaign-v4.csv").read_text()
    sheet = campaign.pending(run_sheet=True)
    y = 1 + 2 * sheet["depth"].isna() + 2 * (sheet["layers"].map(len) - 1)
    assert campaign.tell(sheet.assign(operator="Bo", y=y))["added"] == 12
    assert campaign.recommend().iloc[0, :2].tolist() == [None, (64, 64)]
    assert set(campaign.block_shifts()["operator"].dropna()) == {"Ann", "Bo"}


def test_threads_that_tell_a_campaign_in_memory_lose_nothing():
    campaign = make()

    def tell(number):
        return campaign.tell(
            pd.DataFrame({"id": [f"n{number}"], "x": 1.0, "kind": "a", "y": number})
        )

    with ThreadPoolExecutor(4) as pool:
        assert (
            sum(counts["added"] for counts in pool.map(tell, range(80)))
            == len(campaign.export())
            == 80
        )


LIMITED = """
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (8000, 8000))
def create():
    Campaign({"x": {"levels": [1]}}, response="y", budget=2, path=sys.argv[1] + "2")
for attempt in (lambda: tell("many", 3000), create):
    try:
        attempt()
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="no limit on file size")
def test_a_refused_write_names_its_cause_and_leaves_no_stub(tmp_path):
    make(path=(path := tmp_path / "c.db"))
    with start(LIMITED, path) as process:
        said = process.stdout.read().decode()
    assert said.count("limit on file size") == 2 and "damaged" not in said
    assert Campaign.open(path).export().empty and [p.name for p in tmp_path.iterdir()] == ["c.db"]


def test_a_unc_path_has_no_host_in_its_address():
    assert address(PureWindowsPath(r"\\lab\share\a b.db")) == "file:////lab/share/a%20b.db?mode=rw"
    assert address(PureWindowsPath(r"C:\a.db")) == "file:///C:/a.db?mode=rw"
