"""What Prometheus can scrape. No label ever holds a user's text."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from workers.engines.base import Engine


class Metrics:
    def __init__(self, engine: Engine) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def gauge(name: str, description: str) -> Gauge:
            return Gauge(f"reweigh_{name}", description, registry=registry)

        def counter(name: str, description: str, *labels: str) -> Counter:
            return Counter(f"reweigh_{name}", description, labels, registry=registry)

        self.requests = counter("http_requests", "Requests answered.", "method", "route", "status")
        self.latency = Histogram(
            "reweigh_http_request_seconds", "Time to a reply's first byte.", ["route"], registry=registry
        )
        self.submitted = counter("jobs_submitted", "Jobs accepted.", "kind")
        self.ended = counter("jobs_ended", "Jobs ended.", "kind", "status")
        self.chunks = counter("chunks_folded", "Chunks folded into jobs.")
        self.queued = gauge("jobs_queued", "Jobs that have not yet had a worker.")
        self.running = gauge("jobs_running", "Jobs that have started and not ended.")
        self.streams = gauge("streams_open", "Open event streams.")
        gauge("workers", "Workers that can take chunks.").set_function(lambda: engine.status().workers)
        gauge("workers_busy", "Workers running a job's chunk.").set_function(lambda: engine.status().busy)
        gauge("worker_restarts", "Workers lost or replaced so far.").set_function(lambda: engine.status().restarts)
