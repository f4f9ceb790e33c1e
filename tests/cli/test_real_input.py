import json
from pathlib import Path

from tests.helpers.support import folder_bytes


def test_permit_applications(run, shared, folder):
    mapping = "action=concept:name actor.id=org:resource group.id=case:department target.id=case:concept:name created=time:timestamp"
    append = f"append {shared}/real-input/permit-applications.csv --map " + " --map ".join(mapping.split())
    assert run(append).stdout == "Recorded 8577 events.\n"
    Path("before.json").write_text(run("checkpoint").stdout)
    counts = {
        "actor.id:Resource21": 104,
        "resource21": 126,
        "actor.id:test": 5,
        "actor.id:TEST": 2,
        "--group Experts": 95,
    }
    assert {query: int(run(f"search {query} --count").stdout) for query in counts} == counts
    assert "in 126 events" in run("erase --containing Resource21 --reason 'request 1' --yes").stdout
    assert b"resource21" not in folder_bytes(folder).lower()
    key = run("key show").stdout.strip()
    for group, events in (("", 8577), ("--group 'Customer contact'", 82)):
        run(f"export {group} --since before.json -o log.jsonl")
        assert json.loads(run(f"verify log.jsonl --key {key} --since before.json --json").stdout)["events"] == events
    run("verify --since before.json")
    assert "could bring them back" in run(append, status=2).stderr


def test_kubernetes_audit_log(run, shared):
    run(f"append {shared}/real-input/kubernetes-audit.log --map action=verb --map actor.id=user.username")
    assert run("search --count").stdout == "37\n"
    found = run("search fields.auditID:033d17af-082d-4b24-aa22-627752e83d71 actor.id:system:admin --json").stdout
    assert json.loads(found)["fields"]["responseStatus.code"] == "403"
    run("verify")
