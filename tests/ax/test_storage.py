import json
import shutil

import pytest
from ax.api.client import Client
from ax.api.configs import StorageConfig
from ax.exceptions.core import UnsupportedError
from ax.generation_strategy.transition_criterion import MinTrials
from ax.storage.sqa_store.db import create_all_tables, get_engine, init_engine_and_session_factory

from bts_red.ax import BTSREDNode, get_next_batch, recommend
from bts_red.ax.rounds import Round
from tests.ax.clients import loss, make_client, play, spent
from tests.helpers import SAMPLES, run_python

CONTINUE = """
import json, sys
from ax.api.client import Client
from ax.api.configs import StorageConfig
from bts_red.ax import get_next_batch
for client in (
    Client.load_from_json_file(sys.argv[1]),
    Client.load_from_database("trial", StorageConfig(url=sys.argv[2])),
):
    print(json.dumps([list(get_next_batch(client).items()) for _ in range(2)]))
"""


def test_six_rounds_with_a_reload_after_each_spend_the_budget_and_find_the_optimum(tmp_path):
    client, path = make_client(budget=30), str(tmp_path / "client.json")
    for _ in range(6):
        assert spent(play(client)) == 30
        client.save_to_json_file(path)
        client = Client.load_from_json_file(path)
    best = recommend(client)
    assert best.parameters["kind"] == "b" and loss(best.parameters) < 0.25


def test_a_new_process_continues_in_mid_round_and_with_a_carry_over(tmp_path):
    url, path = f"sqlite:///{tmp_path / 'live.db'}", str(tmp_path / "client.json")
    init_engine_and_session_factory(url=url, force_init=True)
    create_all_tables(get_engine())
    client = make_client(
        storage=StorageConfig(url=url), effective_noise=1e-9, n_max=6, robust=False, seed=5
    )
    play(client)
    client.get_next_trials(2)
    client.save_to_json_file(path)
    shutil.copy(tmp_path / "live.db", tmp_path / "copy.db")
    carry = Round.latest(client._experiment).carry
    rest, following = get_next_batch(client), get_next_batch(client)
    assert spent(rest) == 8 and carry[1] == 4 and next(iter(following.values()))[0] == carry[0]
    expected = json.dumps([list(rest.items()), list(following.items())])
    printed = run_python("-c", CONTINUE, path, f"sqlite:///{tmp_path / 'copy.db'}").stdout
    assert [json.loads(row) for row in printed.splitlines()[-2:]] == [json.loads(expected)] * 2


def test_a_client_saved_in_format_1_opens_whole():
    client = Client.load_from_json_file(str(SAMPLES / "ax-client-v1.json"))
    state = Round.latest(client._experiment)
    assert (state.number, state.issued, state.carry[1]) == (2, 1, 2)
    assert [n for _, n in get_next_batch(client).values()] == [2]
    assert len(client.summarize()) == 5 and recommend(client).sem > 0


def test_a_client_saved_with_robust_fitting_and_a_limit_keeps_both():
    client = Client.load_from_json_file(str(SAMPLES / "ax-client-v1-robust.json"))
    arguments = client._generation_strategy.current_node._arguments()
    assert arguments["robust"] and arguments["max_sd"] == {"y": 5.0}
    assert spent(play(client)) == 10 and Round.latest(client._experiment).number == 3


def test_a_node_keeps_its_options_and_transitions(tmp_path):
    criteria = [MinTrials(threshold=4, transition_to="BTS-RED")]
    node = BTSREDNode(9, name="first", omega=0.5, seed=None, transition_criteria=criteria)
    make_client(before=[node]).save_to_json_file(path := str(tmp_path / "client.json"))
    loaded = Client.load_from_json_file(path)._generation_strategy.current_node
    assert loaded._arguments() == node._arguments()


def test_a_newer_format_is_refused(tmp_path):
    path = tmp_path / "newer.json"
    path.write_text(
        (SAMPLES / "ax-client-v1.json").read_text().replace('"format": 1', '"format": 2')
    )
    with pytest.raises(UnsupportedError, match="newer bts_red"):
        get_next_batch(Client.load_from_json_file(str(path)))


def test_without_ax_the_import_names_the_extra():
    code = "import sys; sys.modules['ax'] = None; from bts_red import Campaign; import bts_red.ax"
    assert "bts_red[ax]" in run_python("-c", code, check=False).stderr.splitlines()[-1]
