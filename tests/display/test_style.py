import io

import matplotlib.pyplot as plt
import numpy as np

import lagwise as lw
from lagwise.display.figures.style import new_figure


def picture():
    file = io.BytesIO()
    lw.MarkovChain(1).fit(list("aababbbcab") * 5).plot().savefig(file, format="png")
    file.seek(0)
    return plt.imread(file)


def test_a_dark_style_leaves_a_plot_as_readable_as_the_usual_one():
    usual = picture()
    with plt.style.context("dark_background"):
        assert np.abs(picture() - usual).max(axis=2).mean() < 0.01


def test_a_plot_shows_itself(monkeypatch):
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(plt.gcf()))
    figure = lw.MarkovChain(1).fit(list("aabab")).plot()
    figure.show()
    plt.close("all")
    assert shown == [figure]


def test_the_axes_of_a_subfigure_are_light_too():
    with plt.style.context("dark_background"):
        figure = new_figure()
        axes = figure.subfigures(1).subplots()
        figure.savefig(io.BytesIO(), format="png")
    assert axes.get_facecolor() == (1, 1, 1, 1)
