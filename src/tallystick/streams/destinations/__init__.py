"""The kinds of destination, by the names that `stream add --to` takes. `base` says what each has to provide."""

from tallystick.streams.destinations.base import Destination
from tallystick.streams.destinations.datadog import Datadog
from tallystick.streams.destinations.otlp import Otlp
from tallystick.streams.destinations.s3 import S3
from tallystick.streams.destinations.splunk import Splunk
from tallystick.streams.destinations.webhook import Webhook

DESTINATIONS: dict[str, type[Destination]] = {
    "webhook": Webhook,
    "splunk": Splunk,
    "datadog": Datadog,
    "otlp": Otlp,
    "s3": S3,
}
