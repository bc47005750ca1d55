"""The class of every command. It prints its options in groups, and warns of a flag that is given twice.

`fit` has about a hundred options, of which most people need ten. So its help opens with those, puts the rest under
headings, and shows a family's own options only when --model names that family.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

from typer.core import TyperCommand

from lagwise.cli.options import HEADINGS, MAIN_FLAGS, OF_A_FAMILY, parameter_name
from lagwise.errors import LagwiseWarning, warn
from lagwise.registry import FAMILIES, family_named

_MODEL_NAMED = "lagwise.model"  # the key under which Typer's context keeps the value of --model


class GroupedCommand(TyperCommand):
    """A Typer command whose help is grouped by the `rich_help_panel` of each option."""

    def _given(self, arguments: list[str]) -> Iterator[tuple[Any, str]]:
        """Each option among the words of a command line that takes a value, with that value."""
        by_flag = {
            flag: option
            for option in self.params
            for flag in option.opts
            if flag.startswith("-") and not getattr(option, "is_flag", False)
        }
        words = iter(arguments)
        for word in words:
            flag, equals, value = word.partition("=")
            if flag in by_flag:
                yield by_flag[flag], value if equals else next(words, "")

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Look at the words before Typer does, as it acts on --help first and keeps only a flag's last value."""
        given = list(self._given(args))
        ctx.meta[_MODEL_NAMED] = {option.name: value for option, value in given}.get("model")
        values = Counter(option for option, _ in dict.fromkeys(given) if not option.multiple)
        for option, count in values.items():
            if count > 1:
                warn(f"{option.opts[0]} is given {count} values, and only the last is used.", LagwiseWarning)
        return super().parse_args(ctx, args)

    def _family_sections(self, ctx: Any) -> dict[str, list[tuple[str, str]]]:
        """The help of the family that --model names, and of any that replaces it where there are covariates."""
        name = ctx.meta.get(_MODEL_NAMED)
        if name is None:
            return {}
        usage = {option.name: option.get_help_record(ctx) for option in self.params}
        sections = {}
        for has_covariates in (False, True):
            family = family_named(name, has_covariates)
            if has_covariates and family is family_named(name, False):
                break
            heading = f"Options of --model {name}{', with covariates' if has_covariates else ''}"
            sections[heading] = [
                (record[0], option.help)
                for argument, option in family.options.items()
                if (record := usage[parameter_name(argument, option)])
            ]
        return sections

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Write the arguments, the main options, the named family's options, and then each other group."""
        groups: dict[str, list[tuple[str, str]]] = defaultdict(list)
        ranks = {flag: rank for rank, flag in enumerate(MAIN_FLAGS)}
        parameters = sorted(self.get_params(ctx), key=lambda one: ranks.get(one.opts[0], len(ranks)))
        has_families = any(getattr(one, "rich_help_panel", None) == OF_A_FAMILY for one in parameters)
        for one in parameters:
            panel = getattr(one, "rich_help_panel", None)
            if one.param_type_name == "argument":
                heading = "Arguments"
            elif one.opts[0] in ranks or (panel is None and not (self.name == "fit" or one.is_eager)):
                heading = "Main options"
            else:
                heading = panel or "Other options"
            if record := one.get_help_record(ctx):
                groups[heading].append(record)
        sections = {heading: groups[heading] for heading in ("Arguments", "Main options")}
        if has_families:
            sections |= self._family_sections(ctx)
        sections |= {heading: groups[heading] for heading in (*HEADINGS, "Other options")}
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)
        if has_families and ctx.meta.get(_MODEL_NAMED) is None:
            formatter.write_paragraph()
            formatter.write_text(
                f"Each model has options of its own. Add --model NAME to --help to see them: {', '.join(FAMILIES)}."
            )
