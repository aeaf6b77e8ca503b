"""Values for ``proposal=``: your own laws, or ones derived from the model."""

from jsmc.proposals.bootstrap import Bootstrap
from jsmc.proposals.custom import Custom
from jsmc.proposals.derived import Optimal, Taylor, Unscented
from jsmc.proposals.twisted import Twisted

__all__ = ["Bootstrap", "Custom", "Optimal", "Taylor", "Twisted", "Unscented"]
