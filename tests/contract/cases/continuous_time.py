from lagwise.models.continuous_time.estimator import ContinuousTimeChain
from tests.contract.cases import Case

NO_DEPTH = "it reads one visit back, so it has no depth and no initial="
SEEN_MOVES = "its moves are those seen, so a state that is never entered has probability 0"
NOT_EMBEDDABLE = "no chain in continuous time has this table as its step"

EXEMPT = (
    ("grid_search", NO_DEPTH),
    ("bad_arguments", NO_DEPTH),
    ("no_transition_crosses", NO_DEPTH),
    ("state_seen_only_at_the_end", SEEN_MOVES),
    ("declared_state_that_never_occurs", SEEN_MOVES),
    ("refitted_on_its_own_simulation", NOT_EMBEDDABLE),
    ("unseen_transition", NOT_EMBEDDABLE),
    ("separation", "far outside the covariates' range, a probability such as exp(-1e9) underflows to 0"),
    (
        "known_before_it[continuous-events]",
        "it takes any times as those of visits, and compare leaves it out on events",
    ),
)

CASES = [Case("continuous", lambda depth: ContinuousTimeChain(), covariates=True, times=True, exempt=EXEMPT)]
