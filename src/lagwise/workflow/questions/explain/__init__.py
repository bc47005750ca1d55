"""`explain`: what decides the next state?

`question` prepares the data and runs the steps. `submodels` fits additive chains on any choice of sources and lags,
`search` chooses among them by their evidence, and `gains` checks the choice on held-out rows. `lag_candidates` and
`hidden_states` propose parts to the search. `sentences` words the result, which is an `Explanation`.
"""

from lagwise.workflow.questions.explain.explanation import Explanation
from lagwise.workflow.questions.explain.question import explain

__all__ = ["Explanation", "explain"]
