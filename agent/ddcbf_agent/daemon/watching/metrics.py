"""The Prometheus endpoint. It reads the daemon's counters from its own thread."""

from collections.abc import Callable, Iterator
from itertools import accumulate
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    InfoMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from ddcbf_agent.daemon.watching.status import COUNTS, LATENCY_BOUNDS_S, Counters
from ddcbf_agent.daemon.watching.watch import KINDS
from ddcbf_agent.support.errors import UserError

_FIGURES = {
    "layers": "Layers in the last reply",
    "sinr_db": "The median forecast in the last reply",
    "sounding_age_slots": "The oldest of the served users' newest soundings",
    "tracking_gain_db": "How much less the prediction misses than the latest sounding",
    "plan_age_slots": "From the slot that the last reply's plan was made for to its own",
    "effort": "The planner's, from 0 for the full one",
    "link_faults": "Links that the tracker has given up",
    "calibration_error_db": "The reciprocity error, as given or learnt",
    "outside_db": "The median of the users' noise as learnt, over the nominal one",
    "tracked_users": "Users with a history",
}


class _DaemonCollector(Collector):
    def __init__(self, counters: Counters, status: Callable[[], dict[str, Any]]) -> None:
        self._counters, self._status = counters, status

    def collect(self) -> Iterator[Metric]:
        status = self._status()
        yield InfoMetricFamily("ddcbf", "The release", {"version": status["version"]})
        for name, meaning in COUNTS.items():
            yield CounterMetricFamily(f"ddcbf_{name}", meaning, status[name])
        errors = CounterMetricFamily("ddcbf_errors", "Requests refused", labels=["field"])
        for field, count in status["errors"].items():
            errors.add_metric([field or "payload"], count)
        yield errors
        replies = CounterMetricFamily("ddcbf_decided_by", "Replies", labels=["precoder"])
        for name, count in status["decided_by"].items():
            replies.add_metric([name], count)
        yield replies
        for key, meaning in _FIGURES.items():
            value = float("nan") if status[key] is None else status[key]
            yield GaugeMetricFamily(f"ddcbf_{key}", meaning, value)
        warnings = GaugeMetricFamily("ddcbf_warnings", "Warnings that stand", labels=["kind"])
        for kind in KINDS:
            warnings.add_metric([kind], sum(each["kind"] == kind for each in status["warnings"]))
        yield warnings
        bounds = [*map(str, LATENCY_BOUNDS_S), "+Inf"]
        buckets = list(zip(bounds, accumulate(self._counters.latency_buckets)))
        yield HistogramMetricFamily(
            "ddcbf_compute_seconds", "From request to reply", buckets, self._counters.latency_sum_s
        )
        for key, name, meaning in [
            ("age_slots", "slots", "This station's slot less that of the neighbour's last message"),
            ("age_requests", "requests", "The same, counted in this station's rounds"),
            ("age_s", "seconds", "Time since the neighbour's last message"),
        ]:
            ages = GaugeMetricFamily(f"ddcbf_neighbour_age_{name}", meaning, labels=["neighbour"])
            for peer in status["peers"]:
                ages.add_metric([str(peer["bs"])], float("inf") if peer[key] is None else peer[key])
            yield ages


def serve_metrics(
    host: str, port: int, counters: Counters, status: Callable[[], dict[str, Any]]
) -> None:
    registry = CollectorRegistry()
    registry.register(_DaemonCollector(counters, status))
    ProcessCollector(registry=registry)
    try:
        start_http_server(port, host, registry)
    except OSError as error:
        raise UserError(
            f"cannot serve metrics on {host}:{port}: {error.strerror}; change --metrics-port"
        ) from None
