"""Values for ``proposal=``: your own laws, or ones derived from the model."""

from jsmc.filtering.proposals import Custom, Optimal, Taylor, Unscented

__all__ = ["Custom", "Optimal", "Taylor", "Unscented"]
