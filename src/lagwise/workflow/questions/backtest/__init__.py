"""How far ahead is it worth forecasting? Forecasts from rolling origins, scored by horizon.

`question` refits the model at each origin and gathers the scores. `forecasts` makes the forecasts of one fit,
`baseline` the seasonal shares that they must beat, and `result` faces the user.
"""

from lagwise.workflow.questions.backtest.question import backtest
from lagwise.workflow.questions.backtest.result import Backtest

__all__ = ["Backtest", "backtest"]
