"""The server's Prometheus metrics. Users depend on their names, so do not rename them."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from fabroute.server.routing.answer import Answer, FallbackReason, Outcome

_CALL_BUCKETS = (0.0005, 0.001, 0.002, 0.003, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 5)
_ERROR_BUCKETS = (5, 10, 20, 30, 60, 120, 300, 600, 1800)


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.calls = self._counter("calls", "Calls, by gRPC status code.", "rpc", "code")
        self.call_seconds = self._histogram("call_seconds", "Time to answer a call.", _CALL_BUCKETS, "rpc")
        stages = self._histogram("stage_seconds", "Time in each stage of a call.", _CALL_BUCKETS, "stage")
        self.read_seconds, self.route_seconds, self.encode_seconds = (
            stages.labels(stage) for stage in ("read", "route", "encode")
        )
        outcomes = self._counter("outcomes", "SelectRoute answers, by outcome.", "outcome")
        fallbacks = self._counter("fallbacks", "SelectRoute fallbacks, by reason.", "reason")
        # Create every series now, so that it starts at zero and its first increase is visible.
        self.outcomes = {outcome: outcomes.labels(outcome.name.lower()) for outcome in Outcome}
        self.fallbacks = {
            reason: fallbacks.labels(reason.name.lower())
            for reason in FallbackReason
            if reason is not FallbackReason.TRIAL_CONTROL
        }
        self._trial_control = outcomes.labels("trial_control")
        self.unknown_closed = self._counter(
            "unknown_closed", "Entries of requests' closed lists that name nothing in the plant."
        )
        self.logged_decisions = self._counter("decisions_logged", "Decisions committed to the log.")
        self.lost_decisions = self._counter("decisions_lost", "Decisions that could not be logged.")
        self.unwritten_decisions = Gauge(
            "fabroute_decisions_unwritten", "Decisions waiting to be logged.", registry=self.registry
        )
        self._errors = self._histogram(
            "prediction_error_seconds",
            "Absolute error of total_seconds, for deliveries that followed the advice.",
            _ERROR_BUCKETS,
        )
        self._predicted = self._counter(
            "predicted_seconds", "Predicted time of deliveries that followed the advice."
        )
        self._actual = self._counter("actual_seconds", "Actual time of deliveries that followed the advice.")
        self._over_p90 = self._counter(
            "deliveries_over_p90", "Deliveries that followed the advice and took longer than their P90."
        )

    def answered(self, answer: Answer) -> None:
        """Count an answer. A trial's control arm has its own outcome, so that it raises no fallback alert."""
        if answer.fallback_reason is FallbackReason.TRIAL_CONTROL:
            self._trial_control.inc()
            return
        self.outcomes[answer.outcome].inc()
        if answer.fallback_reason:
            self.fallbacks[answer.fallback_reason].inc()

    def delivered(self, predicted: float, p90: float, actual: float) -> None:
        self._errors.observe(abs(predicted - actual))
        self._predicted.inc(predicted)
        self._actual.inc(actual)
        self._over_p90.inc(actual > p90)

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"fabroute_{name}", meaning, labels, registry=self.registry)

    def _histogram(self, name: str, meaning: str, buckets: tuple[float, ...], *labels: str) -> Histogram:
        return Histogram(f"fabroute_{name}", meaning, labels, registry=self.registry, buckets=buckets)
