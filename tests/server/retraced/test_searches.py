"""The enterprise API's own searches."""

import pytest

from tests.server.retraced.projects import event, key

ACTIVE, AD_HOC = "/enterprise/v1/search/active/", "/enterprise/v1/search/adhoc"


@pytest.fixture
def who(project):
    return key(project.enterprise_token())


def drain(project, who, search, step=None):
    """The events up to the first empty page, and the last `next`."""
    events = []
    for _ in range(10):
        page = project.call("GET", ACTIVE + search, who, params={"page_size": 2, "next": step}).json()
        if "next" not in page:
            assert page == {"events": []}
            return events, step
        events, step = events + page["events"], page["next"]
    raise AssertionError("the search never ran dry")


def test_an_active_search_sends_each_event_once_even_a_tie_or_a_late_one(project, who):
    search = project.activate(who, actions=["pay", "void"], actor_ids=["u-17"], start="2024-01-01")
    newer, *ties = project.report(event("void", created="2024-03-01"), *[event("pay", created="2024-02-01")] * 4)
    project.report(event("other"), event("pay", actor="u-9"), event("pay", created="2023-12-31"))
    events, step = drain(project, who, search)
    assert [one["id"] for one in events] == [*ties, newer]

    late = project.report(event("pay", created="2024-01-02"), event("pay"))
    for _ in range(2):  # A reply that was lost can be asked for again.
        assert [one["id"] for one in drain(project, who, search, step)[0]] == late


def test_an_active_search_runs_dry_although_it_finds_its_own_reads(project, who):
    project.report(event("pay"))
    events, _ = drain(project, who, project.activate(who))
    assert [one["action"] for one in events] == ["pay", "audit.log.view"]


def test_what_is_unknown_gets_404_and_what_is_malformed_400(project, who):
    search = project.activate(who)
    project.call("GET", ACTIVE + search, who, params={"next": "é"}, status=404)
    project.call("GET", ACTIVE + search, who, params={"page_size": "-1"}, status=400)
    project.call("DELETE", ACTIVE + search, who, status=204)
    for unknown in (search, "é%00"):
        project.call("GET", ACTIVE + unknown, who, status=404)
        project.call("POST", ACTIVE[:-1], who, json={"saved_search_id": unknown}, status=404)
    project.call("GET", AD_HOC, who, headers={"ETag": "x"}, status=404)
    for body in ({}, {"name": ""}, {"name": "x", "start": "soon"}, {"name": "x", "actions": ["a"] * 501}):
        project.call("POST", "/enterprise/v1/search/saved", who, json=body, status=400)


def test_an_ad_hoc_search_returns_stored_documents_and_pages_by_etag(project, who):
    sent = event("pay", actor={"id": "u-17", "href": "/u"}, created="2024-02-29T12:00:00.5Z", fields={"n": "1"})
    ids = project.report(sent, sent, sent, event("other"), event("pay", actor="u-9"))
    pages = [project.call("GET", AD_HOC, who, params={"actor_id": "u-17", "action": "pay", "page_size": 2})]
    while "etag" in pages[-1].headers:
        pages.append(project.call("GET", AD_HOC, who, headers={"ETag": pages[-1].headers["etag"]}))
    assert [[one["id"] for one in page.json()] for page in pages] == [[ids[2], ids[1]], [ids[0]], []]
    (document,) = pages[1].json()
    assert isinstance(document.pop("received"), int)
    times = dict.fromkeys(["created", "canonical_time"], 1709208000500)
    assert document == sent | times | {"id": ids[0], "actor": {"id": "u-17", "url": "/u"}}


def test_a_page_has_at_most_200_events(project, who):
    project.report(*[event()] * 201)
    assert len(project.call("GET", AD_HOC, who, params={"page_size": 5000}).json()) == 200
