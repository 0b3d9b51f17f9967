"""What Prometheus can scrape. No label ever holds a user's text."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, Metric, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from workers.engines.base import Engine

# A request may ask to wait for up to 60 seconds.
LATENCY_BUCKETS = (*Histogram.DEFAULT_BUCKETS[:-1], 15, 30, 60, 90)


class Metrics:
    """The service's counters and gauges, for its parts to update."""

    def __init__(self, engine: Engine) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        registry.register(_EngineMetrics(engine))

        def gauge(name: str, description: str) -> Gauge:
            return Gauge(f"reweigh_{name}", description, registry=registry)

        def counter(name: str, description: str, *labels: str) -> Counter:
            return Counter(f"reweigh_{name}", description, labels, registry=registry)

        self.requests = counter("http_requests", "Requests answered.", "method", "route", "status")
        self.latency = Histogram(
            "reweigh_http_request_seconds",
            "Time to a reply's first byte.",
            ["route"],
            registry=registry,
            buckets=LATENCY_BUCKETS,
        )
        self.submitted = counter("jobs_submitted", "Jobs accepted.", "kind")
        self.ended = counter("jobs_ended", "Jobs ended.", "kind", "status")
        self.chunks = counter("chunks_folded", "Chunks folded into jobs.")
        self.queued = gauge("jobs_queued", "Jobs that have not yet had a worker.")
        self.running = gauge("jobs_running", "Jobs that have started and not ended.")
        self.streams = gauge("streams_open", "Open event streams.")
        self.store_bytes = gauge("store_bytes", "Size of the store.")
        self.store_errors = counter("store_errors", "Reads and writes of the store that failed.")


class _EngineMetrics(Collector):
    """The engine keeps its own counts, which are read at each scrape."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def collect(self) -> Iterator[Metric]:
        status = self._engine.status()
        yield GaugeMetricFamily("reweigh_workers", "Workers that can take chunks.", status.workers)
        yield GaugeMetricFamily("reweigh_workers_busy", "Workers running a job's chunk.", status.busy)
        yield GaugeMetricFamily("reweigh_worker_restarts", "Workers lost or replaced so far.", status.restarts)
        yield CounterMetricFamily("reweigh_worker_restarts", "Workers lost or replaced.", status.restarts)
        yield CounterMetricFamily("reweigh_warm_up_failures", "Warm-up jobs that failed.", len(status.failed_warm_ups))
