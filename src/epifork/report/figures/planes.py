"""Two parameters: curves and points over regions named by what is stable there."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from epifork.dynamics.results import Curve, Diagram
from epifork.model.errors import ModelError
from epifork.report.figures import style
from epifork.report.figures.lettering import plain, symbol
from epifork.report.figures.placing import label_points
from epifork.report.figures.sheet import WIDTH, Sheet

_FINE = 360
_REGION_COLOURS = {
    "elimination": style.tint(style.BLUE, 0.22),
    "endemic": style.tint(style.RED, 0.25),
    "bistable": style.tint(style.YELLOW, 0.55),
    "oscillating": style.tint(style.GREEN, 0.33),
    "extinction": style.tint(style.INK, 0.25),
    "undecided": (1.0, 1.0, 1.0),
}
_CURVE_LINES = {
    "transcritical": (style.INK, "-"),
    "fold": (style.BLUE, (0, (6, 1.5))),
    "hopf": (style.RED, (0, (6, 1.5, 1.5, 1.5))),
    "neimark-sacker": (style.RED, (0, (6, 1.5, 1.5, 1.5))),
    "flip": (style.GREEN, (0, (3, 1.2))),
}


def plane(diagram: Diagram, names: Sequence[str], sheet: Sheet) -> None:
    if names:
        raise ModelError("A figure over two parameters shows no compartment, so it takes no names.")
    first, second = diagram.ranges
    (ax,) = sheet.panels(size=(0.85 * WIDTH, 4.0))
    ax.spines[:].set_visible(True)
    ax.set(xlim=(first.low, first.high), ylim=(second.low, second.high))
    ax.set(xlabel=symbol(first.name), ylabel=symbol(second.name))
    key = _regions(ax, diagram) if diagram.regions is not None else {}
    for curve in diagram.curves:
        colour, dashes = _CURVE_LINES.get(curve.type, (style.PURPLE, (0, (1, 1))))
        look = {"color": colour, "linestyle": dashes, "linewidth": 1.6 if curve.multiple == 1 else 0.9}
        name = style.point_name(curve.type) + (", longer periods" if curve.multiple > 1 else "")
        key[name] = ax.plot(*_course(diagram, curve).T, **look)[0]
    marks = [(style.point_name(point.type), point.at[first.name], point.at[second.name]) for point in diagram]
    for _, x, y in marks:
        ax.plot(x, y, clip_on=False, **style.point_marker("point"))
    sheet.legend(key, inside=False)
    label_points(ax, marks)


def _course(diagram: Diagram, curve: Curve) -> np.ndarray:
    points = curve.points[:, [curve.parameters.index(span.name) for span in diagram.ranges]]
    return np.vstack([points, points[:1]]) if curve.closed else points


def _regions(ax: Any, diagram: Diagram) -> dict[str, Artist]:
    assert diagram.regions is not None
    codes, names = region_image(diagram), diagram.regions.names
    spare = itertools.cycle(style.tint(colour, 0.4) for colour in (style.PURPLE, style.ORANGE, style.SKY, style.INK))
    colours = [_REGION_COLOURS.get(name) or next(spare) for name in names]
    box = [bound for span in diagram.ranges for bound in (span.low, span.high)]
    shading = {"cmap": ListedColormap(colours), "vmin": -0.5, "vmax": len(names) - 0.5, "interpolation": "nearest"}
    ax.imshow(codes.T, origin="lower", extent=box, aspect="auto", zorder=0, **shading)
    return {
        plain(names[code]): Patch(facecolor=colours[code], edgecolor=style.FAINT, linewidth=0.5)
        for code in np.unique(codes)
    }


def region_image(diagram: Diagram) -> np.ndarray:
    """The codes on a fine grid. Each pixel takes the code of the nearest sample that no curve hides from it."""
    from scipy import ndimage

    regions = diagram.regions
    assert regions is not None
    low, high = np.transpose([(span.low, span.high) for span in diagram.ranges])

    def pixels(points: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(((points - low) / (high - low) * _FINE).clip(0, _FINE - 1).astype(int).T)

    walls, codes = np.zeros((_FINE, _FINE), bool), np.full((_FINE, _FINE), -1)
    for curve in diagram.curves:
        for a, b in itertools.pairwise(_course(diagram, curve)):
            walls[pixels(np.linspace(a, b, 2 + int(2 * _FINE * min(abs((b - a) / (high - low)).max(), 2))))] = True
    samples = np.stack(np.meshgrid(regions.first, regions.second, indexing="ij"), axis=-1).reshape(-1, 2)
    codes[pixels(samples)] = regions.codes.ravel()
    cells, _ = ndimage.label(~walls)
    for number, box in enumerate(ndimage.find_objects(cells), start=1):
        cell = cells[box] == number
        if (seeds := cell & (codes[box] >= 0)).any():
            nearest = ndimage.distance_transform_edt(~seeds, return_distances=False, return_indices=True)
            codes[box][cell] = codes[box][tuple(nearest)][cell]
    return codes[tuple(ndimage.distance_transform_edt(codes < 0, return_distances=False, return_indices=True))]
