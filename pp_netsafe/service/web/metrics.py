"""The status and the requests' times as Prometheus metrics."""

from collections import Counter
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from pp_netsafe.service.desk import Desk
from pp_netsafe.service.status import status_of

_PREFIX = "pp_netsafe_"


class Metrics(Collector):
    """The counts are since this process began, but for those of the account."""

    def __init__(self, desk: Desk) -> None:
        self._desk, self._registry = desk, CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)
        words = "The time to answer a request, by the answer's status."
        self._requests = Histogram(
            f"{_PREFIX}request_seconds", words, ["status"], registry=self._registry
        )

    def count(self, status: int, seconds: float) -> None:
        """Note an answered request."""
        self._requests.labels(status).observe(seconds)

    def text(self) -> bytes:
        """Return all metrics in Prometheus's text format."""
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        status = status_of(self._desk)
        steps, account, allowed = status["steps"], status["account"], status["command_set"] or {}
        for name, words, value in (
            ("steps", "Steps that were answered.", steps["taken"]),
            ("late_steps", "Steps that were missed or answered too late.", steps["late"]),
            ("failed_steps", "Steps that gave no answer.", steps["failed"]),
            ("late_readings", "Readings that came after their step.", steps["late_readings"]),
            ("account_readings", "Readings that were predicted.", account["n_readings"]),
            ("account_outside", "Those outside their predicted range.", account["n_outside"]),
        ):
            yield CounterMetricFamily(_PREFIX + name, words, value)
        for name, words, value in (
            ("healthy", "1 if the last step's answers hold now.", status["is_healthy"]),
            ("degraded", "1 if an input of the last step was bad or missing.", status["degraded"]),
            ("step_seconds", "The time that the last step took.", steps["seconds"]),
            ("command_min", "The lowest safe command.", allowed.get("u_min")),
            ("command_max", "The highest safe command.", allowed.get("u_max")),
            ("command_risk_bound", "The command set's risk, at most.", allowed.get("risk_bound")),
            (
                "envelope_risk_bound",
                "The envelopes' risk.",
                (status["now"] or {}).get("risk_bound"),
            ),
        ):
            if value is not None:
                yield GaugeMetricFamily(_PREFIX + name, words, value)
        everyone = {one["name"]: one | (one["limits"] or {}) for one in status["aggregators"]}
        for name, words, key in (
            ("import_limit_kw", "What an aggregator's devices may draw now.", "import_kw"),
            ("export_limit_kw", "What an aggregator's devices may give now.", "export_kw"),
            ("aggregator_silent", "1 if an aggregator is out of contact.", "is_silent"),
            ("last_contact_seconds", "The time since its last request.", "seconds_ago"),
        ):
            values = {aggregator: own.get(key) for aggregator, own in everyone.items()}
            yield _by_label(name, words, "aggregator", values)
        healths = Counter(one["health"] for one in status["sensors"])
        yield _by_label("sensors", "Sensors or bus meters, by health.", "health", dict(healths))


def _by_label(name: str, words: str, label: str, values: dict[str, float | None]) -> Metric:
    family = GaugeMetricFamily(_PREFIX + name, words, labels=[label])
    for key, value in values.items():
        if value is not None:
            family.add_metric([key], value)
    return family
