"""What decides the next state?"""

from lagwise.workflow.questions.explain.explanation import Explanation, explain

__all__ = ["Explanation", "explain"]
