"""Values for ``proposal=``: your own laws, or ones derived from the model."""

from jsmc.proposals.custom import Custom
from jsmc.proposals.derived import Optimal, Taylor, Unscented

__all__ = ["Custom", "Optimal", "Taylor", "Unscented"]
