"""The charging plots draw the numbers that they are given."""

import numpy as np
from matplotlib.figure import Figure

from metacurl_jax import report


def test_savings_accumulate_on_the_given_axes():
    ax = Figure().add_subplot()
    assert report.plot_savings(["2024-01-01", "2024-01-02"], {"learner": [[1, 2], [0, 1]]}, ax=ax) is ax
    assert list(ax.lines[0].get_ydata()) == [1, 3]
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {0, 1, 3}


def test_load_is_the_mean_day_and_the_trade_off_has_peak_across():
    load = report.plot_daily_load({"timer": np.arange(48).reshape(2, 24)})
    np.testing.assert_array_equal(load.patches[0].get_data().values, np.arange(12, 36))
    assert report.plot_price_against_peak({"timer": (120, 34)}).lines[0].get_xydata().tolist() == [[120, 34]]


def test_the_parts_of_a_bill_are_stacked_away_from_zero():
    ax = report.plot_monthly_bill(["May", "June"], {"learner": {"energy": [3, -1], "peak": [2, 4]}})
    assert [(bar.get_y(), bar.get_height()) for bar in ax.patches] == [(0, 3), (0, -1), (3, 2), (0, 4)]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["learner: energy", "learner: peak"]


def test_monthly_peaks_stand_over_their_months():
    ax = report.plot_monthly_peaks(["May", "June"], {"learner": [30, 40]})
    assert ax.lines[0].get_xydata().tolist() == [[0, 30], [1, 40]] and ax.get_ylim()[0] == 0
    assert [label.get_text() for label in ax.get_xticklabels()] == ["May", "June"]
