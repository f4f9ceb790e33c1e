import gzip
import json

import pytest

from tallystick.log.admin.credentials import revoke_credential
from tallystick.schemes.event_digest import digest_event
from tests.helpers.serving import serving
from tests.helpers.support import folder_bytes
from tests.server.retraced.projects import Project, event, key


@pytest.fixture(scope="module")
def project(served):
    return Project(served)


def post(project, body, who=None, status=201, **options):
    return project.call("POST", project.publisher + "/event", who, json=body, status=status, **options).json()


def stored(project, event_id):
    with project.open_log() as log:
        return dict(log.get(event_id).values)


def test_text_is_stored_as_sent_and_the_digest_is_not(project):
    sent = event(" Pay ", created="2024-02-29T10:00:00.123456789+01:00", fields={"a.b": "e\u0301\x00", "": ""})
    receipt = post(project, sent)
    assert receipt["hash"] == digest_event(sent, event_id=receipt["id"])
    assert stored(project, receipt["id"]) == {
        "action": " Pay ",
        "crud": "u",
        "actor.id": "u-17",
        "group.id": "acme",
        "created": sent["created"],
        "fields.a.b": "e\u0301\x00",
        "fields.": "",
    }
    on_disk = folder_bytes(project.served.host.config.location.folder)
    assert receipt["hash"].encode() not in on_disk
    assert bytes.fromhex(receipt["hash"]) not in on_disk


@pytest.mark.parametrize("address", ["::1", "::ffff:10.0.0.1", "0.0.0.0", "1.2.3.4:80", "1:2:3:4:5:6:7:8", ""])
def test_ordinary_addresses_are_accepted(project, address):
    assert stored(project, post(project, event(source_ip=address))["id"])["source_ip"] == address


@pytest.mark.parametrize("zero", ["0001-01-01T00:00:00Z", "0001-01-01T00:53:28+00:53", "0000-12-31T19:03:58-04:56"])
def test_what_go_sends_for_unset_values_is_accepted(project, zero):
    sent = event(group={"id": "acme", "name": ""}, created=zero, is_failure="false")
    receipt = post(project, sent)
    assert receipt["hash"] == digest_event(sent | {"is_failure": False}, event_id=receipt["id"])
    values = stored(project, receipt["id"])
    assert (values["group.name"], values["is_failure"], "created" in values) == ("", "false", False)
    assert "created" not in stored(project, project.report(sent)[0])


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"action": None}, "'action' is required"),
        ({"action": ""}, "'action' is required"),
        ({"action": "tallystick.credential.revoke"}, "the log's own"),
        ({"crud": None}, "'crud' is required"),
        ({"crud": "x"}, "'crud' must be"),
        ({"actor": {}}, "'actor' is required"),
        ({"actor": {"name": "Ida"}}, "'actor.id' is required"),
        ({"group": {"id": ""}}, "'group.id' is required"),
        ({"target": {"type": "invoice"}}, "'target.id' is required"),
        ({"actor": {"id": 17}}, "$.actor.id"),
        ({"actor": {"id": "u", "url": "/u"}}, "`url`"),
        ({"teamId": "acme"}, "`teamId`"),
        ({"actor.id": "flat"}, "`actor.id`"),
        ({"fields": {"n": 1}}, "$.fields"),
        ({"metadata": {"n": None}}, "$.metadata"),
        ({"is_failure": "maybe"}, "$.is_failure"),
        ({"created": "yesterday"}, "'created'"),
        ({"source_ip": "unknown"}, "'source_ip' must be"),
        ({"description": "x" * (1 << 20) + "x"}, "the limit is"),
    ],
)
def test_a_bad_event_gets_400_with_the_reason(project, changes, complaint):
    answer = post(project, event() | changes, status=400)
    assert complaint in answer.pop("error")
    assert answer == {"status": 400, "type": "Error"}


@pytest.mark.parametrize("body", [b"", b"[]", b"null", b"{", b"\xff", b"[" * 9999, b'{"action": "\\ud800"}'])
def test_a_body_that_is_no_event_gets_400(project, body):
    for path in ("/event", "/event/bulk"):
        project.call("POST", project.publisher + path, content=body, status=400)


def test_a_bulk_is_all_or_nothing_and_lists_its_violations(project):
    def bulk(events):
        return project.call("POST", project.publisher + "/event/bulk", json={"events": events}, status=400).json()

    invalid = bulk([event("never"), event(crud="x", actor=None), event(source_ip="?")])["invalid"]
    assert [
        (one["index"], [(it["field"], it["violation"], it.get("received")) for it in one["violations"]])
        for one in invalid
    ] == [(1, [("actor", "missing", None), ("crud", "invalid", "x")]), (2, [("source_ip", "invalid", "?")])]
    assert bulk([event("never"), event(created="soon")])["error"].startswith("event 1: 'created'")
    assert "10,000" in bulk([{}] * 10_001)["error"]
    assert project.nodes("action:never", "id") == project.report() == []


def test_a_large_bulk_is_answered_in_order(project):
    sent = [event(f"step.{n}", description="x" * 500) for n in range(80)]
    receipts = project.call("POST", project.publisher + "/event/bulk", json={"events": sent}).json()
    expected = [digest_event(one, event_id=receipt["id"]) for one, receipt in zip(sent, receipts, strict=True)]
    assert [receipt["hash"] for receipt in receipts] == expected


def test_an_idempotency_key_makes_a_retry_safe(project):
    again = {"headers": {"Idempotency-Key": "order-7"}}
    assert post(project, event("once"), **again) == post(project, event("once"), **again)
    post(project, event("other"), status=409, **again)
    assert len(project.nodes("action:once,other", "id")) == 1


def test_a_revoked_key_is_told_only_that_and_can_be_adopted_again(project):
    for credential in (project.credential("publisher"), project.credential("publisher", adopt="old-key")):
        post(project, event(), f"token={credential['token']}")
        revoke_credential(project.hosted.handle, credential["id"], by="test")
        for body in ({}, event()):
            answer = post(project, body, key(credential["token"]), status=401)
            assert answer == {"status": 401, "type": "Error", "error": "Unauthorized"}
    mistake = project.credential("reader", adopt="old-key")
    post(project, event(), key("old-key"), status=403)
    revoke_credential(project.hosted.handle, mistake["id"], by="test")
    project.credential("publisher", adopt="old-key")
    post(project, event(), key("old-key"))


def test_any_origin_may_call_and_probes_are_answered(project):
    asked = {"Origin": "https://app.example", "Access-Control-Request-Headers": "authorization,content-type"}
    headers = project.call("OPTIONS", project.publisher + "/event", "", headers=asked, status=204).headers
    assert [headers[f"access-control-allow-{name}"] for name in ("origin", "methods", "headers")] == [
        "*",
        "POST",
        "authorization,content-type",
    ]
    refused = project.call("GET", project.publisher + "/event", status=405)
    assert (refused.json()["status"], refused.headers["allow"]) == (405, "POST")
    assert refused.headers["x-retraced-requestid"] == refused.headers["x-request-id"]
    assert [project.call("GET", path, "").text for path in ("/auditlog/", "/metricz")] == ["", "{}"]


def test_guessing_is_throttled_and_no_log_line_contains_a_secret(tmp_path, caplog):
    caplog.set_level("DEBUG", "tallystick.server")
    with serving(tmp_path / "data", limits={"failures": 2, "failures_per_second": 0.001}) as served:
        project = Project(served)
        weak, token = project.credential("publisher", adopt="dev"), project.enterprise_token()
        for status in (401, 401, 429):
            post(project, event(), key("guess"), status=status)
        post(project, event(), key(weak["token"]), status=429)
        digest = post(project, event())["hash"]
        project.call("GET", f"{project.publisher}/group/acme/enterprisetoken/{token}")
    lines = [record.fields for record in caplog.records if record.msg == "request"]
    assert [line["code"] for line in lines[1:5]] == [*["unknown_key"] * 2, *["too_many_failures"] * 2]
    assert (lines[-1]["log"], lines[-1]["credential"][:7]) == (project.name, project.token[:7])
    assert not any(secret in json.dumps(lines) for secret in (token, project.token, digest, "acme"))


def test_refusals_from_outside_a_route_are_in_retraceds_shape_too(tmp_path):
    with serving(tmp_path / "data", limits={"buffered_bytes": 100}) as served:
        for path, options, status in [
            ("/auditlog/admin/v1/projects", {}, 404),
            ("/publisher/v1/project/p/events", {}, 404),
            ("/publisher/v1/project/p/event", {"content": bytes(17 << 20)}, 413),
            ("/viewer/v1/graphql", {"content": bytes(300_000)}, 413),
            ("/viewer/v1/viewersession", {"content": bytes(200)}, 503),
        ]:
            response = served.http.post(path, **options)
            assert (response.json()["status"], response.json()["type"]) == (status, "Error")
            assert ("errors" in response.json()) == path.endswith("graphql")
            assert response.headers["access-control-allow-origin"] == "*"
        assert "access-control-allow-origin" not in served.http.get("/v1/none").headers


def test_a_gzipped_body_is_refused_without_being_unpacked(project):
    body = gzip.compress(b"\n" * (1 << 20)) * 10_000 + gzip.compress(json.dumps(event()).encode())
    project.call("POST", project.publisher + "/event", content=body, headers={"Content-Encoding": "gzip"}, status=400)
