import subprocess
import sys

import pytest

HEAVY = {"apsw", "sqlite3", "socket", "click", "rich", "httpx", "requests", "uvicorn", "http.server"}
LOG = {"tallystick.evidence", "tallystick.log"}


def loaded_by(module):
    script = f"import sys, tallystick.schemes.{module}; print(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", script], text=True).split())


@pytest.mark.parametrize(
    "scheme", ["canonical_json", "signed_json", "item_hash", "object_hash", "event_digest", "digest_set", "escher"]
)
def test_a_scheme_loads_no_database_server_or_terminal(scheme):
    assert loaded_by(scheme) & {*HEAVY, *LOG, "http"} == set()


@pytest.mark.parametrize("middleware", ["escher.asgi", "escher.wsgi"])
def test_middleware_loads_no_http_library(middleware):
    assert loaded_by(middleware) & {*HEAVY, *LOG} == set()
