"""The names under which attributes are stored, which stay when the attributes are renamed.

A format lists its names in the order in which they are written. When an attribute is renamed, its
entry becomes "stored=attribute". A new attribute needs a default, since older files lack it.
"""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

Record = TypeVar("Record")


def attributes_by_name(entries: str) -> dict[str, str]:
    """Read a list such as "low high=top" as {"low": "low", "high": "top"}."""
    return {entry.split("=")[0]: entry.split("=")[-1] for entry in entries.split()}


class StoredNames:
    """The dataclasses of one format. Raises `TypeError` if a list does not fit its class."""

    def __init__(self, lists: Mapping[type, str]) -> None:
        self._tables = {kind: attributes_by_name(entries) for kind, entries in lists.items()}
        for kind, table in self._tables.items():
            if odd := {each.name for each in fields(kind) if each.init} ^ set(table.values()):
                raise TypeError(f"{kind.__name__} and its stored names differ in {sorted(odd)}")

    def plain(self, value: Any) -> Any:
        """Copy nested lists, dicts and dataclasses. Each dataclass becomes a dict."""
        if is_dataclass(value):
            table = self._tables[type(value)]
            return {name: self.plain(getattr(value, table[name])) for name in table}
        if isinstance(value, dict):
            return {key: self.plain(each) for key, each in value.items()}
        return list(map(self.plain, value)) if isinstance(value, list) else value

    def build(self, kind: type[Record], stored: Mapping[str, Any]) -> Record:
        """Make one dataclass from values by stored name. Raises `KeyError` or `TypeError`."""
        return kind(**{self._tables[kind][name]: value for name, value in dict(stored).items()})
