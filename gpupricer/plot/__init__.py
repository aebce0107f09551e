"""Pictures of a trade, a book's scenarios and risks, and a calibration. Each function returns a Matplotlib figure."""

from gpupricer.plot.markets import buckets, ladder, smiles
from gpupricer.plot.simulation import convergence, paths
from gpupricer.plot.values import heatmap, profile, slices, surface

__all__ = ["buckets", "convergence", "heatmap", "ladder", "paths", "profile", "slices", "smiles", "surface"]
