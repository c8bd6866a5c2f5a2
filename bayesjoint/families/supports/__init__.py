"""The values that a response can take, and all that depends on whether they are discrete.

`Support` declares what the rest of the package may ask, and each kind of response answers in a
module of its own. A new kind is a subclass, with an entry in `SUPPORTS`.
"""

from bayesjoint.families.supports.base import Support
from bayesjoint.families.supports.continuous import POSITIVE, REAL, UNIT, Continuous
from bayesjoint.families.supports.counts import COUNTS, Counts

#: The supports, by the names that `Family` takes.
SUPPORTS: dict[str, Support] = {"real": REAL, "positive": POSITIVE, "unit": UNIT, "counts": COUNTS}

__all__ = ["COUNTS", "POSITIVE", "REAL", "SUPPORTS", "UNIT", "Continuous", "Counts", "Support"]
