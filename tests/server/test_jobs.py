from types import SimpleNamespace

from tallystick import StorageError
from tallystick.server.jobs import Outages
from tallystick.server.metrics import Metrics


def test_each_failure_is_counted_and_each_outage_logged_once(caplog):
    metrics = Metrics()
    outages = Outages(SimpleNamespace(metrics=metrics), "sweeping")
    for log, fails in [("a", True), ("a", True), ("b", True), ("a", False), ("a", True), ("b", True)]:
        with outages.surviving(log):
            if fails:
                raise StorageError("the disk is full")
    assert metrics.registry.get_sample_value("tallystick_chore_failures_total", {"chore": "sweeping"}) == 5
    assert len(caplog.records) == 3
