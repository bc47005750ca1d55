"""When did the dynamics of a series change?"""

from lagwise.workflow.questions.changes.question import change_points
from lagwise.workflow.questions.changes.result import ChangePoints

__all__ = ["ChangePoints", "change_points"]
