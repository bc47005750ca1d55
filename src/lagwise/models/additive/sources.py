"""The names of the additive chain's sources: the things that the next state may depend on.

These strings appear in results and in saved models. Each covariate is a source too, under its own name.
"""

LAST_STATE = "last state"
LONGER_MEMORY = "longer memory"  # states further back than the last
SPELL_LENGTH = "spell length"  # how long the last state has lasted
SEASON = "season"
STEP = "step"  # the position within a panel's sequences
INDIVIDUAL = "individual"  # a panel's sequences differ from each other
DRIFT = "drift"  # a single series changes slowly
ELAPSED_TIME = "elapsed time"  # the waits between events or visits

ALL = (LAST_STATE, LONGER_MEMORY, SPELL_LENGTH, SEASON, STEP, INDIVIDUAL, DRIFT, ELAPSED_TIME)
