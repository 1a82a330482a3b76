"""The notebooks that train through the library, executed at a small size."""

import json
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"


def execute(name, **small):
    """Run a notebook's code cells, with `small` replacing values of the one tagged "parameters". Returns its names."""
    cells = json.loads((NOTEBOOKS / f"{name}.ipynb").read_text(encoding="utf-8"))["cells"]
    cells = [cell for cell in cells if cell["cell_type"] == "code"]
    [parameters] = [cell for cell in cells if "parameters" in cell["metadata"].get("tags", [])]
    names = {"__name__": "__main__"}
    try:
        for cell in cells:
            exec(compile("".join(cell["source"]), f"{name}.ipynb, {cell['id']}", "exec"), names)
            if cell is parameters:
                assert small.keys() <= names.keys()
                names.update(small)
    finally:
        plt.close("all")
    return SimpleNamespace(**names)


@pytest.mark.slow
def test_the_learned_tariff_flattens_the_load_even_of_a_sharper_fleet():
    notebook = execute("tariff_design", MAX_NEED=4, MAX_SLACK=10, UPDATES=200)
    flat, learned = np.array(notebook.loads["flat"]), np.array(notebook.loads["learned"])
    trained, colder, exact = learned.max(1) / flat.max(1)
    assert trained < 0.6
    assert colder < 0.8
    assert exact < 0.8
    # The peak is moved and not shed. A charger that waits turns a few arrivals away.
    assert learned.sum(1) == pytest.approx(flat.sum(1), rel=0.15)


@pytest.mark.slow
def test_the_recovered_objective_predicts_another_wind_better_than_cloning():
    notebook = execute("inverse_curl", YARD="S...\n..#a\n.b..", HORIZON=8, TRAJECTORIES=10_000, UPDATES=150)
    errors = notebook.errors
    assert errors["fitted objective"] < min(errors["cloned policy"], errors["exact old policy"]) / 3
    assert np.corrcoef(notebook.fitted["cost"], notebook.hidden["cost"])[0, 1] > 0.9
    assert notebook.fitted["log_congestion"] == pytest.approx(float(notebook.hidden["log_congestion"]), abs=0.25)


@pytest.mark.slow
def test_training_through_run_lowers_the_realised_loss_on_held_out_days():
    sizes = {"MAX_NEED": 2, "MAX_SLACK": 5, "TRAINING_DAYS": 120, "HELD_OUT_DAYS": 80}
    notebook = execute("forecaster", **sizes, UPDATES=60, BATCH_DAYS=6, PLANNING_STEPS=4)
    excess = {name: float(daily.mean()) for name, daily in notebook.excess.items()}
    assert excess["realised loss"] < 0.6 * excess["untrained"]
    assert max(excess["realised loss"], excess["squared error"]) < 0.8 * excess["no forecast"]
    loss = {name: float(daily.mean()) for name, daily in notebook.by_covariates.items()}
    assert loss["trained network"] < 0.6 * min(loss["untrained network"], loss["raw inputs"])
