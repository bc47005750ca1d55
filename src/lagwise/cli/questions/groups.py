"""The command `groups`: `lagwise.compare_groups` on a file. The grouping columns are read as static
covariates.
"""

from typing import Annotated

import typer

import lagwise as lw
from lagwise.cli import values
from lagwise.cli.app import DataFile, Json, Keywords, Plot, Seed, command
from lagwise.cli.options import DATA, FILE, with_options
from lagwise.cli.targets import check_targets, picture_format, write_picture


@command()
@with_options(reading=DATA | FILE)
def groups(
    file: DataFile,
    by: Annotated[str, typer.Option(metavar="A,B", help="The columns that give each sequence's group.")],
    order: Annotated[int, typer.Option(metavar="N", help="How many past states to compare by.")] = 1,
    contexts: Annotated[
        str | None, typer.Option(metavar="TREE.json", help="Compare by the contexts of a saved tree.")
    ] = None,
    strata: Annotated[
        str | None, typer.Option(metavar="A,B", help="Compare only sequences alike in these columns.")
    ] = None,
    permutations: Annotated[int | None, typer.Option(metavar="N", help="How many permutations.")] = None,
    alpha: Annotated[
        float, typer.Option(metavar="X", help="The level, and the false discovery rate.")
    ] = 0.05,
    seed: Seed = 0,
    plot: Plot = None,
    as_json: Json = False,
    *,
    reading: Keywords,
) -> None:
    """Test whether groups of sequences move differently, and after which pasts."""
    from lagwise.cli.output import print_summary

    check_targets([file, *filter(None, [contexts])], plot)
    picture_format(plot)
    grouping = values.names(by)
    stratifying = values.names(strata) if strata else []
    strata_given: str | list[str] | None = None  # the library takes one name as text, and several as a list
    if stratifying:
        strata_given = stratifying if len(stratifying) > 1 else stratifying[0]
    result = lw.compare_groups(
        lw.read(file, **values.with_static(reading, [*grouping, *stratifying])),
        grouping if len(grouping) > 1 else "".join(grouping),
        order=order,
        contexts=None if contexts is None else lw.load(contexts),
        strata=strata_given if strata_given else None,
        n_permutations=permutations,
        alpha=alpha,
        random_state=seed,
    )
    write_picture(result, plot)
    record = {name: getattr(result, name) for name in ("statistic", "df", "p_value", "table", "transitions")}
    print_summary(result.summary(), as_json, **record)
