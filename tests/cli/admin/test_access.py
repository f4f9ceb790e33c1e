import json

import pytest


def test_a_token_works_until_it_is_revoked(run, server):
    made = json.loads(run("token create --role reader --group acme --label 'SIEM\x1b[2J' --json").stdout)
    assert {"id", "secret", "token", "log"} <= set(made)
    link = run(f"link --group acme --token {made['id']} --base-url {server.url}/").stdout.strip()
    assert link.startswith(f"{server.url}/view/#")
    for caller in (made, link):
        assert server.call(caller, "GET", "").json()["access"]["group"] == "acme"

    listing = run("token list").stdout + run("token list --json").stdout
    assert (listing.count(made["id"]), "\x1b" in listing, made["secret"] in listing) == (2, False, False)
    run(f"token revoke {made['id']}")
    for caller in (made, link):
        server.call(caller, "GET", "", status=401)
    run(f"token revoke {made['id']}", 1)
    run(f"link --token {made['id']}", 1)


def test_an_admin_link_erases_in_its_holders_name(run, server, log, receipts):
    link = json.loads(run("link --role admin --actor dpo --expires 5m --json").stdout)["url"]
    [entry] = server.call(link, "POST", "erasures", json={"actor": "u-17", "reason": "r"}).json()["entry_ids"]
    assert log.get(entry).values["by"] == "dpo"


def test_adopting_a_key(run, log):
    result = run("token create --role publisher --adopt - --json", stdin="dev\r\n")
    assert (json.loads(result.stdout)["token"], "short enough" in result.stderr) == ("dev", True)
    assert "already the credential" in run("token create --role admin --adopt dev", 2).stderr


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("token create --role admin --group acme", "only a reader"),
        ("token create --role reader --group ''", "the group is empty"),
        ("token create --role reader --adopt 'two words'", "visible ASCII"),
        (f"token create --role reader --label {'x' * 1025}", "more than 1,024 bytes"),
        ("link --expires 31d", "to 30 days"),
        ("link --expires soon", "such as 90s"),
        ("link --group ''", "the group is empty"),
    ],
    ids=range(7),
)
def test_refusals(run, log, line, cause):
    assert cause in run(line, 2).stderr
    assert log.checkpoint()["size"] == 0
