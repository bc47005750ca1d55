"""When did the dynamics of a series change?

The model is that of Lungu, Papageorgiou and Kontoyiannis, "Change-point detection and segmentation of discrete data
using Bayesian context trees". `evidence` scores a segment, `recursion` sums over the ways to cut the series,
`search` makes that affordable for a long one, and `seasonal` asks whether a season explains the changes away.
`contrasts` describes the segments, and `question` and `result` face the user.
"""

from lagwise.workflow.questions.changes.question import change_points
from lagwise.workflow.questions.changes.result import ChangePoints

__all__ = ["ChangePoints", "change_points"]
