"""The viewer, as a customer uses it."""

import csv
import json
import re
from urllib.parse import urlencode

import pytest
from playwright.sync_api import expect

from tallystick import verify
from tallystick.log.admin.holds import place_hold
from tallystick.log.admin.witnesses import remove_witness
from tallystick.log.api import handle_of
from tallystick.model.events import FIXED_ATTRIBUTES, FLAGS, MAPS
from tallystick.model.times import now
from tests.helpers import streams, witnesses
from tests.helpers.browser import PHONE
from tests.helpers.support import folder_bytes, npm_package, sql
from tests.helpers.templates import use_template
from tests.web.viewing import ROWS, another_origin, download, expect_actions, expect_verified, poll

ALL = ["logged out", "backup.run", "document.share", "invoice.void", "logged in"]
EMBED = """([url, sandbox]) => {
  window.asked = 0;
  onmessage = ({ data }) => (asked += data.type === "tallystick:link-needed");
  const frame = Object.assign(document.createElement("iframe"), { src: url, width: 900, height: 600 });
  if (sandbox) frame.sandbox = sandbox;
  document.body.replaceChildren(frame);
  return new Promise((loaded) => (frame.onload = () => loaded()));
}"""
AXE = """async (within) => {
  const { violations, passes } = await axe.run(within ?? document, { resultTypes: ["violations"] });
  const faults = violations.flatMap(({ id, nodes }) => nodes.map((node) => `${id} ${node.target} ${node.failureSummary}`));
  return [faults, passes.some(({ id }) => id === "color-contrast")];
}"""


@pytest.fixture
def axe():
    """Runs axe-core's default rules on the page, or on a part of it, in the light theme and in the dark."""
    source = (npm_package("axe-core") / "axe.min.js").read_text(encoding="utf-8")

    def check(page, within=None):
        if not page.evaluate("'axe' in window"):
            page.evaluate(source)
        for theme in ("light", "dark"):
            page.emulate_media(color_scheme=theme)
            assert page.evaluate(AXE, within) == [[], True], theme

    return check


def search(page, query):
    page.get_by_label("Search events").fill(query)
    page.keyboard.press("Enter")


def test_filters_live_in_the_address_and_the_secret_does_not(site, new_page, receipts):
    page, requests = new_page(timezone_id="Asia/Kolkata"), []
    page.on("request", lambda request: requests.append(request))
    link = site.server.link()
    page.goto(link)
    expect_actions(page, *ALL)
    expect(page.locator("#count")).to_have_text("5 events")
    expect(page.locator("time").first).to_have_text("2026-03-06 13:30:00")
    assert page.url == f"{site.server.url}/view/"

    search(page, "lindqvist")
    expect_actions(page, "document.share", "logged in")
    page.get_by_role("button", name="1 event from 2026-03-04").click()
    expect_actions(page, "document.share")
    assert "?q=lindqvist&from=2026-03-04T08" in page.url
    page.reload()
    expect_actions(page, "document.share")
    page.go_back()
    expect_actions(page, "document.share", "logged in")

    search(page, "")
    page.get_by_role("button", name="More filters").click()
    page.get_by_label("From (local)").fill("2026-03-04T13:30")
    expect_actions(page, *ALL[:3])
    page.get_by_role("button", name="Action", exact=True).click()
    page.keyboard.type("user.*")
    page.keyboard.press("Enter")
    expect_actions(page, "logged out")
    page.click("#zone")
    expect(page.locator("time")).to_have_text("2026-03-06 08:00:00")
    page.get_by_label("Time range").select_option("Last hour")
    expect(page.locator("#notice")).to_contain_text("No events match")
    search(page, '"open')
    expect(page.locator("#notice")).to_contain_text("never closes")
    page.get_by_role("button", name="Clear search and filters").click()
    expect_actions(page, *ALL)

    secret = link.rpartition(".")[2]
    assert all(request.url.startswith(f"{site.server.url}/") for request in requests)
    assert not any(secret in request.url or request.headers.get("referer") for request in requests)


def test_paging_and_searching_by_keyboard_do_not_wait_for_counts(site, page, log):
    log.append_many({"action": f"step.{number}"} for number in range(53))
    unanswered = []
    page.route("**/histogram?*", lambda route: unanswered.append(route))
    site.open(page)
    expect(page.locator(ROWS)).to_have_count(50)
    expect(page.locator("#count")).to_have_text("Counting…")
    page.press("#older", "Enter")
    expect_actions(page, "step.2", "step.1", "step.0")
    expect(page.locator("#older")).to_be_disabled()

    page.focus("#zone")
    for key in ("Tab", "ArrowDown", "Enter"):
        page.keyboard.press(key)
    expect(page.get_by_role("heading", name="step.1")).to_be_focused()
    page.keyboard.press("Escape")
    expect(page.get_by_role("button", name="step.1")).to_be_focused()
    page.keyboard.press("/")
    expect(page.get_by_label("Search events")).to_be_focused()
    page.press("#newer", "Enter")
    expect(page.locator(ROWS).first).to_contain_text("step.52")

    for action in ("step.7", "step.8", "step.9"):
        search(page, action)
        expect_actions(page, action)
    assert len(unanswered) == 2
    for route in unanswered[:]:
        route.continue_()
    page.unroute("**/histogram?*")
    expect(page.locator("#count")).to_have_text("1 event")


def test_news_appears_unless_it_would_move_what_is_being_read(site, page, log):
    site.open(page, group="acme")
    expect(page.locator("#notice")).to_contain_text("No events yet")
    log.append({"action": "first", "actor.id": "u-17", "group.id": "acme"})
    poll(page)
    row = page.locator(ROWS, has_text="first")
    row.click()
    expect(page.locator("#detail")).to_contain_text("u-17")
    page.get_by_label("Search events").fill("half a thou")
    place = row.bounding_box()

    log.append_many([{"action": "second", "group.id": "acme"}, {"action": "foreign", "group.id": "globex"}])
    log.erase(actor="u-17", reason="request 1", by="dpo")
    poll(page)
    expect(page.locator("#news")).to_have_text("Show 1 new event")
    expect(page.locator(".why")).to_contain_text(re.compile(r"Erased: Who \(ID\)\d{4}-.* UTC, by dpoReason: request 1"))
    assert "u-17" not in page.inner_html("body")
    assert row.bounding_box() == place
    expect(page.get_by_label("Search events")).to_be_focused()
    expect(page.get_by_label("Search events")).to_have_value("half a thou")

    page.click("#news")
    expect_actions(page, "second", "first")
    expect(page.locator("#count")).to_have_text("2 events")
    page.get_by_role("button", name="Show the record").click()
    expect(page.locator("#detail-title")).to_have_text("Erasure")
    page.keyboard.press("Escape")
    page.get_by_label("Search events").click()
    log.append({"action": "third", "group.id": "acme"})
    poll(page)
    expect_actions(page, "third", "second", "first")
    page.get_by_label("Live").uncheck()
    log.append({"action": "fourth", "group.id": "acme"})
    poll(page)
    expect(page.locator("#news")).to_have_text("Show 1 new event")
    expect_verified(page)


def test_rows_say_what_happened_and_lead_to_histories(site, page, log):
    ida, invoice = {"id": "7", "name": "Ida Berg"}, {"type": "invoice", "id": "17", "name": "Invoice 17"}
    changes = {
        "api_key": {"hidden": True},
        "status": {"old": "open", "new": "<b>paid"},
        "a.b": {"new": ""},
        "email": {"old": "gone@x.example", "new": "Not set"},
    }
    long = "T07-3 Draft intern advice and hold it for the third aspect"
    events = [
        {"action": "invoice.update", "crud": "u", "actor": ida, "target": invoice, "changes": changes},
        {"action": "invoice.send", "actor": ida, "target": invoice | {"name": "gone@x.example"}, "is_failure": True},
        {"action": long, "actor.id": "u-9", "target": {"type": "invoice_line", "id": "17"}},
    ]
    log.append_many(event | {"group": {"id": "acme", "name": "Acme Ltd"}} for event in events)
    log.append(
        {"action": "foreign", "group.id": "globex", "actor": {"id": "8", "name": "Ida Other"}, "target": invoice}
    )
    log.erase(containing="gone@x.example", reason="request")
    site.open(page, group="acme")
    expect(page.locator("#scope")).to_have_text("Acme Ltd")
    expect(page.locator(f"{ROWS} .actor")).to_have_text(["u-9", "Ida Berg (ID 7)", "Ida Berg (ID 7)"])
    expect_actions(page, long, "tried to send", "updated")
    expect(page.locator(f"{ROWS} .target")).to_have_text(["invoice_line 17", "invoice 17 Name erased", "Invoice 17"])
    first = ["status: open → <b>paid", "email: Erased → Not set", "api_key: Hidden", "and 1 more"]
    expect(page.locator(".changed > span")).to_have_text(first)
    assert page.evaluate("[...rows.querySelectorAll('td, td *')].every((e) => e.scrollWidth <= e.clientWidth + 1)")

    page.get_by_role("button", name="updated").click()
    table = ["api_keyHiddenHidden", "statusopen<b>paid", "a.bNot setEmpty", "emailErasedNot set"]
    expect(page.locator(".changes tbody tr")).to_have_text(table)
    expect(page.locator(".changes .tag")).to_have_text(["Hidden", "Hidden", "Not set", "Empty", "Erased"])
    page.locator("#detail").get_by_role("button", name="Invoice 17", exact=True).click()
    expect_actions(page, "tried to send", "updated")
    expect(page.locator("#history")).to_have_text("History of invoice 17", use_inner_text=True)
    page.go_back()
    page.locator("#rows").get_by_role("button", name="u-9").click()
    expect_actions(page, long)
    expect(page.locator("#events th:visible")).to_have_text(["Time local", "Who", "Action", "Object"])

    page.get_by_role("button", name="Who", exact=True).click()
    expect(page.locator("#picker li")).to_have_text(["Ida Berg (ID 7)", "u-9"])
    page.keyboard.type("ida")
    page.keyboard.press("Enter")
    expect(page.locator("#history-title")).to_have_text("History of Ida Berg")
    search(page, "send")
    expect(page.locator("#history-part")).to_be_visible()
    expect_actions(page, "tried to send")


def test_wording_and_suggestions_are_marked_and_lose_what_is_erased(site, page, log, receipts, monkeypatch):
    use_template(log, "**{{actor.name}}** came in", action="login")
    monkeypatch.setattr("tallystick.log.search.suggestions.MAX_EVENTS", 2)
    site.open(page, f"?actor=u-17&event={receipts[0].id}", group="acme")
    expect(page.locator(".wording")).to_have_text(["Wording not verified Zoë Lindqvist came in"] * 2)
    expect_actions(page, "logged out", "logged in")
    page.get_by_role("button", name="Who", exact=True).click()
    expect(page.locator("#picker-note")).to_contain_text("not complete")
    page.keyboard.type("lind")
    expect(page.locator("#picker li").first).to_have_text("Zoë Lindqvist (u-17)")

    log.erase(containing="Zoë Lindqvist", reason="request")
    poll(page)
    expect(page.locator(".wording")).to_have_text(["Wording not verified [erased] came in"] * 2)
    expect(page.locator("#picker li")).to_have_text(["Exactly “lind”"])
    assert "Lindqvist" not in page.inner_html("body") + page.evaluate("JSON.stringify([localStorage, sessionStorage])")

    page.route("**/display?*", lambda route: route.abort())
    search(page, "login")
    expect_actions(page, "logged in")
    expect(page.locator(".wording")).to_have_count(0)
    expect_verified(page)
    expect(page.locator("#open-status")).to_be_hidden()


def test_a_history_takes_no_name_from_an_id_that_others_share(site, page, log):
    log.append_many(
        {"action": "a", "group.id": group, "actor": {"id": "7", "name": name}, "target": {"id": "1"} | target}
        for group, name, target in [
            ("acme", "Ida Lund", {"type": "order", "name": "First order"}),
            ("acme", "Ida Berg", {"type": "invoice", "name": "First invoice"}),
            ("globex", "Omar Haddad", {}),
        ]
    )
    site.open(page)
    for query, title in [("actor=7", "7"), ("actor=7&group=acme", "Ida Berg"), ("target=1&group=acme", "1")]:
        page.goto(f"{site.server.url}/view/?{query}")
        expect(page.locator("#history-title")).to_have_text(f"History of {title}")


def test_a_late_answer_does_not_take_the_place_of_a_newer_one(site, page, log, receipts):
    statuses, wordings = [], []
    page.route("**/status", lambda route: statuses.append(route))
    page.route(f"**/display?id={receipts[0].id}", lambda route: wordings.append(route))
    with page.expect_request(f"**/display?id={receipts[0].id}"):
        site.open(page, f"?actor=u-40&event={receipts[0].id}", role="admin")
    page.click("#open-status")
    page.keyboard.press("Escape")
    assert len(statuses) == 1

    page.get_by_role("button", name="invoice.void").click()
    expect(page.locator("#detail-title")).to_have_text("invoice.void")
    wordings[0].abort()
    assert json.load(download(page, "Download proof"))["leaf"]["id"] == receipts[1].id

    page.get_by_role("button", name="Action", exact=True).click()
    page.keyboard.type("backup")
    expect(page.locator("#picker li")).to_have_text(["backup.run"])
    page.route("**/suggestions?*invoice*", lambda route: None, times=1)
    with page.expect_request("**/suggestions?*invoice*"):
        page.fill("#picker-text", "invoice")
    page.keyboard.press("Enter")
    log.append({"action": "a"})  # So the list is asked for again, while the key still waits for the first answer.
    poll(page)
    expect(page).to_have_url(re.compile("action=invoice.void"))


def test_a_filter_s_list_loses_what_is_erased_while_the_search_is_refused(site, page, log, receipts):
    site.open(page, "?q=%22open")
    expect(page.locator("#notice")).to_contain_text("never closes")
    page.get_by_role("button", name="Who", exact=True).click()
    expect(page.locator("#picker")).to_contain_text("Lindqvist")
    log.erase(actor="u-17", reason="request")
    poll(page)
    expect(page.locator("#picker")).not_to_contain_text("Lindqvist")


def test_an_admin_sees_the_status_and_axe_finds_no_fault_in_either_theme(site, page, log, folder, receipts, axe):
    changes = {"status": {"new": ""}, "key": {"hidden": True}, "note": {"new": "\u202e" + "long " * 20}}
    opened = log.append(
        {"action": "a", "actor.id": "u-40", "target.id": "t", "crud": "c", "is_failure": True, "changes": changes}
    )
    log.erase(actor="u-40", reason="request")
    use_template(log, "**{{action}}** happened", action="^a$")
    with streams.receiving() as receiver, witnesses.scripted_witness(lambda submission: (503, "")) as witness:
        streams.add(log, receiver.url, group="nobody")
        witnesses.add(log, witness.url)
        witnesses.cosign(log, time=now() // 1000 * 1000 - 3 * 3_600_000)
        site.open(page, f"?last=30d&target=t&event={opened.id}", role="admin")
        expect(page.locator("#count")).to_have_text("1 event")
        expect(page.locator(".changes tr", has_text="key")).to_have_text("keyNot setHidden")
        page.click("#toggle-filters")
        page.get_by_role("button", name="Action", exact=True).click()
        page.keyboard.press("ArrowDown")
        expect(page.locator("#picker [aria-selected=true]")).to_be_visible()
        axe(page)

        page.get_by_role("button", name="1 problem").click()
        expect(page.locator("#status .tag")).to_have_text([re.compile("No faults|Under way"), "Overdue", "Delivering"])
        expect(page.locator("#status")).to_contain_text(re.compile("cosigned the whole log.*the group nobody"))
        axe(page, "#status")
        remove_witness(handle_of(log), witnesses.COSIGNER.public, by="test")
    for opener, dialog in [("#verdict", "#trust"), ("#open-export", "#export"), ("#open-erase", "#erase")]:
        page.keyboard.press("Escape")
        page.press(opener, "Enter")
        if dialog == "#erase":
            page.get_by_label("Their actor id").fill("u-17")
            page.get_by_label("Reason").fill("request")
            page.keyboard.press("Enter")
            expect(page.locator("#erase-confirm")).to_be_visible()
        axe(page, dialog)

    sql(folder, "UPDATE entries_1 SET texts = replace(texts, 'backup.run', 'backup.ran')")
    page.set_viewport_size(PHONE["viewport"])
    page.goto(f"{site.server.url}/view/")
    expect(page.locator("tr.tampered")).to_be_visible()
    axe(page)


def test_any_text_stays_visible_text_at_phone_width(site, new_page, log, monkeypatch):
    monkeypatch.setattr("tallystick.server.native.viewing.MAX_DISPLAYED_BYTES", 10**6)
    nasty = "<img src=x onerror=alert(1)> \"a,b\\ '*\u202e\x07\u200b"
    shown = "<img src=x onerror=alert(1)> \"a,b\\ '*\\u202e\\u0007\\u200b"
    names = [name for name in FIXED_ATTRIBUTES if name not in (*FLAGS, "created", "crud")]
    names += [*(f"{name}.{nasty}" for name in MAPS), "artifacts.0.name", "artifacts.0.digest.<b>"]
    log.append(dict.fromkeys(names, nasty) | {"fields.huge": "W" * 200_000, "fields.gone": "secret"})
    log.append({"action": "W" * 5000, "actor.id": "W" * 5000, "group.id": nasty})
    log.erase(containing="secret", reason=nasty, by=nasty)
    use_template(log, "<b>**{{actor.name}}**</b> [x](https://example.com)")
    page = new_page(**PHONE)
    site.open(page, group=nasty)
    expect_verified(page)
    expect(page.locator("#scope")).to_have_text(shown)
    assert page.evaluate("document.documentElement.scrollWidth") == 360

    page.locator(f"{ROWS} time").last.click()
    expect(page.locator("#detail dd", has_text=shown)).to_have_count(len(names))
    expect(page.locator(".why")).to_contain_text(f"by {shown}Reason: {shown}")
    page.get_by_role("button", name="Show all 200,000 characters").click()
    assert page.text_content(".whole") == "W" * 200_000
    assert page.evaluate("detail.scrollWidth <= detail.clientWidth")

    page.get_by_role("button", name="Show only actor.id").click()
    expect_actions(page, shown)
    expect(page.locator(".chip")).to_contain_text(shown)
    expect(page.locator("#history-title")).to_have_text(f"History of {shown}")
    expect(page.locator("#rows .wording")).to_have_text(
        re.compile(r"Wording not verified <b><img src=x .*\\u200b</b> x$")
    )
    page.get_by_role("button", name="Type", exact=True).click()
    page.get_by_role("option", name=shown).click()
    expect(page.locator(".chip")).to_have_count(2)
    expect(page.locator("#count")).to_have_text("1 event")
    page.get_by_role("button", name="Action", exact=True).click()
    expect(page.locator("#picker li")).to_have_text([shown])
    assert page.locator("img, b, a").count() == 0
    assert not re.search("[\u202e\x07\u200b]", page.inner_html("body"))
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_exports(site, page, log, receipts):
    site.open(page, f"?{urlencode({'action': 'user.*', 'group': 'globex'})}", group="acme")
    expect_actions(page, "logged out", "logged in")
    expect(page.locator("#open-erase")).to_be_hidden()
    page.click("#open-export")
    table = csv.DictReader(download(page, "Download").read().decode("utf-8-sig").splitlines())
    assert [row["action"] for row in table] == ["user.logout", "user.login"]

    page.click("#open-export")
    page.get_by_label("Evidence").check()
    page.route("**/export?*", lambda route: route.abort(), times=1)
    page.click("#download")
    expect(page.locator("#export-status")).to_contain_text("Nothing was saved")
    report = verify(download(page, "Download"), key=log.public_key)
    assert (report.group, report.entries) == ("acme", 3)


def test_an_admin_erases_only_what_was_previewed(site, page, log, folder, receipts, monkeypatch):
    site.open(page, f"?event={receipts[0].id}", role="admin", actor="ida")
    page.locator("#detail").get_by_role("button", name="Erase…").click()
    page.get_by_label("Reason").fill("request")
    page.keyboard.press("Enter")
    expect(page.locator("#erase-report")).to_contain_text("This will erase 4 values in 2 events")
    page.keyboard.press("Enter")
    page.get_by_label("Reason").fill("request 7")
    expect(page.locator("#erase-confirm")).to_be_hidden()
    page.click("#erase-preview")
    expect(page.locator("#erase-confirm")).to_be_visible()
    assert b"192.0.2.7" in folder_bytes(folder)

    page.click("#erase-confirm")
    expect(page.locator("#erase-report")).to_contain_text("Erased 4 values in 2 events")
    expect(page.locator("#erase-report")).to_contain_text("“Zoë Lindqvist” still appears in description (1)")
    assert b"192.0.2.7" not in folder_bytes(folder)
    page.click("#erase-close")
    expect(page.locator(".why")).to_contain_text("by idaReason: request 7")
    expect_verified(page)

    place_hold(handle_of(log), "case-1", group="globex", actor=None, reason="lawsuit", by="test")
    page.click("#open-erase")
    page.get_by_label("What to erase").select_option("All events before a day")
    page.get_by_label("Day (UTC)").fill("2026-03-04")
    page.get_by_label("Reason").fill("retention")
    page.keyboard.press("Enter")
    page.get_by_label("Erase only what no legal hold covers").check()
    page.click("#erase-preview")
    expect(page.locator("#erase-report")).to_contain_text(re.compile("erase 1 whole event.*case-1 keeps 1"))
    monkeypatch.setattr("tallystick.server.native.erasures._PURGE_SECONDS", 0)
    with handle_of(log).store.reading() as view:
        view.end()
        page.click("#erase-confirm")
        expect(page.locator("#erase-report")).to_contain_text("Copies are still on the server's disk")


def test_an_admin_forgets_a_person_and_gets_the_certificate(site, page, log, folder, receipts):
    log.append({"action": "note", "description": "<b>Zoë</b> left", "target.id": "u-17", "target.type": "user"})
    site.open(page, f"?event={receipts[0].id}", role="admin")
    page.get_by_role("button", name="Forget the actor…").click()
    page.get_by_label("Reason").fill("request 7")
    page.keyboard.press("Enter")
    report = page.locator("#erase-report")
    expect(report).to_contain_text(re.compile("erase 5 values in 3 events.*acme: actor.id .2.*same id: user .1"))
    report.get_by_text("“Zoë” is only part of a name").click()
    expect(report.get_by_text("<b>Zoë</b> left")).to_be_visible()

    page.get_by_label("Target types under which").fill("member, user")
    page.get_by_label("Other identifiers").fill("March retainer\n")
    page.click("#erase-preview")
    page.click("#erase-confirm")
    expect(report).to_contain_text("Erased 9 values in 5 events")
    assert verify(download(page, "Download the certificate"), key=log.public_key).summary.values == 9
    assert b"Lindqvist" not in folder_bytes(folder)


def test_a_lost_connection_and_a_failing_server_mend_by_themselves(site, page, receipts):
    site.open(page)
    expect(page.locator("#count")).to_have_text("5 events")
    page.context.set_offline(True)
    poll(page)
    expect(page.locator("#connection")).to_contain_text("Offline")
    expect_actions(page, *ALL)
    search(page, "backup")
    expect(page.locator("#notice")).to_contain_text("cannot be reached")
    expect(page.locator("#verdict")).to_be_hidden()
    page.route("**/events?*", lambda route: route.fulfill(status=502, body="<h1>Bad Gateway"), times=1)
    page.context.set_offline(False)
    expect(page.locator("#notice")).to_contain_text("status 502")
    poll(page)
    expect_actions(page, "backup.run")
    expect_verified(page)


def test_links_that_do_not_work_say_why(site, page, receipts, monkeypatch):
    server, closed = site.server, page.locator("#closed h2")
    page.goto(f"{server.url}/view/")
    expect(closed).to_have_text("A link is needed")
    page.goto(server.link()[:-5])
    expect(closed).to_have_text("This link is not valid")

    admin, reader = server.credential("admin"), server.credential("reader")
    site.open(page, credential=reader["id"], group="globex")
    expect_actions(page, "invoice.void")
    server.call(admin, "DELETE", f"credentials/{reader['id']}")
    poll(page)
    expect(closed).to_have_text("This link was revoked")
    assert "invoice.void" not in page.inner_html("body")

    site.open(page, group="globex")
    expect_actions(page, "invoice.void")
    monkeypatch.setattr("tallystick.log.state.grants.now", lambda: now() + 3_600_000)
    poll(page)
    expect(closed).to_have_text("This link has expired")


def test_only_a_listed_origin_can_embed_it_and_hand_it_a_fresh_link(site, page, receipts, monkeypatch):
    page.goto(site.vendor)
    sandbox = "allow-scripts allow-same-origin allow-forms allow-downloads"
    page.evaluate(EMBED, [site.server.link(group="acme", seconds=50), sandbox])
    frame = page.frames[1]
    expect_verified(frame)
    frame.get_by_label("Search events").fill("logout")
    page.keyboard.press("Enter")
    expect_actions(frame, "logged out")
    poll(frame)
    page.wait_for_function("asked === 1")

    monkeypatch.setattr("tallystick.log.state.grants.now", lambda: now() + 60_000)
    poll(frame)
    expect(frame.locator("#closed h2")).to_have_text("This link has expired")
    hand_over = "(url) => frames[0].postMessage({ type: 'tallystick:link', url }, new URL(url).origin)"
    page.evaluate(hand_over, site.server.link(group="acme"))
    expect_actions(frame, "logged out")
    page.evaluate(hand_over, site.server.link(group="globex"))
    expect(frame.locator("#scope")).to_have_text("globex")

    page.evaluate(EMBED, [site.server.link(), "allow-scripts"])
    expect(page.frames[1].locator("#inert")).to_contain_text("allow-same-origin")

    with another_origin() as stranger:
        page.goto(stranger)
        with page.expect_console_message(lambda message: "frame-ancestors" in message.text):
            page.evaluate(EMBED, [site.server.link(), None])
    assert page.frames[1].locator("#top").count() == 0


def test_an_event_after_a_leap_of_the_clock_is_shown_at_its_true_time(calendar, site, page, log):
    for day, action in [(365, "leap"), (0, "late")]:
        calendar.go(day)
        log.append({"action": action})
    site.open(page)
    expect_actions(page, "leap", "late")
    expect_verified(page)
    expect(page.locator(f"{ROWS} time")).to_contain_text([calendar.date(365), calendar.date(0)])
    page.get_by_role("button", name="late", exact=True).click()
    expect(page.get_by_text(f"(recorded as {calendar.date(365)}")).to_be_visible()
