"""The corner plot, and names in plots."""

import dataclasses

import numpy as np
import pytest

import fastmis as fm

pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture
def result():
    def log_target(x):
        return -((x[:, 0] - 1) ** 2 + (x[:, 1] / 2) ** 2 + x[:, 2] ** 2) / 2

    plain = fm.sample(log_target, fm.Gaussian([1, 0, 0], 4.0), draws=60_000, rng=0)
    fixed = np.column_stack([plain.samples[:, :2], np.ones(60_000)])
    yield dataclasses.replace(plain, samples=fixed, names=("a", "b", "fixed"))
    pyplot.close("all")


def test_contours_hold_their_mass_and_fixed_parameters_are_left_out(result):
    ax = fm.plot.corner(result)
    assert ax.shape == (2, 2)
    assert not ax[0, 1].get_visible()
    assert (ax[1, 0].get_xlabel(), ax[1, 0].get_ylabel(), ax[1, 1].get_xlabel()) == ("a", "b", "b")
    inner = ax[1, 0].collections[0].get_paths()[1].vertices
    radii = np.hypot(inner[:, 0] - 1, inner[:, 1] / 2)
    assert np.median(radii) == pytest.approx(np.sqrt(-2 * np.log(0.32)), abs=0.08)  # half a bin
    ax[0, 0].figure.canvas.draw()


def test_coordinates_by_name_on_given_axes(result):
    _, ax = pyplot.subplots(2, 2)
    assert fm.plot.corner(result, coordinates=["fixed", 0], ax=ax) is ax
    assert ax[1, 0].get_xlabel() == "fixed"
    for options in {"coordinates": ["c"]}, {"coordinates": [3]}, {"ax": ax[0]}:
        with pytest.raises(ValueError, match=next(iter(options))):
            fm.plot.corner(result, **options)


def test_the_other_plots_use_the_results_names(result):
    assert fm.plot.samples(result).get_ylabel() == "b"
    assert [one.get_xlabel() for one in fm.plot.marginals(result)] == ["a", "b", "fixed"]
