import subprocess
import sys

import pytest

HEAVY = {"apsw", "sqlite3", "click", "rich", "httpx", "requests", "uvicorn", "http.server", "tallystick.evidence"}


@pytest.mark.parametrize(
    "scheme", ["canonical_json", "signed_json", "item_hash", "object_hash", "event_digest", "digest_set", "escher"]
)
def test_a_scheme_loads_no_database_or_server(scheme):
    script = f"import sys, tallystick.schemes.{scheme}; print(*sys.modules)"
    assert HEAVY.isdisjoint(subprocess.check_output([sys.executable, "-c", script], text=True).split())
