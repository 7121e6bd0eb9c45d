import math

import pytest
from ax.adapter.registry import Generators
from ax.api.configs import ChoiceParameterConfig, DerivedParameterConfig, RangeParameterConfig
from ax.exceptions.core import UnsupportedError, UserInputError
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generation_strategy.transition_criterion import MinTrials

from bts_red.ax import BTSREDNode, complete_replicates, get_next_batch, recommend
from bts_red.ax.results import Results
from bts_red.ax.translation import Translation
from tests.ax.clients import LINE, make_client, play, spent, weights


def sobol():
    criteria = [MinTrials(threshold=4, transition_to="BTS-RED")]
    return GenerationNode(
        "Sobol", [GeneratorSpec(Generators.SOBOL, {"seed": 0})], transition_criteria=criteria
    )


def read(client):
    translation = Translation(client._experiment)
    (weights,) = translation.targets.responses.values()
    return Results(translation).observations(weights), translation.pending([])


def test_plain_get_next_trials_returns_one_round_with_counts_as_weights():
    plain, helped = make_client(), make_client()
    play(plain), play(helped)
    trials, batch = plain.get_next_trials(99), get_next_batch(helped)
    assert list(zip(trials.values(), weights(plain, trials))) == list(batch.values())
    assert spent(batch) == 20


def test_the_node_takes_over_from_sobol():
    client = make_client(before=[sobol()])
    assert [n for _, n in play(client).values()] == [5] * 4
    assert sum(weights(client, client.get_next_trials(99))) == 20
    assert client.summarize()["generation_node"].tolist()[3:5] == ["Sobol", "BTS-RED"]


def test_every_kind_of_parameter_and_constraint_is_honoured():
    parameters = [
        RangeParameterConfig("a", (0.0, 1.0), "float"),
        RangeParameterConfig("b", (0, 5), "int"),
        RangeParameterConfig("step", (0.0, 0.5), "float", step_size=0.1),
        ChoiceParameterConfig("size", [8, 32, 128], "int", is_ordered=True),
        ChoiceParameterConfig("grade", ["low", "mid", "high"], "str", is_ordered=True),
        ChoiceParameterConfig("flag", [True, False], "bool"),
        ChoiceParameterConfig("lab", ["north"], "str"),
        DerivedParameterConfig("rest", "1 - a", "float"),
    ]
    client = make_client(parameters, "y", constraints=["a + 0.2 * b <= 1.1"])
    for _ in range(3):
        batch = play(client, lambda p: p["a"] + p["b"] + p["step"])
        assert spent(batch) == 20
        for arm, _ in batch.values():
            assert client._experiment.search_space.check_membership(arm, raise_error=True)
            assert arm["rest"] == pytest.approx(1 - arm["a"]) and arm["lab"] == "north"
    assert recommend(client).parameters["b"] == 5


@pytest.mark.parametrize("fixed", [{"kind": "c"}, {"kind": "a", "rate": 0.003, "depth": 2}])
def test_fixed_parameters_hold_and_the_round_keeps_its_budget(fixed):
    client = make_client()
    play(client)
    trials = client.get_next_trials(99, fixed_parameters=fixed)
    batch = get_next_batch(client, fixed_parameters=fixed)
    assert sum(weights(client, trials)) == spent(batch) == 20
    assert all(
        fixed.items() <= arm.items() for arm in [*trials.values(), *(p for p, _ in batch.values())]
    )
    with pytest.raises(UserInputError, match="kind='z'"):
        get_next_batch(client, fixed_parameters={"kind": "z"})


@pytest.mark.parametrize("before", [list, lambda: [sobol()]])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [(("a, b, c, d, e",), "up to 4 objectives"), (("y", ["z <= 1.1 * baseline"]), "relative")],
)
def test_what_is_not_honoured_is_refused_before_any_trial(arguments, message, before, tmp_path):
    client = make_client(before=before())
    client.configure_optimization(*arguments)
    with pytest.raises(UnsupportedError, match=message):
        get_next_batch(client)
    assert not client._experiment.trials
    client.save_to_json_file(str(tmp_path / "client.json"))


def test_bad_options_are_refused_by_name():
    with pytest.raises(ValueError, match="`omega`.*got 2"):
        BTSREDNode(budget=10, omega=2)
    with pytest.raises(ValueError, match="Unknown option 'omgea'"):
        BTSREDNode(budget=10, omgea=1)


def test_trials_count_by_their_status_and_by_what_they_report():
    client = make_client(LINE, "y")
    trials = [client.attach_trial({"x": x}) for x in (0.1, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7)]
    complete_replicates(client, trials[0], [1.0, math.nan, 3.0])
    complete_replicates(client, trials[1], [5.0])
    client.complete_trial(trials[2], {"y": (4.0, 0.5)})
    client.complete_trial(trials[3], {"y": 6.0})
    complete_replicates(client, trials[4], [math.nan, None])
    for index in trials[5:]:
        client.attach_data(index, {"y": 100.0})
    client.mark_trial_failed(trials[5])
    client.mark_trial_abandoned(trials[6])
    observations, pending = read(client)
    rows = [(o.condition[0], None if math.isnan(o.mean) else o.mean, o.n) for o in observations]
    assert rows[:4] == [(0.1, 1, 1), (0.1, None, 1), (0.1, 3, 1), (0.1, 5, 1)]
    assert rows[4:] == [(0.2, 4, 2), (0.3, 6, 1), (0.4, None, 2), (0.5, None, 1)]
    assert (observations[4].var, pending) == (0.5, [(0.7,)])
    assert client.summarize()["trial_status"][4] == "FAILED"
    assert spent(get_next_batch(client)) == 20 and len(read(client)[1]) == 21


def test_a_weighted_sum_keeps_the_correlation_of_its_metrics():
    client = make_client(LINE, "a - 2 * b")
    complete_replicates(
        client, client.attach_trial({"x": 0.1}), {"a": [2, 4, 9], "b": [1, 2.5, math.nan]}
    )
    complete_replicates(
        client, client.attach_trial({"x": 0.9}), [{"a": 9, "b": 1}, {"a": 8, "b": 1}]
    )
    assert [o.mean for o in read(client)[0]] == pytest.approx([0, -1, math.nan, 7, 6], nan_ok=True)
    assert recommend(client).parameters == {"x": 0.9}
    assert set(client.predict([{"x": 0.5}])[0]) == {"a", "b"}


@pytest.mark.parametrize(
    "values", [[1.0, math.inf], ["high"], 3.0, {"other": [1.0]}, {"y": [1, 2], "z": [1]}, [[1, 2]]]
)
def test_bad_values_leave_the_trial_running(values):
    client = make_client(LINE, "y")
    index = client.attach_trial({"x": 0.5})
    with pytest.raises(UserInputError, match="`values`"):
        complete_replicates(client, index, values)
    complete_replicates(client, index, [1.0])
    with pytest.raises(UserInputError, match="is COMPLETED"):
        complete_replicates(client, index, [1.0])
