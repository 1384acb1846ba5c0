"""The choice between --key and --insecure, which three commands offer."""

import click

from cachenet.errors import InputError

insecure_option = click.option(
    "--insecure", is_flag=True, help="No encryption, and anyone may join. All parties must agree."
)


def check_choice(key: object, insecure: bool) -> None:
    if key and insecure:
        raise InputError("--key and --insecure contradict each other: give one")
