from lagwise.models.continuous_time.estimator import ContinuousTimeChain
from tests.contract.cases import Case

NO_DEPTH = "it reads one visit back, so it has no depth and no initial="
NOT_EMBEDDABLE = "no chain in continuous time has this table as its step"

EXEMPT = (
    ("grid_search", NO_DEPTH),
    ("bad_arguments", NO_DEPTH),
    ("no_transition_crosses", NO_DEPTH),
    ("refitted_on_its_own_simulation", NOT_EMBEDDABLE),
    ("unseen_transition", NOT_EMBEDDABLE),
    (
        "known_before_it[continuous-events]",
        "it takes any times as those of visits, and compare leaves it out on events",
    ),
)

CASES = [Case("continuous", lambda depth: ContinuousTimeChain(), covariates=True, times=True, exempt=EXEMPT)]
