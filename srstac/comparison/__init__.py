"""Several methods on one stack, ranked. Internal."""

from srstac.comparison.contest import compare
from srstac.comparison.contestants import contestants
from srstac.comparison.judge import Judge

__all__ = ["Judge", "compare", "contestants"]
