"""How sequences end, and how soon.

`journeys` settles the ends and the starts, `absorption` computes the answer, `question` holds the public functions,
and `observed` sets the answer beside the data.
"""

from lagwise.workflow.questions.outcomes.question import outcomes, plot_outcomes

__all__ = ["outcomes", "plot_outcomes"]
