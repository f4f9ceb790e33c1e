"""Honest and altered pages of search results, on which the Python client's checks and the viewer's must agree."""

import random

from tallystick import InputError, VerificationError
from tallystick.client.answers import PageEvidence, read_evidence
from tallystick.evidence.handovers import open_checkpoints
from tallystick.evidence.keys import PublicKey
from tallystick.evidence.pages import verify_page
from tallystick.evidence.verify import verify_extends
from tests.conformance.rotations import FIRST, resigned, rotated_twice
from tests.conformance.samples import UNCHECKED, VERIFIED, Signed, blank, event, failed, sample
from tests.helpers.independent import KEY, erasure


def in_python(page, since=None, group=None):
    try:
        evidence = read_evidence(page, PageEvidence)
        checkpoint, earlier, _ = open_checkpoints(evidence.checkpoint, since, key=PublicKey.parse(KEY))
        verify_page(evidence.entries, evidence.erasures, checkpoint, group=group)
        if earlier:
            verify_extends(earlier, checkpoint, evidence.consistency)
    except VerificationError as error:
        return failed(error.index)
    except InputError:
        return UNCHECKED
    return VERIFIED


def chosen_pages():
    """Each page, the options, the verdict, and some words of the browser's reason."""
    log, rotated = sample(), rotated_twice()
    fork = Signed([event("globex") for _ in range(9)])
    foreign = Signed([blank(event(), "actor.id"), event("globex"), erasure([(["actor.id"], [0, 0])], tenant=2)])
    early = Signed([erasure([(["actor.id"], [0, 0])], tenant=1, seq=1), blank(event(seq=0), "actor.id")])
    hidden = Signed([blank(event("globex"), "group.id"), erasure([(["group.id"], [0, 0])], tenant=2), event()])

    def edited(edit):
        edit(page := log.page([7, 4, 2, 0], [5]))
        return page

    return [
        (edited(lambda _: None), {"group": "acme"}, VERIFIED, ""),
        (log.page([]), {"group": "acme", "since": log.checkpoint()}, VERIFIED, ""),
        (log.page(range(8)), {}, VERIFIED, ""),
        (rotated.page([4], since=1), {"since": rotated.checkpoint(1)}, VERIFIED, ""),
        (
            rotated.page([4]) | {"checkpoint": resigned(rotated.checkpoint(), FIRST)},
            {},
            failed(),
            "retired at 1 entries",
        ),
        (edited(lambda page: page["entries"][2]["values"].pop("action")), {}, failed(2), "item hash"),
        (edited(lambda page: page["entries"][2]["leaf"].update(received=0)), {}, failed(2), "signed root"),
        (edited(lambda page: page["entries"][2].update(note=1)), {}, failed(2), "unknown field"),
        (edited(lambda page: blank(page["entries"][2], "action")), {}, failed(2), "'action' is blank"),
        (edited(lambda page: page["entries"][2].update(values=None)), {}, failed(2), "item is missing"),
        (edited(lambda page: page["entries"][1].update(values=event()["values"])), {}, failed(4), "item is back"),
        (edited(lambda page: page["entries"][3].update(values=event()["values"])), {}, failed(0), "'actor.id' is back"),
        (edited(lambda page: page["erasures"].clear()), {}, failed(4), "no erasure entry"),
        (edited(lambda page: page["erasures"][0]["values"].pop("by")), {}, failed(5), "item hash"),
        (edited(lambda page: page["erasures"][0]["proof"].reverse()), {}, failed(5), "signed root"),
        (edited(lambda page: page["checkpoint"].update(time=1)), {}, failed(), "checkpoint was altered"),
        (edited(lambda page: page["checkpoint"].update(time=1.5)), {}, failed(), "checkpoint is malformed"),
        (edited(lambda page: page["entries"].append(None)), {}, failed(), "an entry is malformed"),
        (edited(lambda page: page.pop("erasures")), {}, failed(), "page is malformed"),
        (log.page([2, 7, 2]), {}, failed(2), "listed twice"),
        (log.page([2], [7]), {}, failed(7), "is none"),
        (foreign.page([0], [2]), {}, failed(0), "is blank"),
        (early.page([1], [0]), {}, failed(1), "is blank"),
        (Signed([event(), event(tenant=3)]).page([0, 1]), {}, failed(1), "another group's tenant number"),
        (Signed([event(tenant=0)]).page([0]), {}, failed(0), "does not fit its group.id"),
        (hidden.page([2], [1]), {"group": "acme"}, failed(1), "does not belong"),
        (log.page([1, 2]), {"group": "acme"}, failed(1), "does not belong"),
        (log.page([1]), {"group": "acme"}, failed(1), "does not belong"),
        (log.page([3]), {"group": "acme"}, failed(3), "of no group"),
        (hidden.page([0, 2], [1]), {"group": "acme"}, failed(0), "does not belong"),
        (log.page([2], since=3), {"since": fork.checkpoint(3)}, failed(), "does not extend"),
        (log.page([2]), {"since": fork.checkpoint(8)}, failed(), "rewritten"),
        (log.page([2]), {"since": fork.checkpoint(9)}, failed(8), "rolled back"),
        (log.page([2]), {"since": log.checkpoint(3)}, UNCHECKED, "no link"),
    ]


def random_pages(count=100, seed=1):
    """Any few entries of one log, some with more or fewer blanks than are due."""
    chance, log = random.Random(seed), sample()
    for _ in range(count):
        page = log.page(chance.sample(range(8), chance.randrange(5)), chance.choice([[], [5], [5], [5, 5], [5, 2]]))
        for line in page["entries"]:
            if chance.random() < 0.15:
                line["values"] = chance.choice([None, event()["values"], blank(event(), "group.id")["values"]])
        yield page, {"group": chance.choice([None, None, "acme", "globex"])}
