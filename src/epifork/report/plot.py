"""The one public function for figures."""

from __future__ import annotations

from typing import Any


def plot(result: Any, *names: str, view: str | None = None, ax: Any = None) -> Any:
    """Draw a result with Matplotlib, and return the Axes, or an array of them for several panels.

    `names` choose what is shown: compartments, parameters for sensitivity bars, or types of solution for spectra.
    `view` chooses the figure, and the first that is listed is the default:

    - a model: "flows"
    - a simulation, or a mapping of labels or values to simulations: "series", "phase"
    - solutions: "spectrum", "series", "phase"
    - a diagram over one range: "branches", "spectrum"; over two: "regions"
    - R0: "indices", "endemic", "prcc", "sobol"
    - a sweep over one range: "orbits", "lyapunov"; over two: "regions", "lyapunov"
    - an attractor: "phase", "series"
    - an analysis: those of its diagram or, with no range, of its orbit

    `ax` is the Axes to draw in, or one for each panel. Without it there is a new pyplot figure.
    """
    from epifork.report.figures.sheet import Sheet
    from epifork.report.figures.views import draw

    return draw(result, names, view, Sheet(ax, _pyplot_figure))


def _pyplot_figure(**options: Any) -> Any:
    from matplotlib import pyplot

    return pyplot.figure(**options)
