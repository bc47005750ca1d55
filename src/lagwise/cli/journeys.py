"""The work of the commands `outcomes` and `attribution`, which `questions.journeys` declares.

Each takes a saved model, or a file to fit one to first, and puts the library's table into sentences.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import lagwise as lw
from lagwise.cli import inputs, values
from lagwise.cli.options import FILE
from lagwise.cli.output import print_json, write_table
from lagwise.cli.targets import check_targets, picture_format, write_figure
from lagwise.display.summary import Section, Summary
from lagwise.display.words import amount, joined, lags_text
from lagwise.errors import LagwiseError
from lagwise.models.base.documents import FORMAT
from lagwise.models.base.protocol import fitted_model
from lagwise.workflow.questions.attribution import plot_attribution
from lagwise.workflow.questions.outcomes import plot_outcomes
from lagwise.workflow.questions.outcomes.observed import ends_seen, ends_within_span
from lagwise.workflow.questions.outcomes.question import mean_lengths

_HEAD_BYTES = 4096


class JourneyRequest(NamedTuple):
    """The options that both commands take. `source` is a saved model or a data file."""

    source: str
    reading: dict[str, Any]
    arguments: dict[str, Any]
    model: str | None
    hold: list[str] | None
    series: str | None
    n_paths: int | None
    max_steps: int | None
    plot: str | None
    output: str | None
    as_json: bool

    @property
    def is_saved(self) -> bool:
        """Whether the source is a saved model, as its first bytes show."""
        if not Path(self.source).is_file():
            return self.source.endswith(".json")
        with Path(self.source).open("rb") as file:
            return f'"{FORMAT}"'.encode() in file.read(_HEAD_BYTES)

    def model_and_data(self) -> tuple[Any, Any]:
        """The model, and the data that it was fitted to here. A saved model comes with None."""
        picture_format(self.plot)  # refuses a wrong suffix before the work starts
        if not self.is_saved:
            name = self.model if self.model else "chain"
            return inputs.fitted(self.source, self.reading, name, self.arguments)
        if self.model or self.arguments.keys() - {"random_state", "n_jobs"}:
            raise LagwiseError("A saved model is fitted already. Leave out --model and its options.")
        return lw.load(self.source), None

    def keywords(self, model: Any, **given: Any) -> dict[str, Any]:
        """The keywords for `lagwise.outcomes` or `lagwise.attribution` that were set."""
        keywords = given | {
            "series": self.series,
            "n_paths": self.n_paths,
            "max_steps": self.max_steps,
            "absorbing": self.reading.get("absorbing") if self.is_saved else None,
            "future": inputs.coming_covariates(model, files=[], hold=self.hold, reading={}),
            "random_state": self.arguments.get("random_state"),
        }
        return {name: value for name, value in keywords.items() if value is not None}

    def answer(self, model: Any, table: pd.DataFrame, summary: Summary, draw: Callable[[], Any]) -> None:
        """Print the summary or its JSON, and write the table and the figure from `draw` where asked."""
        if self.plot is not None:
            write_figure(draw(), self.plot)
        if self.output is not None:
            write_table(table.reset_index(allow_duplicates=True), self.output)
        error = table.attrs["standard_error"]
        facts = {
            "Model": type(model).__name__,
            "Lags": lags_text(model.lags_),
            "Computed": f"by simulation, with a standard error of at most {error:.1g}"
            if error
            else "exactly",
        }
        notes = [*summary.notes, *fitted_model(model).result.notes]
        if self.as_json:
            print_json({"table": table, **table.attrs, "findings": summary.findings, "notes": notes})
        else:
            print(Summary(summary.title, summary.findings, facts, summary.sections, notes))


def _ends_in_words(table: pd.DataFrame) -> list[str]:
    """A sentence on the three likeliest ends, averaged over the sequences in the table."""
    lengths, unit = mean_lengths(table)
    by_end = table.assign(steps=table["probability"] * lengths).groupby("state", sort=False).sum()
    n_sequences = len(table) // len(by_end)
    ends = [
        f"in {end} with probability {row.probability / n_sequences:.1%} "
        f"(after {amount(row.steps / row.probability)} {unit}s on average)"
        for end, row in by_end[by_end["probability"] > 0].nlargest(3, "probability").iterrows()
    ]
    subject = "A sequence" if n_sequences == 1 else f"On average, one of the {n_sequences:,} sequences"
    return [f"{subject} ends {joined(ends)}." if ends else "No end is reached."]


def outcomes(request: JourneyRequest, history_file: str | None, steps: int | None) -> None:
    """Say how sequences end or, with `steps`, how soon. Without a history they run from their start."""
    check_targets([request.source, *filter(None, [history_file])], request.plot, request.output)
    (model, data), history = request.model_and_data(), None
    if history_file is not None:
        # With a data file as the source, the data options describe that file, so only the file options carry over.
        own = {name: value for name, value in request.reading.items() if request.is_saved or name in FILE}
        own.pop("absorbing", None)
        history = inputs.read_as_fitted(model, history_file, own)
    keywords = request.keywords(model, steps=steps)
    table = lw.outcomes(model, history, **keywords)
    if steps is None:
        lengths, unit = mean_lengths(table)
        caption = f"{lengths.name} counts the further {unit}s of the paths that end there."
        findings, notes = _ends_in_words(table), []
        if isinstance(data, lw.Sequences) and history is None and len(fitted_model(model).schema.series) == 1:
            coded, labels = fitted_model(model).encode(data)[0], fitted_model(model).schema.series[0].labels
            absorbing = fitted_model(model).rules.absorbing
            # Where it applies, the answer within the steps observed leads, and that for all time becomes a note.
            if in_span := ends_within_span(model, coded, absorbing, **keywords):
                findings, notes = in_span, [f"The table looks beyond the steps observed. {findings[0]}"]
            findings += ends_seen(coded, labels, absorbing)
        summary = Summary("Outcomes", findings, sections=[Section("Ends", table, caption)], notes=notes)
    else:
        total = table.groupby("step").mean().to_numpy().sum()
        summary = Summary(
            "Outcomes",
            [f"The probability of arriving at an end within {steps:,} steps is {total:.1%}."],
            sections=[Section("Time to the end", table, "The probability of arriving at just that step.")],
        )
    request.answer(model, table, summary, lambda: plot_outcomes(model, history, **keywords))


def attribution(request: JourneyRequest, target: str) -> None:
    """Say how much of the probability of reaching `target` is lost without each state."""
    check_targets([request.source], request.plot, request.output)
    model, targets = request.model_and_data()[0], values.labels(target)
    table = lw.attribution(model, targets, **request.keywords(model))
    name = " or ".join(map(str, targets))
    findings = [f"A journey reaches {name} with probability {table.attrs['probability']:.1%}."]
    findings += [
        f"Of those that do, {effect:.1%} pass through {state}, and no other state is on more."
        for state, effect in table["removal_effect"].head(1).items()
    ]
    caption = (
        "removal_effect is the share of successes lost without the state, and share is its part of their sum."
    )
    note = "These describe the model's paths. They do not show what closing a channel would cause."
    summary = Summary(
        f"Attribution of {name}", findings, sections=[Section("States", table, caption)], notes=[note]
    )
    request.answer(model, table, summary, lambda: plot_attribution(table))
