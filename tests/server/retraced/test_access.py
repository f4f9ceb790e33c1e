"""Every route against every kind of caller. An answer may contain only what its caller is allowed to see."""

import re
from dataclasses import dataclass

import pytest

from tallystick.log.admin.credentials import revoke_credential
from tallystick.log.state.grants import Grant, issue_token
from tallystick.model.times import now
from tallystick.server import retraced
from tallystick.server.retraced.endpoint import Endpoint
from tests.server.retraced.projects import Project, event, key

P, V, E = "/publisher/v1/project/{project}", "/viewer/v1/project/{project}", "/enterprise/v1"
TOKENS = P + "/group/{group}/enterprisetoken"
SESSIONS = "/v1/project/{project}/group/{group}/actor/{actor}/viewersessions"

# Each event's action says whose it is.
DOC, ACME, GLOBEX, NOBODY, ELSEWHERE = MARKS = ["of.doc", "of.acme", "of.globex", "of.nobody", "of.elsewhere"]
WHOLE_LOG = {DOC, ACME, GLOBEX, NOBODY}
SEES = {
    "admin": WHOLE_LOG,
    "publisher": WHOLE_LOG,
    "reader": WHOLE_LOG,
    "group reader": {DOC, ACME},
    "enterprise": {DOC, ACME},
    "other group's enterprise": {GLOBEX},
    "other log's admin": {ELSEWHERE},
    "other log's enterprise": {ELSEWHERE},
    "session": {DOC, ACME},
    "reader's session": {DOC, ACME},
    "target's session": {DOC},
    "other target's session": set(),
    "other group's session": {GLOBEX},
    "other log's session": {ELSEWHERE},
}
NEVER = [
    "nobody",
    "unknown key",
    "revoked key",
    "secret",
    "link",
    "revoked session",
    "expired session",
    "ended session",
]
CALLERS = [*SEES, "viewer token", *NEVER]

WRITERS = ["admin", "publisher"]
GROUP_KEYS = ["group reader", "enterprise", "other group's enterprise"]
ACME_SESSIONS = ["session", "reader's session"]
TARGET_SESSIONS = ["target's session", "other target's session"]
ALL_SESSIONS = [*ACME_SESSIONS, *TARGET_SESSIONS, "other group's session"]


def answers(*pairs):
    """Whoever is not named gets 401."""
    return dict.fromkeys(CALLERS, 401) | {who: status for status, callers in pairs for who in callers}


def publishers(status):
    return answers((status, WRITERS), (403, ["reader", *GROUP_KEYS]))


def log_readers(status, *more):
    return answers((status, [*WRITERS, "reader", *more]), (403, GROUP_KEYS))


def viewers(status, *more):
    return answers((status, [*ALL_SESSIONS, *more]))


def managers(status, other_group):
    return viewers(403) | {"session": status, "other group's session": other_group}


def export_owners(status):
    return viewers(404) | dict.fromkeys(ACME_SESSIONS, status)


def enterprises(status, others=None):
    strangers = ["other group's enterprise", "other log's enterprise"]
    return answers(
        (status, GROUP_KEYS), (others or status, strangers), (403, [*WRITERS, "reader", "other log's admin"])
    )


@dataclass
class Row:
    statuses: dict
    json: object = None
    params: object = None
    reads: bool = False


QUERY = {
    "query": """{
      search(last: 99, query: "action:of.*") { totalCount edges { node { action } } }
      searchPaginated(query: "action:of.*") { totalCount edges { node { action } } }
      counts(type: "action", endTime: "2025-01-01") { totalCount edges { node { ... on Action { action } } } }
    }"""
}
GRAPHQL = {
    P + "/graphql": log_readers(200),
    "/publisher/v1/graphql": log_readers(200, "other log's admin") | {"other log's enterprise": 403},
    "/viewer/v1/graphql": viewers(200, "other log's session"),
    "/viewer/v1/graphql/paginated": viewers(200, "other log's session"),
    E + "/graphql": enterprises(200),
}
TABLE = {
    ("POST", P + "/event"): Row(publishers(201), event()),
    ("POST", P + "/event/bulk"): Row(publishers(201), {"events": [event()]}),
    ("GET", P + "/viewertoken"): Row(log_readers(201), params={"group_id": "acme", "actor_id": "x"}),
    ("DELETE", SESSIONS): Row(publishers(200)),
    ("DELETE", "/viewer" + SESSIONS): Row(publishers(200)),
    ("POST", TOKENS): Row(publishers(201), {"display_name": "x"}),
    ("GET", TOKENS): Row(publishers(200)),
    ("GET", TOKENS + "/{token}"): Row(publishers(200)),
    ("PUT", TOKENS + "/{token}"): Row(publishers(200), {"display_name": "y"}),
    ("DELETE", TOKENS + "/{token}"): Row(publishers(204)),
    **{("POST", path): Row(statuses, QUERY, reads=True) for path, statuses in GRAPHQL.items()},
    **{("GET", path): Row(statuses, params=QUERY, reads=True) for path, statuses in GRAPHQL.items()},
    ("POST", "/viewer/v1/viewersession"): Row(answers((200, ["viewer token"]))),
    ("POST", V + "/events/search"): Row(viewers(200), {"query": {"search_text": "action:of.*"}}, reads=True),
    ("POST", V + "/export"): Row(viewers(201), {"name": "new", "exportBody": {}}),
    ("GET", V + "/exports"): Row(viewers(200)),
    ("PUT", V + "/export/{id}"): Row(export_owners(204), {"exportBody": {}, "version": 1}),
    ("GET", V + "/export/{id}/rendered"): Row(export_owners(200), reads=True),
    ("POST", V + "/eitapi_token"): Row(managers(201, 201), {"displayName": "x"}),
    ("GET", V + "/eitapi_tokens"): Row(managers(200, 200)),
    ("PUT", V + "/eitapi_token/{token}"): Row(managers(201, 404), {"displayName": "y"}),
    ("DELETE", V + "/eitapi_token/{token}"): Row(managers(204, 404)),
    ("POST", E + "/search/saved"): Row(enterprises(201), {"name": "new"}),
    ("POST", E + "/search/active"): Row(enterprises(201, 404)),
    ("GET", E + "/search/active/{id}"): Row(enterprises(200, 404), params={"page_size": 200}, reads=True),
    ("DELETE", E + "/search/active/{id}"): Row(enterprises(204)),
    ("GET", E + "/search/adhoc"): Row(enterprises(200), params={"page_size": 200}, reads=True),
}


class World(Project):
    """Two logs with the same groups, each kind of caller, and some things that belong to the group acme."""

    def __init__(self, served):
        super().__init__(served)
        other = Project(served)
        other.report(event(ELSEWHERE, target="doc", created="2024-01-01"))
        owners = {
            DOC: {"target": "doc"},
            ACME: {},
            GLOBEX: {"group": "globex", "target": "doc"},
            NOBODY: {"group": None},
        }
        self.report(*(event(mark, created="2024-01-01", **owner) for mark, owner in owners.items()))
        reader, revoked = key(self.credential("reader")["token"]), self.credential("admin")
        expired = Grant(log=self.name, role="publisher", group="acme", expires=now())
        self.callers = {
            "admin": key(self.credential("admin")["token"]),
            "publisher": key(self.token),
            "reader": reader,
            "group reader": key(self.credential("reader", group="acme")["token"]),
            "enterprise": key(self.enterprise_token()),
            "other group's enterprise": key(self.enterprise_token("globex")),
            "other log's admin": key(other.credential("admin")["token"]),
            "other log's enterprise": key(other.enterprise_token()),
            "session": self.session(),
            "reader's session": self.session(reader, is_admin="true"),
            "target's session": self.session(target_id="doc"),
            "other target's session": self.session(target_id="other"),
            "other group's session": self.session(group_id="globex"),
            "other log's session": other.session(),
            "viewer token": self.viewer_token(),
            "nobody": "",
            "unknown key": key("0" * 32),
            "revoked key": key(revoked["token"]),
            "secret": key(self.credential("admin")["secret"]),
            "link": served.link(log=self.name, role="admin", group="acme").partition("#")[2],
            "revoked session": self.session(key(revoked["token"])),
            "expired session": issue_token(self.hosted.keys, "viewer session", expired),
            "ended session": self.session(actor_id="gone"),
        }
        revoke_credential(self.hosted.handle, revoked["id"], by="test")
        self.call("DELETE", f"{self.viewer}/group/acme/actor/gone/viewersessions")
        self.export = self.save_export(self.callers["session"], "acme's export")
        saved = self.call("POST", E + "/search/saved", self.callers["enterprise"], json={"name": "feed"})
        self.saved_search = saved.json()["id"]


@pytest.fixture(scope="module")
def world(served):
    return World(served)


def marks_in(text):
    return {mark for mark in MARKS if mark in text}


def test_every_route_has_a_row(served):
    routes = {route.path: route.app for route in retraced.routes(served.host) if isinstance(route.app, Endpoint)}
    served_here = {
        (operation.method, prefix + operation.path) for operation in retraced.OPERATIONS for prefix in ("", "/auditlog")
    }
    assert set(routes) == {path for _, path in served_here}
    assert {(operation.method, operation.path.replace(":path", "")) for operation in retraced.OPERATIONS} == set(TABLE)


@pytest.mark.parametrize(("method", "pattern"), TABLE)
def test_each_caller_gets_only_its_due(world, method, pattern):
    row, statuses, token = TABLE[method, pattern], {}, None
    thing = world.activate(world.callers["enterprise"]) if "active/" in pattern else world.export
    for number, who in enumerate(CALLERS):
        token = token or ("{token}" in pattern and world.enterprise_token())
        path = pattern.format(project=world.name, group="acme", actor="somebody", token=token, id=thing)
        body = {
            "/viewer/v1/viewersession": {"token": world.callers[who]},
            E + "/search/active": {"saved_search_id": world.saved_search},
        }.get(pattern, row.json)
        headers = {"Authorization": world.callers[who]}
        response = world.served.http.request(
            method, "/auditlog" * (number % 2) + path, headers=headers, json=body, params=row.params
        )
        statuses[who] = response.status_code
        token = None if response.status_code == 204 else token
        shown = SEES[who] if row.reads and response.is_success else set()
        assert marks_in(response.text) == shown, who
        assert set(re.findall(r'"(?:totalCount|total_hits)":(\d+)', response.text)) <= {str(len(shown))}, who
        assert response.headers["access-control-allow-origin"] == "*"
        if who not in ACME_SESSIONS:
            assert "acme's export" not in response.text, who
        if who not in [*WRITERS, "session"]:
            assert world.callers["enterprise"][-32:] not in response.text, who
    assert statuses == row.statuses


@pytest.mark.parametrize("who", ALL_SESSIONS)
def test_no_query_cursor_or_export_reaches_beyond_a_session(world, who):
    session = world.callers[who]
    wide = "action:of.* group.id:acme,globex target.id:doc,other kind:event,erased,erasure"
    reach = SEES[who] & {DOC, GLOBEX}
    assert {node["action"] for node in world.nodes(wide, "action", session, path="/viewer/v1/graphql")} == reach
    for query, expected in (("", SEES[who]), (wide, reach)):
        export = world.save_export(session, searchQuery=query)
        assert marks_in(world.call("GET", f"{world.viewer}/export/{export}/rendered", session).text) == expected

    groups = '{ counts(type: "group", endTime: "2025-01-01") { edges { count node { ... on Group { id } } } } }'
    counted = world.graphql(groups, session, path="/viewer/v1/graphql")["data"]["counts"]["edges"]
    own = {"count": len(SEES[who]), "node": {"id": "globex" if GLOBEX in SEES[who] else "acme"}}
    assert counted == ([own] if SEES[who] else [])

    everybodys = world.graphql('{ search(query: "action:of.*") { edges { cursor } } }')["data"]["search"]["edges"]
    around = """query($c: String) {
      older: search(last: 99, before: $c) { edges { node { action } } }
      newer: searchPaginated(startCursor: $c, sortOrder: asc) { edges { node { action } } }
    }"""
    for edge in everybodys:
        assert marks_in(str(world.graphql(around, session, path="/viewer/v1/graphql", c=edge["cursor"]))) == SEES[who]


def test_another_groups_cursors_and_deletions_reach_nothing(world):
    ours, theirs = world.callers["enterprise"], world.callers["other group's enterprise"]
    tag = world.call("GET", E + "/search/adhoc", ours).headers["etag"]
    assert marks_in(world.call("GET", E + "/search/adhoc", theirs, headers={"ETag": tag}).text) <= {GLOBEX}
    active = f"{E}/search/active/{world.activate(ours)}"
    world.call("DELETE", active, theirs, status=204)
    step = {"next": world.call("GET", active, ours).json()["next"]}
    world.call("GET", f"{E}/search/active/{world.activate(theirs)}", theirs, params=step, status=404)


def test_a_targets_export_stays_with_that_target(world):
    export = world.save_export(world.callers["target's session"])
    path = f"{world.viewer}/export/{export}/rendered"
    world.call("GET", path, world.callers["other target's session"], status=404)
    assert marks_in(world.call("GET", path, world.callers["session"]).text) == {DOC}


def test_no_token_of_these_routes_opens_the_native_api(world):
    for token in (world.token, world.callers["session"], world.callers["viewer token"]):
        world.call("GET", f"/v1/logs/{world.name}/events", f"Bearer {token}", status=401)
