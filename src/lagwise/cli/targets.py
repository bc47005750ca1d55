"""Check where a command will write."""

from pathlib import Path

from lagwise.errors import LagwiseError


def check_targets(sources: list[str], *targets: str | None) -> None:
    """Refuse before the work starts, so that neither it nor an input is lost."""
    taken = {Path(source).resolve() for source in sources}
    for target in filter(None, targets):
        path = Path(target).resolve()
        if path in taken:
            raise LagwiseError(
                f"Writing {target!r} would replace another file of this command. Choose another name."
            )
        if path.is_dir() or not path.parent.is_dir():
            raise LagwiseError(f"Cannot write {target!r}. Name a file in a folder that exists.")
        taken.add(path)
