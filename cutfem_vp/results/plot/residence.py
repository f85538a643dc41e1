"""Histograms of the particles that pass through a flow."""

from cutfem_vp.results.measures.pathlines import Pathlines
from cutfem_vp.results.plot.picture import Picture, dress


def histogram(lines: Pathlines, *, bins: int = 24) -> Picture:
    """The share of the flow by its residence time, and by the greatest stress that it meets."""
    picture = Picture.of_size(9, 3.6)
    labels = {"residence_times": "residence time", "greatest_stress": "greatest stress"}
    for axes, (of, label) in zip(picture.subplots(1, 2), labels.items(), strict=True):
        shares, edges = lines.histogram(of, bins)
        axes.stairs(100 * shares, edges, fill=True)
        dress(axes, label, "share of the flow (%)")
    picture.axes[0].axvline(lines.mean_residence_time, color="0.2", linestyle="--")
    return picture
