"""The Python client for a Tallystick server, and a logging handler on top of it.

The protocol is written once, as generators that yield requests and pauses. `Client` and `AsyncClient` carry them out.
Read the modules in this order:

- `steps`: what those generators yield.
- `calling`: one HTTP call, with its retries. `errors` and `answers` turn its outcome into exceptions and results.
- `trust`: the log's public key, and the check that the log only grows.
- `api`: the public methods, helped by `appending` and `exporting`.
- `clients`: `Client` and `AsyncClient`, which sign and send the requests.
- `handler`: `AuditHandler`, for which `log_records` turns `logging` records into events.
- `termination`: gives handlers their say on SIGTERM.

Rules:

- Only the names in `__all__` are public. Nothing here imports the log, the store or the server.
- Only `clients` uses the network or sleeps between retries, so that both clients behave alike.
- All attempts of a write share one idempotency key, and a `RequestFailed` says whether the write may be recorded.
- When the client has a public key, every checkpoint in an answer goes through `Trust`. Missing evidence is a
  `VerificationError`, and a failed check is never retried.
- Unknown members of an answer are ignored, since a later server may add some. Evidence follows the stricter rules of
  docs/format.md.
"""

from tallystick.client.answers import Credential
from tallystick.client.clients import AsyncClient, Client
from tallystick.client.errors import AccessDenied, PartlyRecorded, RequestFailed
from tallystick.client.handler import AuditHandler

__all__ = ["AccessDenied", "AsyncClient", "AuditHandler", "Client", "Credential", "PartlyRecorded", "RequestFailed"]
