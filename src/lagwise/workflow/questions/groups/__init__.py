"""Do groups of sequences move differently, and after which pasts?

`factors` gives each sequence its group, and `pasts` each row its past. `homogeneity` measures how far the groups
are from one chain, and `permutations` ranks that among reassignments. `question` and `result` face the user.
"""

from lagwise.workflow.questions.groups.question import compare_groups
from lagwise.workflow.questions.groups.result import GroupComparison

__all__ = ["GroupComparison", "compare_groups"]
