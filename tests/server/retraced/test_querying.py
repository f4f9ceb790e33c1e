import base64

import pytest
from graphql import build_client_schema, get_introspection_query

from tallystick.server.retraced import reading
from tests.helpers.serving import serving
from tests.helpers.support import sql
from tests.server.retraced.projects import Project, event

SEARCH = """query($first: Int, $after: String, $last: Int, $before: String) {
  search(query: "action:step.*", first: $first, after: $after, last: $last, before: $before) {
    totalCount pageInfo { hasNextPage hasPreviousPage } edges { cursor node { id } }
  }
}"""
NOON = 1709208000000


@pytest.fixture(scope="module")
def steps(served):
    """Seven events in order, of which several share a millisecond."""
    project = Project(served)
    days = ["28", "29", "29", "29", "29", "29", "29"]
    project.ids = project.report(
        *(event(f"step.{n % 3}", created=f"2024-02-{day}T12:00:00Z", crud="cd"[n % 2]) for n, day in enumerate(days))
    )
    return project


def ids(result):
    return [edge["node"]["id"] for edge in result["edges"]]


@pytest.mark.parametrize(
    ("size", "cursor", "more"), [("first", "after", "hasNextPage"), ("last", "before", "hasPreviousPage")]
)
def test_paging_skips_no_tie_and_ends(steps, size, cursor, more):
    pages, place = [], ""
    while not pages or pages[-1]["pageInfo"][more]:
        pages.append(steps.graphql(SEARCH, **{size: 3, cursor: place})["data"]["search"])
        place = pages[-1]["edges"][-1]["cursor"]
    expected = steps.ids if size == "first" else steps.ids[::-1]
    assert list(map(ids, pages)) == [expected[:3], expected[3:6], expected[6:]]
    assert {page["totalCount"] for page in pages} == {7}
    assert base64.b64decode(pages[0]["edges"][1]["cursor"]).decode() == f"{NOON},{expected[1]}"


def test_changes_are_shown_among_fields_and_to_templates(project):
    changes = {"status": {"old": "open", "new": "paid"}, "pin": {"hidden": True}}
    with project.open_log() as log:
        log.append(event(changes=changes, fields={"note": "n"}))
    rule = [{"path": "changes.status.new", "comparator": "is", "value": "paid"}]
    project.set_templates([{"name": "Paid", "rule": rule, "template": "was {{changes.status.old}}"}])
    [node] = project.nodes("changes.status.new:paid", "fields { key value } display { markdown }")
    fields = {"note": "n", "changes.status.old": "open", "changes.status.new": "paid", "changes.pin.hidden": "true"}
    assert {pair["key"]: pair["value"] for pair in node["fields"]} == fields
    assert node["display"]["markdown"] == "was open"


def test_a_cursor_that_retraced_gave_out_resumes_at_its_time(steps):
    cursor = base64.b64encode(f"{NOON},{'f' * 32}".encode()).decode()
    assert ids(steps.graphql(SEARCH, first=9, after=cursor)["data"]["search"]) == steps.ids[1:]
    assert ids(steps.graphql(SEARCH, last=9, before=cursor)["data"]["search"]) == steps.ids[::-1]


def test_a_paginated_search_counts_from_its_cursor_and_freezes_the_total(project):
    def page(arguments):
        query = '{ searchPaginated(query: "action:a", ' + arguments + ") { totalCount edges { cursor node { id } } } }"
        return project.graphql(query)["data"]["searchPaginated"]

    old = project.report(*[event("a")] * 5)
    first = page("pageLimit: 2")
    new = project.report(event("a"))
    start = f'startCursor: "{first["edges"][0]["cursor"]}"'
    second = page(f"pageLimit: 2, pageOffset: 2, {start}")
    assert (ids(first), ids(second), second["totalCount"]) == ([old[4], old[3]], [old[2], old[1]], 5)
    assert ids(page(f"sortOrder: asc, {start}")) == [old[4], *new]


def test_counts(steps):
    def counts(arguments):
        query = (
            "{ counts(" + arguments + ") { totalCount pageInfo { hasNextPage } "
            "edges { count cursor node { ... on Action { name: action } ... on Group { id } } } } }"
        )
        found = steps.graphql(query)["data"]["counts"]
        edges = [(*edge["node"].values(), edge["count"]) for edge in found["edges"]]
        return edges, found["totalCount"], found["pageInfo"]["hasNextPage"]

    assert counts('type: "action", endTime: "2025-01-01", first: 2') == ([("step.0", 3), ("step.1", 2)], 3, True)
    assert counts('type: "action", endTime: "2025-01-01", after: "MQ=="') == ([("step.2", 2)], 3, False)
    assert counts('type: "group", crud: "cu", startTime: "2024-02-29"') == ([("acme", 3)], 1, False)


def test_erased_values_are_null_and_an_erasure_is_no_event(project):
    _, dropped = project.report(event(actor={"id": "u-17", "name": "Ida"}, created="2024-02-29"), event(actor="u-9"))
    with project.open_log() as log:
        log.erase(actor="u-17", reason="asked")
        log.erase(event=dropped, reason="asked")
        records = [record.id for record in log.scan("kind:erasure")]
    fields = "action actor { id name fields { key } } target { id name } fields { key } display { markdown }"
    assert project.nodes("group.id:acme", fields) == [
        {
            "action": "invoice.void",
            "actor": {"id": None, "name": None, "fields": None},
            "target": {"id": None, "name": None},
            "fields": None,
            "display": {"markdown": "**&#x5B;erased&#x5D;** performed the action **invoice.void**."},
        }
    ]
    assert len(records) == 2
    assert project.nodes("kind:erasure,erased", "id") == project.nodes(f"id:{records[0]},{dropped}", "id") == []


def test_introspection_works(steps):
    schema = build_client_schema(steps.graphql(get_introspection_query())["data"])
    assert list(schema.query_type.fields) == ["search", "searchPaginated", "counts"]


def test_get_takes_variables_and_an_operations_name(steps):
    query = "query A { __typename } query B($n: Int) { search(first: $n) { edges { node { id } } } }"
    asked = {"query": query, "variables": '{"n": 2}', "operationName": "B"}
    assert ids(steps.call("GET", "/publisher/v1/graphql", params=asked).json()["data"]["search"]) == steps.ids[:2]
    for changes in ({"variables": "["}, {"variables": '{"n": "x"}'}, {"operationName": "C"}, {"query": ""}):
        assert steps.call("GET", "/publisher/v1/graphql", params=asked | changes, status=400).json()["errors"]


def searches(count, size):
    return " ".join(f"s{n}: search(last: {size}) {{ totalCount }}" for n in range(count))


BOMB = " ".join(f"fragment F{n} on Query {{ ...F{n + 1} ...F{n + 1} }}" for n in range(20))
REFUSED = [
    ("{ search {", "Syntax Error"),
    ("{ search { nothing } }", "Cannot query field"),
    ("mutation { search { totalCount } }", "mutation"),
    ("type A { a: Int }", "not executable"),
    ("{ search(first: 1, last: 1) { totalCount } }", "not both"),
    ('{ search(before: "a", after: "b") { totalCount } }', "not both"),
    ('{ search(before: "é") { totalCount } }', "not a cursor"),
    ('{ counts(type: "action", after: "eA==") { totalCount } }', "not a cursor"),
    ('{ search(query: "created:soon") { totalCount } }', "created:"),
    ("{ search(last: -1) { totalCount } }", "negative"),
    ("{ searchPaginated(pageOffset: -1) { totalCount } }", "negative"),
    ("{ search(last: " + "9" * 5000 + ") { totalCount } }", "Int"),
    ("{ counts { totalCount } }", "'type' must be"),
    ('{ counts(type: "group", crud: "x") { totalCount } }', "'crud' must be"),
    ('{ counts(type: "group", endTime: "x") { totalCount } }', "'endTime'"),
    ("{ __typename }" + " " * 33_000, "32,768 characters"),
    ("{ " + "__typename " * 2001 + "}", "2000 tokens"),
    ("{ " + "__typename " * 501 + "}", "500 selections"),
    ("{ ...F0 } " + BOMB, "500 selections"),
    ("{ a" * 25 + "}" * 25, "24 levels"),
    ("{ a" * 600 + "}" * 600, "nest"),
    ("{ search(query: " + "[" * 900 + "]" * 900 + ") { totalCount } }", "nest"),
    ("{ ...A } fragment A on Query { ...A }", "24 levels"),
    ("{ __schema { types { " + "fields { type { " * 4 + "name" + " } }" * 5 + " }", "introspection depth"),
    ("{" + searches(51, 1) + "}", "50 aliases"),
    ("{" + searches(21, 1) + "}", "20 queries"),
    ("{" + searches(2, 5001) + "}", "10,000 rows"),
    ("{ search(last: 9000) { edges { node { " + "id " * 60 + "} } } }", "rows times selections"),
]


@pytest.mark.parametrize(("query", "complaint"), REFUSED, ids=[complaint for _, complaint in REFUSED])
def test_a_bad_or_costly_query_gets_400_with_errors(steps, query, complaint):
    assert complaint in steps.graphql(query, status=400)["errors"][0]["message"]


def test_the_limit_on_rows_sees_variables_and_the_body_has_one_too(steps):
    assert steps.graphql(SEARCH, last=10_001, status=400) == {
        "errors": [{"message": "a request has at most 10,000 rows"}]
    }
    assert steps.graphql(SEARCH, padding="x" * 300_000, status=413)["errors"]


def test_a_page_that_is_too_large_is_refused_and_not_cut_short(steps, monkeypatch):
    monkeypatch.setattr(reading, "MAX_REPLY_BYTES", 5000)
    assert len(steps.nodes("action:step.*", "id")) == 7
    answer = steps.graphql("{ search { edges { node { id again: id } } } }", status=400)
    assert "ask for fewer" in answer["errors"][0]["message"]


def test_a_slow_query_is_given_up(tmp_path):
    with serving(tmp_path / "data", limits={"search_seconds": -1}) as served:
        assert "took more than" in Project(served).graphql(SEARCH, status=400)["errors"][0]["message"]


def test_tampering_is_the_servers_failure_and_not_the_callers(tmp_path):
    with serving(tmp_path / "data") as served:
        project = Project(served)
        project.report(event())
        sql(tmp_path / "data", "UPDATE tenants_2 SET size = size + 1")
        answer = project.graphql('{ search(query: "group.id:acme") { totalCount } }', status=500)
    assert "tallystick verify" in answer["errors"][0]["message"]


@pytest.fixture(scope="module")
def named(served):
    project = Project(served)
    people = ["Ida Lund", "Ida Berg", "Bo O'Neil", "Gerard 't Hooft", "Anne-Marie", "ida@example.com", "100% Bot"]
    project.report(*(event(actor={"id": name, "name": name}, description="paid by card") for name in people))
    project.report(event(actor={"id": "Eve", "name": "Eve"}, description="asked Ida for a refund"))
    return project


@pytest.mark.parametrize(
    ("query", "found"),
    [
        ('actor.name:"Lund Eve"', ["Ida Lund", "Eve"]),
        ("actor.name:berg,ev*", ["Ida Berg", "Eve"]),
        ("actor.name:Marie-Claire", ["Anne-Marie"]),
        ("actor.name:bob@other.com", []),
        ("actor.name:?", []),
        ('description:"refund denied"', ["Eve"]),
        ('description:"card cash" actor.name:"Berg Eve"', ["Ida Berg"]),
        ('actor.name:Ida -actor.name:"Ida Lund"', ["Ida Berg", "ida@example.com"]),
        # These are what Go's fmt.Sprintf makes of "actor.name:%q" + name.
        ("actor.name:%!q(MISSING)Eve", ["Eve"]),
        ("actor.name:%!q(MISSING)Ida Lund", ["Ida Lund"]),
        ("actor.name:%!q(MISSING)Bo O'Neil", ["Bo O'Neil"]),
        ("actor.name:%!q(MISSING)Gerard 't Hooft", ["Gerard 't Hooft"]),
        ("actor.name:%!q(MISSING)100%!B(MISSING)ot", ["100% Bot"]),
        ("actor.name:%!q(MISSING)Nobody", []),
        ('crud:"u" actor.name:%!q(MISSING)Ida -Berg description:"card or cash"', ["Ida Berg"]),
    ],
)
def test_any_word_of_a_name_or_description_matches(named, query, found):
    assert [node["actor"]["id"] for node in named.nodes(query, "actor { id }")] == found[::-1]


def test_the_logs_own_search_still_needs_every_word(named):
    with named.open_log() as log:
        assert (log.count('actor.name:"Lund Eve"'), log.count('actor.name:"Lund Ida"')) == (0, 1)
