"""Do groups of sequences move differently, and after which pasts?"""

from lagwise.workflow.questions.groups.question import compare_groups
from lagwise.workflow.questions.groups.result import GroupComparison

__all__ = ["GroupComparison", "compare_groups"]
