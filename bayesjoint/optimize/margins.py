"""The principle of marginality (Nelder, 1977): an interaction keeps its main effects."""

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.likelihood.layout import Layout
from bayesjoint.optimize.shrinkage import Shrinkage


class Margins:
    """The pairs of groups in which the `outer` term contains the `inner` one."""

    def __init__(self, layout: Layout, shrinkage: Shrinkage) -> None:
        pairs = []
        for block, entries in zip(layout.blocks, layout.slices, strict=True):
            if not block.margins:
                continue
            groups = shrinkage.groups(entries)
            group_of_term = {
                block.term_of[shrinkage.edges[group] - entries.start]: group
                for group in range(groups.start, groups.stop)
            }
            pairs += [
                (group_of_term[outer], group_of_term[inner])
                for outer, margins in block.margins.items()
                for inner in margins
                if outer in group_of_term and inner in group_of_term
            ]
        self.outer, self.inner = np.array(pairs, int).reshape(-1, 2).T

    def needed(self, shrinkage: Shrinkage, theta: Array) -> Array:
        """Mark the groups that some term in the model contains."""
        present = shrinkage.present(theta)
        needed = np.zeros(len(present), bool)
        needed[self.inner[present[self.outer]]] = True
        return needed

    def lacking(self, shrinkage: Shrinkage, theta: Array) -> Array:
        """Mark the groups that are zero, though a term that contains them is not."""
        return self.needed(shrinkage, theta) & ~shrinkage.present(theta)
