"""`cachenet examples`."""

from pathlib import Path

import click

from cachenet.cli.help import Command, Option
from cachenet.errors import InputError
from cachenet.sim.scenario.files import shipped_file, shipped_files


@Command(
    "examples",
    click.Argument(["name"], required=False),
    Option(
        "--copy DIR", "Copy one or all into this folder. No file is overwritten.", name="folder"
    ),
).runs
def command(name: str | None, folder: Path | None) -> None:
    """Without a name it lists them all. With a name it prints that one.

    \b
    cachenet examples
    cachenet run ring
    cachenet examples ring > mine.toml
    cachenet examples --copy .
    """
    files = shipped_files()
    if name:
        if not (file := shipped_file(name)):
            known = ", ".join(dict.fromkeys(each.stem for each in files.values()))
            raise InputError(f"there is no example {name!r}: choose among {known}")
        # A scenario is copied together with the table of its name.
        wanted = {file, file.with_suffix(".csv")} if folder else {file}
        files = {path: each for path, each in files.items() if each in wanted}
    if folder:
        _copy({folder / path: file for path, file in files.items()})
    elif name:
        click.echo(next(iter(files.values())).read_bytes(), nl=False)
    else:
        for path, file in files.items():
            first_line = file.read_text(encoding="utf-8").partition("\n")[0].strip('#" ')
            click.echo(f"{path:<29} {first_line.partition('. ')[0].rstrip('.')}.")
        click.echo(
            "\nRun one by its name: cachenet run ring, or for a study cachenet sweep methods.\n"
            "To get the files: --copy DIR."
        )


def _copy(copies: dict[Path, Path]) -> None:
    try:
        for copy, file in copies.items():
            if copy.exists() and copy.read_bytes() != file.read_bytes():
                raise InputError(f"{copy} exists, and is never overwritten: give another folder")
        for copy, file in copies.items():
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(file.read_bytes())
            click.echo(copy)
    except OSError as error:
        raise InputError(f"cannot write {error.filename}: {error.strerror}") from None
