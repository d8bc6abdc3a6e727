"""What every figure must be like."""

import itertools

from matplotlib.backends.backend_agg import FigureCanvasAgg


def assert_legible(*figures):
    """No two labels of ticks on one axis overlap."""
    for figure in figures:
        FigureCanvasAgg(figure).draw()
        for axes in (each for each in figure.axes if each.get_visible() and each.axison):
            for axis in (axes.xaxis, axes.yaxis):
                low, high = sorted(axis.get_view_interval())
                ticks = (tick for tick in axis.get_major_ticks() if low <= tick.get_loc() <= high)
                labels = [x.label1 for x in ticks if x.label1.get_visible() and x.label1.get_text()]
                boxes = [x.get_window_extent() for x in labels if not x.get_rotation()]
                assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2)), labels
