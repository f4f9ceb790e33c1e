import json

import pytest
from standardwebhooks import Webhook

from tests.helpers.streams import fed, receiving
from tests.helpers.support import sql


@pytest.fixture
def receiver():
    with receiving() as receiver:
        yield receiver


@pytest.mark.both_stores
def test_the_life_of_a_stream_is_recorded(log, receipts, run, receiver):
    secret = json.loads(run(f"stream add siem --to webhook --url {receiver.url} --from-start --json").stdout)["secret"]
    run("stream test siem")
    assert (
        Webhook(secret).verify(receiver.requests[0].body, receiver.requests[0].headers)["data"][0]["kind"] == "notice"
    )
    assert "already" in run(f"stream add siem --to webhook --url {receiver.url}", status=2).stderr
    assert "keeps" in run(f"stream add siem --to otlp --url {receiver.url} --replace --group acme", status=2).stderr
    replaced = run(f"stream add siem --to otlp --url {receiver.url} --replace --token-file -", stdin="hush\n")
    receiver.answer = lambda request: 401
    assert "HTTP 401" in run("stream test siem", status=2).stderr
    assert receiver.requests[-1].headers["authorization"] == "Bearer hush"
    run("stream pause siem")
    assert run("stream list").stdout == f"siem: otlp at {receiver.url}\n  paused, 8 entries waiting\n"
    run("stream resume siem")
    assert "hush" not in replaced.output + run("stream list --json").stdout + repr(fed(log))
    run("stream remove siem")
    run("stream remove siem", status=1)
    actions = [entry["action"] for entry in fed(log)[5:]]
    assert actions == [f"tallystick.stream.{verb}" for verb in ("add", "replace", "pause", "resume", "remove")]


def test_a_replacement_leaves_a_paused_stream_paused(log, run, receiver):
    add = f"stream add siem --to otlp --url {receiver.url}"
    run(add)
    run("stream pause siem")
    assert "`stream resume siem`" in run(f"{add} --replace").stdout
    assert json.loads(run("stream list --json").stdout)["state"] == "paused"
    run("stream resume siem")
    assert json.loads(run(f"{add} --replace --json").stdout)["state"] == "active"


def test_bad_input_is_refused_without_repeating_a_secret(log, run, receiver):
    url, host = receiver.url, receiver.url.removeprefix("http://")
    for options, token, complaint in [
        (f"--to webhook --url ftp://{host}/hush", None, "URL is"),
        (f"--to webhook --url http://me:hush@{host}", None, "no password"),
        ("--to webhook --url http://127.0.0.1:99999", None, "URL is"),
        (f"--to webhook --url {url}", "hush", "whsec_"),
        (f"--to webhook --url {url}", " ", "empty"),
        (f"--to webhook --url {url} --omit actor.email", None, "no attribute"),
        (f"--to webhook --url {url} --omit fields", None, "no attribute"),
        (f"--to webhook --url {url} --omit 'fields.sal*'", None, "no attribute"),
        (f"--to webhook --url {url} --region eu-west-1", None, "takes no region"),
        (f"--to splunk --url {url}", None, "needs a token"),
        (f"--to splunk --url {url}", "hush\nHost: x", "one line"),
        (f"--to otlp --url {url} --token-header Host", "hush", "header"),
        (f"--to s3 --url {url}", "hush", "KEY_ID:SECRET"),
        (f"--to s3 --url {url}?a", "id:hush", "without a query"),
        (f"--to s3 --url {url}/bucket?", "id:hush", "without a query"),
    ]:
        refusal = run(f"stream add siem {options}" + " --token-file -" * bool(token), status=2, stdin=token).stderr
        assert (complaint in refusal, "hush" in refusal) == (True, False)
    assert "name" in run(f"stream add a/b --to webhook --url {url}", status=2).stderr
    assert log.checkpoint()["size"] == 0


@pytest.mark.parametrize("edit", ["UPDATE tenants_1 SET size = 9", "DELETE FROM tenants_1"])
def test_one_damaged_group_hides_no_stream_and_loses_no_new_secret(log, receipts, folder, run, receiver, edit):
    sql(folder, f"{edit} WHERE number = 2")
    for group in ("acme", "globex"):
        added = run(f"stream add {group} --to webhook --url {receiver.url} --group {group} --from-start")
        assert ("whsec_" in added.stdout, added.stderr) == (True, "")
    progress = run("stream list").stdout.splitlines()[1::2]
    assert progress == ["  active, 3 entries waiting", "  active, its group's record is damaged"]
