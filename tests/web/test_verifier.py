"""The offline verifier, opened from disk as an auditor would."""

import subprocess
import sys

import pytest
from playwright.sync_api import expect

from tallystick.errors import TallystickError
from tallystick.web import verifier
from tests.conformance.certificates import certificate
from tests.conformance.samples import Signed, as_bytes, blank, entry, sample
from tests.conformance.witnessed import AUDITOR, CUSTOMER, carrying, cosigned, fork
from tests.helpers.browser import PHONE
from tests.helpers.independent import KEY
from tests.helpers.support import sql

NO_ED25519 = "crypto.subtle.importKey = () => Promise.reject(new DOMException('', 'NotSupportedError'))"


@pytest.fixture(scope="module")
def html(tmp_path_factory):
    path = tmp_path_factory.mktemp("verifier") / "verifier.html"
    path.write_bytes(verifier.verifier_html())
    return path


def choose(page, field, content):
    page.set_input_files(field, {"name": "<b>.jsonl", "mimeType": "text/plain", "buffer": as_bytes(content)})


def verdict(page, heading, summary):
    page.press("#key", "Enter")
    expect(page.locator("#verdict")).to_have_text(heading)
    assert summary in page.inner_text("#summary")
    assert page.title().startswith(heading)
    return page.inner_text("#result")


def test_each_verdict_and_nothing_leaves_the_page(page, html):
    noise = []
    page.on("console", lambda message: noise.append(message.text))
    page.on("request", lambda request: noise.append(request.url))
    page.goto(html.as_uri())
    page.fill("#key", KEY)
    choose(page, "#file", sample().export())
    shown = verdict(page, "Verified", "the whole log")
    assert "1, accounting for 1 blank value and 1 dropped event" in shown
    assert "An earlier checkpoint would show that" in shown

    choose(page, "#since", sample().checkpoint(3))
    assert page.is_hidden("#result")
    assert "Only grown since\n3 entries" in verdict(page, "Verified", "the whole log")
    choose(page, "#file", sample().group())
    verdict(page, "Could not check", "no link to the earlier checkpoint")
    page.click("#forget")
    assert "acme" in verdict(page, "Verified", "one group's part")

    choose(page, "#file", as_bytes(sample().export()).replace(b"odd", b"old"))
    verdict(page, "Failed", "Entry 3: a value was changed")
    page.fill("#key", "PRIVATE+KEY+secret")
    assert page.is_hidden("#result")
    assert "secret" not in verdict(page, "Could not check", "That is a private key")
    assert noise == [html.as_uri()]

    refused = """() => new Promise((resolve) => {
      addEventListener("securitypolicyviolation", (event) => resolve(event.effectiveDirective));
      fetch("data:,x").then(() => resolve("fetched"), () => {});
    })"""
    assert page.evaluate(refused) == "connect-src"


def test_witnesses_are_required_and_the_page_says_what_they_cover(page, html):
    log = sample()
    page.goto(html.as_uri())
    page.fill("#key", KEY)
    choose(page, "#file", carrying(log.group(3), cosigned(log, 5), cosigned(log, 8, CUSTOMER)))
    assert "Witness" not in verdict(page, "Verified", "one group's part")

    page.fill("#witnesses", f"{AUDITOR.public}\n\n{CUSTOMER.public}\n")
    assert page.is_hidden("#result")
    choose(page, "#since", cosigned(log, 3)["note"])
    shown = verdict(page, "Verified", "one group's part")
    assert (
        f"{AUDITOR.public.name} covers 3 of the group's 5 entries: it cosigned size 5 at 2027-01-15 08:00:00" in shown
    )
    assert f"{CUSTOMER.public.name} covers 5 of the group's 5 entries" in shown
    assert "3 entries, in a signed note" in shown

    choose(page, "#file", carrying(log.export(), cosigned(log, 5)))
    verdict(page, "Could not check", "has cosigned none of these entries")
    choose(page, "#file", carrying(log.export(), cosigned(fork(), 5)))
    verdict(page, "Failed", "history was rewritten")
    page.fill("#witnesses", KEY)
    verdict(page, "Could not check", "the log's own key")


def test_a_dropped_proof_shows_its_values_as_text_on_a_phone(new_page, html):
    markup = "<img src=x onerror=alert(1)>"
    line = entry({"action": markup, markup: "a\u202eb\u200b", "long": "x" * 500, "actor.id": "u-17"})
    page = new_page(**PHONE)
    page.goto(html.as_uri())
    drop = """([target, bytes]) => {
      const dataTransfer = new DataTransfer();
      dataTransfer.items.add(new File([new Uint8Array(bytes)], "dropped"));
      document.querySelector(target).dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
    }"""
    page.evaluate(drop, ["h1", list(as_bytes(Signed([blank(line, "actor.id")]).proof(0)))])
    page.evaluate(drop, ["#key", list(f"{KEY}\r\n".encode("utf-16"))])
    expect(page.locator("#key")).to_have_value(KEY)
    verdict(page, "Verified", "This event is in the log")
    values = dict(zip(*(page.locator(f"#values {tag}").all_inner_texts() for tag in ("dt", "dd")), strict=True))
    assert values == {"action": markup, markup: "a\\u202eb\\u200b", "long": "x" * 500, "actor.id": "withheld or erased"}
    assert page.locator("img").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE["viewport"]["width"]
    expect(page.locator("#verdict")).to_be_in_viewport()


def test_by_keyboard_and_in_a_browser_that_falls_short(page, html):
    page.goto(html.as_uri())
    choose(page, "#file", sample().export())
    for stop in ("file", "key", "since", "witnesses", "verify"):
        page.keyboard.press("Tab")
        assert page.evaluate("document.activeElement.id") == stop
        if stop == "key":
            page.keyboard.insert_text(KEY)

    # A check that is stopped gives no verdict, even if it then comes to its end.
    page.evaluate("void (crypto.subtle.verify = () => new Promise((resolve) => (window.resume = resolve)))")
    page.keyboard.press("Enter")
    page.wait_for_function("() => window.resume")
    assert page.inner_text("#verdict") == "Checking…"
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    page.evaluate("resume(false)")
    assert page.is_hidden("#result")

    page.evaluate(f"void ({NO_ED25519})")
    verdict(page, "Could not check", "cannot check Ed25519")
    expect(page.locator("#result")).to_be_focused()
    page.evaluate("delete Crypto.prototype.subtle")
    verdict(page, "Could not check", "no WebCrypto")


def test_a_damaged_script_does_not_run_and_the_page_says_so(page, html, tmp_path):
    damaged = tmp_path / "damaged.html"
    damaged.write_bytes(html.read_bytes().replace(b"!== leaf.item", b"=== leaf.item"))
    page.goto(damaged.as_uri())
    assert page.is_visible("#inert")
    assert page.is_hidden("#form")


@pytest.mark.parametrize("source", ["export default 1;", 'import * as a from "./a.js";', '"</SCRIPT>"'])
def test_a_module_that_cannot_be_inlined_is_refused(monkeypatch, source):
    monkeypatch.setattr(verifier, "_read", lambda _: source)
    with pytest.raises(TallystickError, match=r"main\.js cannot be put inline"):
        verifier.verifier_html()


def test_the_command_needs_no_log_and_no_web_stack(html, tmp_path):
    script = (
        "import sys; sys.modules.update(starlette=None, uvicorn=None, apsw=None); import tallystick.cli as c; c.main()"
    )
    subprocess.run([sys.executable, "-c", script, "verifier", "-o", "v.html"], cwd=tmp_path, check=True)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [html.read_bytes()]


def test_a_certificate_says_what_it_does_and_does_not_establish(page, html):
    page.goto(html.as_uri())
    page.fill("#key", KEY)
    choose(page, "#file", certificate())
    shown = verdict(page, "Verified", "The log recorded this erasure")
    assert all(text in shown for text in ("3 values in 2 events", "1970-01-01 00:00:00 UTC", "Whose values they were"))


def test_every_verifier_points_out_repairs_and_breaks(page, html, log, folder, receipts, run, tmp_path):
    sql(folder, "DELETE FROM entries_1 WHERE idx = 1")
    run("repair --drop-unrecoverable --new-origin audit.example.com/second --yes")
    run("export -o e")
    run("verifier --python -o verifier.py")
    (tmp_path / "key").write_text(key := run("key show").stdout)
    page.goto(html.as_uri())
    page.fill("#key", key)
    choose(page, "#file", (tmp_path / "e").read_bytes())
    script = subprocess.run([sys.executable, "verifier.py", "e", "key"], capture_output=True, text=True, check=True)
    for summary in (verdict(page, "Verified", "was repaired"), script.stdout, run("verify e --key key").stdout):
        assert "nothing is left of entry 1" in summary
        assert "entries lost: 1" in summary
