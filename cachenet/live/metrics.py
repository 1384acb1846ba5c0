"""Metrics in the form that Prometheus' client library takes."""

from collections.abc import Iterable
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from cachenet.sim.protocol import COORDINATOR
from cachenet.sim.protocol.ledger import by_class


def gauge(name: str, text: str, value: float) -> Metric:
    """Give a gauge with no labels."""
    return GaugeMetricFamily(f"cachenet_{name}", text, value)


def counter(name: str, text: str, labels: list[str], rows: Iterable[tuple[Any, ...]]) -> Metric:
    """Give a counter. Each row has a value for each label, and then the count."""
    family = CounterMetricFamily(f"cachenet_{name}", text, labels=labels)
    for *values, count in rows:
        family.add_metric([str(value) for value in values], count)
    return family


def ledger_counter(name: str, text: str, links: Iterable[list[int]]) -> Metric:
    """Give the bytes in a ledger's `link_rows`, by directed link and class."""
    rows = [
        (*("coordinator" if party == COORDINATOR else party for party in row[:2]), kind, count)
        for row in links
        for kind, count in by_class(row[2:]).items()
        if count and kind in ("peer", "control", "harness")
    ]
    return counter(name, text, ["sender", "receiver", "class"], rows)
