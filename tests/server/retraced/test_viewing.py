"""Sessions, view events, exports and enterprise tokens."""

import csv
import io
import json

import pytest

from tallystick.log.state import grants
from tallystick.model.times import now
from tallystick.server.retraced import saved
from tests.server.retraced.projects import event, key

GRAPHQL = {"path": "/viewer/v1/graphql"}


def rendered(project, session, export):
    response = project.call("GET", f"{project.viewer}/export/{export}/rendered", session)
    return list(csv.DictReader(io.StringIO(response.text, newline="")))


def test_a_token_and_its_sessions_end_five_minutes_after_it_was_made(project, monkeypatch):
    token = {"token": project.viewer_token(group_id="", team_id="acme")}
    monkeypatch.setattr(grants, "now", lambda: now() + 290_000)
    session = project.call("POST", "/viewer/v1/viewersession", "", json=token).json()
    assert session["project_id"] == project.name
    project.call("GET", project.viewer + "/exports", session["token"])
    monkeypatch.setattr(grants, "now", lambda: now() + 300_000)
    project.call("POST", "/viewer/v1/viewersession", "", json=token, status=401)
    assert "errors" not in project.graphql("{ __typename }", session["token"], status=401, **GRAPHQL)


def test_ending_sessions_reaches_only_that_actor_in_that_group(project):
    ended, others = (
        project.session(group_id="a/b", actor_id="c/d"),
        [project.session(group_id="a/b"), project.session()],
    )
    project.call("DELETE", f"/v1/project/{project.name}/group/a%2Fb/actor/c%2Fd/viewersessions")
    project.call("GET", project.viewer + "/exports", ended, status=401)
    for session in [*others, project.session(group_id="a/b", actor_id="c/d")]:
        project.call("GET", project.viewer + "/exports", session, status=200)


def test_a_bad_request_for_a_viewer_token_is_refused(project):
    path = project.publisher + "/viewertoken?actor_id=x"
    for rest in ("", "&group_id=a&group_id=b", "&group_id=a&view_log_action=tallystick.x", "&group_id=" + "a" * 1025):
        project.call("GET", path + rest, status=400)
    reader = key(project.credential("reader")["token"])
    project.call("GET", path + "&group_id=a&view_log_action=invoice.pay", reader, status=403)


def test_each_query_records_a_view_unless_it_is_skipped(project):
    session = project.session(target_id="doc", view_log_action="trail.view")
    assert project.nodes("", "id", session, **GRAPHQL) == []
    project.nodes("", "id", session, path="/viewer/v1/graphql?skipViewLogEvent=true")
    project.graphql("{ search {", session, status=400, **GRAPHQL)
    half_bad = "{ search { totalCount } counts { totalCount } }"
    assert project.graphql(half_bad, session, status=400, **GRAPHQL)["data"]["search"] == {"totalCount": 1}
    view = {"action": "trail.view", "actor": {"id": "looker"}, "target": {"id": "doc"}, "source_ip": "127.0.0.1"}
    assert project.nodes("crud:r group.id:acme", "action actor { id } target { id } source_ip") == [view, view]

    project.nodes("", "id", project.session(group_id="globex", actor_id="", view_log_action=""), **GRAPHQL)
    assert project.nodes("group.id:globex", "action is_anonymous") == [
        {"action": "audit.log.view", "is_anonymous": True}
    ]


def test_the_viewers_plain_search(project):
    days = {"c": "01", "r": "02", "u": "03", "d": "04"}
    project.report(*(event("pay", crud=crud, created=f"2024-01-{day}") for crud, day in days.items()))

    def search(status=200, **query):
        return project.call(
            "POST", project.viewer + "/events/search", project.session(), json={"query": query}, status=status
        ).json()

    found = search(search_text="pay", create=True, update=True, delete=True, end_time=1704240000000, offset=1, length=1)
    assert (found["total_hits"], [one["crud"] for one in found["events"]]) == (2, ["c"])
    assert found["events"][0]["display"] == {"markdown": "**u-17** performed the action **pay**."}
    assert [one["action"] for one in search(start_time="2024-01-04")["events"]] == ["audit.log.view", "pay"]
    search(400, length=10_001)


def test_an_export_has_fixed_columns_safe_cells_and_a_record(project):
    actor = {"id": "u-17", "name": "=HYPERLINK(1)", "href": "/u/17", "fields": {"team": "red"}}
    (first,) = project.report(event(actor=actor, created="2024-02-29T10:00:00Z", is_failure=True, fields={"n": "é"}))
    project.report(event("later", actor="u-9", is_failure=False), event("peek", crud="r"))
    with project.open_log() as log:
        log.erase(actor="u-9", reason="asked")
    session = project.session()
    export = project.save_export(session, "My export", showUpdate=True, showRead=False)
    later, row = rendered(project, session, export)
    assert (later["action"], later["is_failure"], later["actor_id"]) == ("later", "", "[erased]")
    assert row.pop("received")
    assert {name: cell for name, cell in row.items() if cell} == {
        "action": "invoice.void",
        "crud": "u",
        "id": first,
        "is_failure": "1",
        **dict.fromkeys(["created", "canonical_time"], "2024-02-29 10:00:00"),
        "fields": '{"n":"é"}',
        "group": '{"id":"acme"}',
        "actor_fields": '{"team":"red"}',
        "actor_id": "u-17",
        "actor_name": "'=HYPERLINK(1)",
        "actor_url": "/u/17",
    }
    assert project.nodes("action:tallystick.export", "actor { id }") == [{"actor": {"id": "looker"}}]

    path = f"{project.viewer}/export/{export}/rendered"
    headers = project.call("GET", path, "", params={"jwt": session}).headers
    assert headers["content-disposition"] == 'attachment; filename="My_export.csv"'
    project.call("GET", path, session, params={"format": "pdf"}, status=400)
    project.call("GET", project.viewer + "/exports", "", params={"jwt": session}, status=401)


def test_saved_exports_are_listed_changed_and_checked(project):
    project.report(event("a"), event("b"))
    session = project.session()
    old, new = project.save_export(session, "Old", searchQuery="action:a"), project.save_export(session, "New")
    listed = project.call("GET", project.viewer + "/exports?limit=", session).json()
    assert [(one["id"], one["group_id"], json.loads(one["body"])) for one in listed] == [
        (new, "acme", {"version": 1}),
        (old, "acme", {"version": 1, "searchQuery": "action:a"}),
    ]
    assert project.call("GET", project.viewer + "/exports?limit=1", session).json() == listed[:1]
    for selection, actions in [
        ({"startTime": 1, "endTime": "2999-01-01T00:00:00.000Z"}, ["b", "a"]),
        ({"endTime": "2024-01-01"}, []),
    ]:
        project.call("PUT", f"{project.viewer}/export/{old}", session, json={"exportBody": selection}, status=204)
        assert [row["action"] for row in rendered(project, session, old)] == actions
    for name, selection in [("", {}), ("x" * 40_000, {}), ("x", {"searchQuery": '"'}), ("x", {"startTime": "soon"})]:
        project.call(
            "POST", project.viewer + "/export", session, json={"name": name, "exportBody": selection}, status=400
        )


def test_the_oldest_export_makes_room_but_not_for_a_targets_session(project, monkeypatch):
    monkeypatch.setattr(saved, "MAX_SAVED", 2)
    session = project.session()
    for name in "abc":
        project.save_export(session, name)
    body = {"name": "d", "exportBody": {}}
    project.call("POST", project.viewer + "/export", project.session(target_id="doc"), json=body, status=400)
    assert [one["name"] for one in project.call("GET", project.viewer + "/exports", session).json()] == ["c", "b"]


def test_an_erasure_reaches_saved_exports(project):
    project.report(event())
    session = project.session()
    export = project.save_export(session, searchQuery="actor.id:u-17")
    with project.open_log() as log:
        log.erase(actor="u-17", reason="asked")
    project.call("GET", f"{project.viewer}/export/{export}/rendered", session, status=404)


def test_a_publisher_manages_enterprise_tokens(project):
    tokens, token = project.publisher + "/group/acme/enterprisetoken", project.enterprise_token(view_log_action="")
    path = f"{tokens}/{token}"
    assert project.call("GET", path).json() == {
        "token": token,
        "display_name": "SIEM",
        "view_log_action": "audit.log.view",
    }
    renamed = project.call("PUT", path, json={"display_name": "Splunk", "view_log_action": "pull"}).json()
    assert project.call("GET", tokens).json() == [renamed] == [{"token": token, "display_name": "Splunk"}]
    project.call("GET", "/enterprise/v1/search/adhoc?actor_id=u-17", key(token))
    assert project.nodes("action:pull", "description actor { id name }") == [
        {"description": "GET /enterprise/v1/search/adhoc", "actor": {"id": f"enterprise:{token[:7]}", "name": "Splunk"}}
    ]
    for body in ({}, {"display_name": ""}, {"display_name": "x", "view_log_action": "tallystick.export"}):
        project.call("POST", tokens, json=body, status=400)
        project.call("PUT", path, json=body, status=400)
    project.call("DELETE", path, status=204)
    project.call("GET", "/enterprise/v1/search/adhoc", key(token), status=401)


@pytest.mark.parametrize("method", ["GET", "PUT", "DELETE"])
def test_other_credentials_are_out_of_reach(project, method):
    tokens = project.publisher + "/group/acme/enterprisetoken"
    for token in (
        project.token,
        project.credential("reader", group="acme")["token"],
        project.enterprise_token("globex"),
    ):
        project.call(method, f"{tokens}/{token}", json={"display_name": "x"}, status=404)
    assert project.call("GET", tokens).json() == []


def test_a_viewer_manages_enterprise_tokens_and_the_group_sees_that(project):
    session, path = project.session(view_log_action="trail.view"), project.viewer + "/eitapi_token"
    made = project.call("POST", path, session, json={"displayName": "SIEM"}).json()
    token = made["id"]
    owner = {"id": token, "project_id": project.name, "environment_id": project.name, "group_id": "acme"}
    assert made == owner | {"display_name": "SIEM", "view_log_action": "trail.view"}
    renamed = project.call("PUT", f"{path}/{token}", session, json={"displayName": "New", "id": token}).json()
    assert renamed == owner | {"display_name": "New"}
    assert project.call("GET", path + "s", session).json() == [{"id": token, "display_name": "New"}]
    project.call("DELETE", f"{path}/{token}", session)
    assert [node["action"] for node in project.nodes("group.id:acme actor.id:looker", "action")][::-1] == [
        *("eitapi_token.create", "eitapi_token.update", "eitapi_tokens.list", "eitapi_token.delete")
    ]
    assert project.nodes(token, "id") == []


def test_what_a_session_does_to_tokens_is_recorded_with_the_credential_behind_it(project):
    session, path = project.session(), project.viewer + "/eitapi_token"
    token = project.call("POST", path, session, json={"displayName": "a"}).json()["id"]
    project.call("PUT", f"{path}/{token}", session, json={"displayName": "b"})
    project.call("DELETE", f"{path}/{token}", session)
    with project.open_log() as log:
        behind = [one.values["fields.via"][:12] for one in log.scan("action:tallystick.* actor.id:looker")]
    assert behind == [f"link:{project.token[:7]}"] * 3
