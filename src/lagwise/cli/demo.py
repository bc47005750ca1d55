"""The whole path from data to a forecast, on the bundled Seattle weather."""

import lagwise as lw
from lagwise.cli.commands import check_targets, write_report
from lagwise.display.summary import Section, Summary, wrapped
from lagwise.display.text.tree import law_text

# The families that compile quickly. `lagwise compare` tries them all.
_MODELS = ("chain", "tree", "logit")


def run_demo(report: str | None) -> None:
    check_targets([], report)
    data = lw.datasets.load_seattle_weather()
    print(
        wrapped(
            f"Will it rain tomorrow? {len(data):,} days of Seattle weather, with temperature and wind (NOAA)."
        )
    )
    stack = lw.AutoChain(_MODELS).fit(data)
    print(f"\n{stack.comparison_}\n")
    tree = stack.models_.get("tree") or lw.CovariateContextTree().fit(data)
    found = tree.summary()
    print(f"{Summary('What the tree found', found.findings, sections=found.sections[:1])}\n")
    weights = ", ".join(f"{name} {weight:.0%}" for name, weight in stack.weights_.items())
    tomorrow = law_text(stack.forecast(data, steps=1).to_numpy()[0], stack.states_)
    forecast = Section("Forecast", [f"Tomorrow: {tomorrow}."])
    print(
        Summary(
            "The stack of these models",
            lw.check(stack, data).summary().findings,
            {"Weights": weights},
            [forecast],
        )
    )
    write_report(stack, data, report)
    print("\nOn your own data: lagwise compare FILE --state COLUMN --covariates A,B --report out.html")
