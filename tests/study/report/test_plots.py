"""What a figure shows is read back from its axes. Drawing it must raise no warning."""

import numpy as np
import pytest

from cachenet.study.report.plots.convergence import Curve, rounds_figure, time_course_figure
from cachenet.study.report.plots.maps import network_figure
from cachenet.study.report.plots.style import render

pytestmark = pytest.mark.filterwarnings("error")


def test_a_map_holds_10000_sensors_and_the_links_of_64_caches():
    random = np.random.default_rng(0)
    links = {(low, high): low * high for high in range(64) for low in range(high)}
    coverage = np.array_split(np.arange(10_000), 64)
    layout = {"positions": random.random((10_000, 2)), "caches": random.random((64, 2))}
    layout |= {"position_unit": "km", "coverage": coverage}
    figure = network_figure(layout, links, first_empty=7)
    assert len(render(figure, "svg")) < 1e6
    axes, bar = figure.axes
    sensors, unused, used = axes.collections
    assert len(sensors.get_offsets()) == 10_000
    assert (len(unused.get_segments()), len(used.get_segments())) == (63, 2016 - 63)
    assert (axes.get_xlabel(), bar.get_ylim()) == ("x (km)", (0, 62 * 63))
    (ring,) = (line for line in axes.lines if line.get_mfc() == "none" and len(line.get_xdata()))
    np.testing.assert_array_equal(ring.get_xydata(), [layout["caches"][7]])


@pytest.mark.parametrize("label", ["2024-03-{:02}T00:00:00+09:00", "week {}", "202403{:02}"])
def test_time_is_labelled_as_the_user_wrote_it(label):
    steps = np.arange(20.0)
    times = {step: label.format(step + 1) for step in range(20)}
    (axes,) = time_course_figure([Curve("", {}, steps, 1 + steps)], times, "RMSE").axes
    step_at = dict(zip(axes.lines[0].get_xdata(), range(20), strict=True))
    ticks = {text.get_position()[0]: text.get_text() for text in axes.get_xticklabels()}
    shown = {step_at[x]: text for x, text in ticks.items() if x in step_at}
    assert len(shown) >= 3
    assert shown == {step: f"{step + 1:02} Mar" if "T" in label else times[step] for step in shown}


def test_thousands_of_rounds_keep_their_first_and_last():
    rounds = np.arange(1.0, 3001)
    (line,) = rounds_figure([Curve("", {}, rounds, 1 / rounds)], "NMSE").axes[0].lines
    drawn = line.get_xdata().tolist()
    assert len(drawn) <= 300
    assert drawn[:10] + drawn[-1:] == [*range(1, 11), 3000]
    np.testing.assert_array_equal(line.get_ydata(), 1 / line.get_xdata())
