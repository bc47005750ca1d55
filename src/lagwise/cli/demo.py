"""The command `demo`: the whole path from data to a forecast, on the bundled Seattle weather."""

import lagwise as lw
from lagwise.cli.commands import write_report
from lagwise.cli.targets import check_targets
from lagwise.display.summary import Section, Summary, wrapped
from lagwise.display.text.tree import probabilities_text

# The families that compile quickly. `lagwise compare` tries them all.
_MODELS = ("chain", "logit", "additive")


def run_demo(report: str | None) -> None:
    """Explain, compare, check and forecast, and write the report if `report` is a path."""
    check_targets([], report)
    data = lw.datasets.load_seattle_weather()
    print(
        wrapped(
            f"Will it rain tomorrow? {len(data):,} days of Seattle weather, with temperature and wind (NOAA)."
        )
    )
    stack = lw.AutoChain(_MODELS).fit(data)
    answer = stack.explained_.summary()
    print(f"\n{Summary(answer.title, answer.findings, sections=answer.sections[:1])}\n")
    print(f"{stack.comparison_}\n")
    weights = ", ".join(f"{name} {weight:.0%}" for name, weight in stack.weights_.items())
    tomorrow = probabilities_text(stack.forecast(data, steps=1).to_numpy()[0], stack.states_)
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
