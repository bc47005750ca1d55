"""Does grammar school matter in the mvad careers? The answer of each call, for the manual's page on covariates.

python -m replication.does_it_matter
"""

import pandas as pd

import lagwise as lw
from simulators.shared_data import SHARED_DATA

ASKED, OTHERS = "Grammar", ["gcse5eq", "male", "fmpr", "funemp"]


def main():
    frame = pd.read_csv(SHARED_DATA / "mvad.csv")
    data = lw.Sequences.from_frame(frame, wide="Jul.93:Jun.99", static=[ASKED, *OTHERS])
    print(lw.describe(data, by=ASKED).time_in_state.to_string(), end="\n\n")
    print("compare_groups:", lw.compare_groups(data, ASKED).p_value)
    print("within the other covariates:", lw.compare_groups(data, ASKED, strata=OTHERS).p_value, end="\n\n")
    model = lw.TransitionRegression().fit(data)
    table = model.coefficients()
    own = table[table["term"].str.startswith(ASKED)]
    print(f"{len(own)} moves\n{own.nsmallest(4, 'p_value').to_string()}", end="\n\n")
    print(lw.covariate_effects(model, data, steps=71).query("covariate == @ASKED").to_string(), end="\n\n")
    print("AdditiveChain:", lw.AdditiveChain().fit(data).summary().table.to_string(), end="\n\n")
    explanation = lw.explain(data)
    print("explain:", *explanation.summary().findings, explanation.table.to_string(), sep="\n")


if __name__ == "__main__":
    main()
