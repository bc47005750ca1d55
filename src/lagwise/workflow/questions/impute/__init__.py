"""`impute`: the probability of each missing state, given the rows on both sides of it.

`question` holds the public function, and `result` its tables. The ways to fill the holes are summed over in
`models/base/fillings.py`. A family with a hidden state lays them out itself. For any other, `blocks` finds the runs
of rows that can be treated apart, and `listing` follows every possible past through them.
"""

from lagwise.workflow.questions.impute.question import impute
from lagwise.workflow.questions.impute.result import Imputation

__all__ = ["Imputation", "impute"]
