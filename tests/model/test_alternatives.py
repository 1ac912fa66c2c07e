"""`model.alternatives`: whole models of each size, which are proved when taken, and survive saving."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

import lyapsr
from lyapsr.model.model import total_terms
from lyapsr.systems import System, generate

pytestmark = pytest.mark.filterwarnings("ignore::lyapsr.LyapSRWarning")

SPRING = System(["v", "-x - 0.3*x**3 - 0.1*v - 0.1*v**3"], "x v")
TIMES = np.linspace(0, 30, 300)


def released_from(start, seed):
    return generate(SPRING, (start, 0), TIMES, noise=0.003, seed=seed).x[0][:, 0]


@pytest.fixture(scope="module")
def model():
    return lyapsr.fit(released_from(1.0, 0), TIMES, names=["x"])


@pytest.fixture
def saved(model, tmp_path):
    model.save(tmp_path / "model.json")
    return tmp_path / "model.json"


def test_they_grow_from_the_linear_model_to_the_chosen_one(model):
    table = model.alternatives
    assert table[table.chosen] is model
    shorter = table[: table.chosen + 1]
    assert [total_terms(each) for each in shorter] == [3, 4, 5]
    errors = [each.report.error[0] for each in shorter]
    assert errors[0] > errors[1] > 3 * errors[2]


def test_the_error_in_the_table_is_that_of_a_free_simulation(model):
    linear, y = model.alternatives[0], released_from(1.0, 0)
    simulated = linear.observe(linear.simulate(linear.report.starts[0], TIMES))[:, 0]
    assert np.sqrt(np.mean((simulated - y) ** 2)) / y.std() == pytest.approx(linear.report.error[0], rel=0.01)


def test_a_proof_is_made_once_and_only_when_a_model_is_taken(saved, monkeypatch):
    proofs, prove = [], lyapsr.model.model.region_around_data
    monkeypatch.setattr(
        lyapsr.model.model, "region_around_data", lambda *given: proofs.append(1) or prove(*given)
    )
    loaded = lyapsr.load(saved, prove=False)
    assert "States" in repr(loaded.alternatives)
    assert not proofs
    first = loaded.alternatives[0]
    assert loaded.alternatives[0] is first
    assert len(proofs) == 1
    assert first.region.contains(first.report.starts[0])
    assert "Proved" in str(first)


def test_an_alternative_is_a_whole_model(model, tmp_path):
    linear = model.alternatives[0]
    assert not linear.validate(released_from(0.9, 1), TIMES).passed
    low, high = linear.band([1.0], TIMES)
    assert (high > low)[1:].all()
    linear.save(tmp_path / "linear.json")
    assert lyapsr.load(tmp_path / "linear.json") == linear


def test_they_survive_a_file_and_a_pickle(model, saved):
    for copy in (lyapsr.load(saved), pickle.loads(pickle.dumps(model))):
        assert repr(copy.alternatives) == repr(model.alternatives)
        assert copy.alternatives[1].f == model.alternatives[1].f


def test_a_file_cannot_give_an_alternative_a_proof(saved):
    record = json.loads(saved.read_text())
    record["alternatives"][0] |= {"f": ["x_dot", "x"], "equilibrium": None}
    record["alternatives"][0]["report"]["proof"] = "Proved: all is well."
    saved.write_text(json.dumps(record))
    unstable = lyapsr.load(saved, prove=False).alternatives[0]
    assert unstable.region is None
    assert "Proved" not in unstable.summary()

    record["alternatives"][0]["region"] = record["region"]
    saved.write_text(json.dumps(record))
    with pytest.raises(lyapsr.InputError, match="damaged: An alternative has a region"):
        lyapsr.load(saved)


def test_the_table_escapes_its_text(model):
    html = replace(model, labels=("<b>",), outputs=(model.states[0] < 1,)).alternatives._repr_html_()
    assert "&lt;" in html
    assert "<b>" not in html


def test_a_model_from_elsewhere_is_its_own_only_alternative():
    baseline = lyapsr.baselines.ssr(generate(SPRING, (1, 0), TIMES), library=lyapsr.polynomial(3))
    assert list(baseline.alternatives) == [baseline]
    with pytest.raises(IndexError, match="from 0 to 0"):
        baseline.alternatives[1]
    with pytest.raises(lyapsr.InputError, match="no error of a simulation"):
        lyapsr.plots.alternatives(baseline)


def test_the_plot_has_a_point_for_each(model):
    [axes] = lyapsr.plots.alternatives(model).axes
    terms, errors = axes.lines[0].get_data()
    assert terms.tolist() == [total_terms(each) for each in model.alternatives]
    assert errors[model.alternatives.chosen] == pytest.approx(100 * model.report.error[0])
