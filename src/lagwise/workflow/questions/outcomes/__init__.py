"""How sequences end, and how soon."""

from lagwise.workflow.questions.outcomes.question import outcomes, plot_outcomes

__all__ = ["outcomes", "plot_outcomes"]
