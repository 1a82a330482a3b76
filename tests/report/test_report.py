"""The page keeps text as text, and the plots draw the numbers that they are given."""

import base64
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.text import Text

import metacurl_jax as mc
from metacurl_jax import report

MARKUP = '"><script>alert(1)</script>&amp;'


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text.append(data)


def test_every_text_stays_text_and_the_page_loads_nothing():
    blocks = [MARKUP, report.Table([MARKUP], [[MARKUP]], MARKUP), report.Plot(report.new_axes(), MARKUP)]
    headline = report.Headline(MARKUP, MARKUP, MARKUP)
    page = Parsed(report.render_page(MARKUP, [headline], [report.Section(MARKUP, blocks)], lead=MARKUP))
    assert page.text.count(MARKUP) == 12
    assert "script" not in dict(page.tags)
    (image,) = (attrs for _, attrs in page.tags if "src" in attrs or "href" in attrs)
    assert image["alt"] == MARKUP
    assert base64.b64decode(image["src"].removeprefix("data:image/png;base64,")).startswith(b"\x89PNG")


def tops(ax):
    """Each band's upper edge at the first episode."""
    edges = {band.get_label(): band.get_paths()[0].vertices for band in ax.collections}
    return {label: points[points[:, 0] == 1, 1].max() for label, points in edges.items()}


WEIGHTS = np.tile([0.1, 0.2, 0.3, 0.4, 0.0], (3, 1))


def test_weights_add_up_by_age():
    ax = report.plot_weights_by_age(WEIGHTS, np.tile([1, 2, 3, 9, 0], (3, 1)))
    assert tops(ax) == pytest.approx({"1": 0.1, "2–3": 0.6, "8–15": 1.0})


def test_weights_add_up_by_rate_with_planning_apart():
    ax = report.plot_weights_by_rate(WEIGHTS, np.tile([0.5, 0, 0.5, 1, 7], (3, 1)))
    assert tops(ax) == pytest.approx({"0.5": 0.4, "1": 0.8, "planning": 1.0})


def test_moving_rates_are_binned_and_lose_no_weight():
    bands = tops(report.plot_weights_by_rate(WEIGHTS, np.geomspace(1e-3, 1e3, 15).reshape(3, 5)))
    assert len(bands) == 8
    assert max(bands.values()) == pytest.approx(1)


NOTHING = dict.fromkeys(["averages", "covariates", "cycles", "labels"], np.zeros(4))


def test_a_regime_is_marked_at_the_episode_that_it_held_in():
    regimes, chances, periods = np.array([-1, 0, 1, 0]), np.eye(8)[[0, 0, 0, 1]], np.array([0, 0, 2, 2])
    ax = report.plot_beliefs(mc.Beliefs(regimes, chances, 0 * regimes, chances[:, :6], periods, NOTHING, NOTHING))
    assert ax.lines[0].get_xydata().tolist() == [[1, 0], [2, 1], [3, 0]]
    assert ax.images[0].get_array().tolist() == [[1, 1, 1, 0], [0, 0, 0, 1]]
    assert [(text.get_text(), text.get_position()[0]) for text in ax.texts] == [("2", 3.5)]
    with pytest.raises(ValueError, match=r"shape \[8\], expected \[T, regimes\]"):
        report.plot_beliefs(mc.Beliefs(regimes[0], chances[0], 0, chances[0], 0, NOTHING, NOTHING))


@pytest.mark.parametrize(
    ("noise", "tops"),
    [(False, {"covariates": [0, 0.5, 0.5, 0.7], "cycles": [0, 0.6, 0.7, 1]}), (True, {"labels": [0, 0, 0.4, 0.4]})],
)
def test_what_each_group_explains_is_stacked_on_a_scale_of_its_own_even_with_one_regime(noise, tops):
    regimes, chances = np.array([-1, 0, 0, 0]), np.eye(8)[[0, 0, 0, 0]]
    of_objective = NOTHING | {"cycles": np.array([0, 0.1, 0.2, 0.3]), "covariates": np.array([0, 0.5, 0.5, 0.7])}
    of_noise = NOTHING | {"labels": np.array([0, 0, 0.4, 0.4])}
    beliefs, ax = mc.Beliefs(regimes, chances, regimes, chances, 0 * regimes, of_objective, of_noise), report.new_axes()
    assert report.plot_beliefs(beliefs, noise=noise, ax=ax) is ax
    assert ax.figure.axes == [ax]
    ticks = {label.get_text(): label.get_position()[1] for label in ax.get_yticklabels()}
    drawn = {patch.get_label(): patch.get_data().values for patch in ax.patches if patch.get_label() in NOTHING}
    assert drawn.keys() == tops.keys()
    for name, values in drawn.items():
        assert (values - ticks["0%"]) / (ticks["100%"] - ticks["0%"]) == pytest.approx(tops[name])
    assert [text.get_text() for text in ax.get_legend().get_texts()][:-2] == list(reversed(tops))


def test_the_true_noise_is_dashed():
    estimated, true, *_ = report.plot_noise([0.1, 0.2], [0.3, 0.4]).lines
    assert (list(estimated.get_ydata()), list(true.get_ydata()), true.get_linestyle()) == ([0.1, 0.2], [0.3, 0.4], "--")


@pytest.mark.parametrize("plot", [report.plot_noise, report.plot_weights_by_age, report.plot_weights_by_rate])
def test_mismatched_shapes_are_named(plot):
    with pytest.raises(ValueError, match=r"\(3, 5\) and \(3, 4\)"):
        plot(WEIGHTS, np.ones((3, 4)))


@pytest.mark.parametrize("label", [r"$5 or \nothing^ $6", "_first"])
@pytest.mark.parametrize(
    ("draw", "count"),
    [
        (lambda text: report.plot_regret({text: [1, 2]}, ylabel=text), 2),
        (lambda text: report.plot_day({text: [1, 2]}, ylabel=text), 2),
        (lambda text: report.plot_daily_load({text: np.ones(24)}), 1),
        (lambda text: report.plot_savings(["2024-01-01"], {text: [1]}), 1),
        (lambda text: report.plot_price_against_peak({text: (1, 2)}, {text: {text: (2, 1)}}), 2),
        (lambda text: report.plot_noise([0.1], [0.2], labels=[text], true_label=text, xlabel=text), 3),
    ],
    ids=["regret", "day", "load", "savings", "price", "noise"],
)
def test_a_label_is_drawn_as_it_is_written(draw, count, label):
    ax = draw(label)
    ax.figure.draw_without_rendering()  # As mathematics, the first would not parse.
    assert len({text for text in ax.findobj(Text) if text.get_text() == label}) == count
