from tallystick import Log
from tallystick.log.admin.rotation import rotate
from tallystick.log.api import handle_of
from tallystick.model.times import now
from tests.helpers.serving import serving


def test_credentials_are_made_listed_revoked_and_recorded(server, log):
    admin = server.credential("admin")
    made = server.call(admin, "POST", "credentials", json={"role": "reader", "group": "acme", "label": "SIEM"}).json()
    server.call(made, "GET", "events")
    listed = server.call(admin, "GET", "credentials").json()["credentials"]
    assert listed[1] == {name: made[name] for name in ("id", "role", "group", "label", "created")}
    for _ in range(2):
        server.call(admin, "DELETE", f"credentials/{made['id']}", headers={"Idempotency-Key": "bye"}, status=204)
    server.call(admin, "DELETE", f"credentials/{admin['id']}", headers={"Idempotency-Key": "bye"}, status=409)
    server.call(admin, "DELETE", f"credentials/{made['id']}", status=404)
    server.call(made, "GET", "events", status=401)
    records = [(event.values["action"], event.values["actor.id"]) for event in log.scan(f"target.id:{made['id']}")]
    assert records == [(f"tallystick.credential.{verb}", f"credential:{admin['id']}") for verb in ("revoke", "create")]


def test_a_retry_gets_the_same_credential_but_never_a_revoked_one(server):
    admin, request = server.credential("admin"), {"json": {"role": "admin"}, "headers": {"Idempotency-Key": "k"}}
    made = server.call(admin, "POST", "credentials", **request).json()
    assert server.call(admin, "POST", "credentials", **request).json() == made
    server.call(admin, "POST", "credentials", **request | {"json": {"role": "reader"}}, status=409)
    server.call(admin, "DELETE", f"credentials/{made['id']}")
    server.call(admin, "POST", "credentials", **request, status=409)


def test_links_name_the_base_url_and_expire(folder, monkeypatch):
    with serving(folder, base_url="https://audit.example.com") as server:
        reader = server.credential("reader")
        link = server.call(reader, "POST", "links", json={"expires_in": 1}).json()["url"]
        assert link.startswith("https://audit.example.com/view/#")
        monkeypatch.setattr("tallystick.log.state.grants.now", lambda: now() + 1000)
        assert server.call(link, "GET", "events", status=401).json()["code"] == "expired"


def test_the_key_that_is_named_is_never_one_just_retired(server, log):
    link = server.link()
    for _ in range(2):
        key = rotate(handle_of(log), stolen=False, by="test")
        assert server.call(link, "GET", "").json()["key"] == str(key)


def test_a_new_log_has_its_own_key_and_admin(server, folder):
    admin, body = server.credential("admin"), {"name": "billing", "origin": "audit.example.com/billing"}
    made = server.call(admin, "POST", "/v1/logs", json=body, status=201).json()
    server.call(made["credential"], "POST", "/v1/logs/billing/events", json={"action": "a"})
    server.call(admin, "GET", "/v1/logs/billing/events", status=403)
    server.call(admin, "POST", "/v1/logs", json=body, status=409)
    server.call(admin, "POST", "/v1/logs", json={"name": "../up"}, status=400)
    with Log(folder, name="billing", create=False) as log:
        assert (log.public_key, log.count("action:a")) == (made["key"], 1)
