import msgspec
import pytest
from msgspec.structs import replace

from tallystick.evidence.documents import ProvenEntry
from tallystick.evidence.pages import verify_page
from tallystick.evidence.statements import Checkpoint
from tests.helpers.support import fails


def proven(log, event_id, **options):
    proof = log.prove(event_id, **options)
    return msgspec.convert({name: proof[name] for name in ("leaf", "values", "proof")}, ProvenEntry)


@pytest.fixture
def check(log):
    return lambda *page, **options: verify_page(*page, msgspec.convert(log.checkpoint(), Checkpoint), **options)


def test_a_blank_needs_a_proven_erasure_of_that_very_value(log, receipts, check):
    [erasure_id] = log.erase(event=receipts[0].id, attributes=["actor.id"], reason="request 1").entry_ids
    erased, erasure = proven(log, receipts[0].id), proven(log, erasure_id)
    check([erased], [erasure])
    with fails(0, "'actor.id' is blank"):
        check([erased], [])
    with fails(0, "'action' is blank"):
        check([erased.blanked(["action"])], [erasure])
    with fails(0, "its item is missing"):
        check([erased.blanked(None)], [erasure])
    for index in (1, 2):  # The same seq of another tenant, and another seq of the same.
        with fails(index, "'actor.id' is blank"):
            check([proven(log, receipts[index].id).blanked(["actor.id"])], [erasure])
    with fails(5, "signed root"):
        check([erased], [replace(erasure, leaf=replace(erasure.leaf, tenant=2))])
    with fails(2, "is not one"):
        check([erased], [proven(log, receipts[2].id)])


def test_what_was_erased_may_not_be_back(log, receipts, check):
    whole = [proven(log, receipt.id).values for receipt in receipts]
    ids = log.erase(actor="u-17", reason="request 1").entry_ids + log.erase(event=receipts[1].id, reason="2").entry_ids
    entries, erasures = [proven(log, receipt.id) for receipt in receipts], [proven(log, id) for id in ids]
    check(entries, erasures)
    for index in (0, 1):
        with fails(index, "is back"):
            check([replace(entries[index], values=whole[index])], erasures)


def test_a_page_lists_each_entry_once_and_keeps_to_its_group(log, receipts, check):
    ids = log.erase(event=receipts[1].id, reason="request 1").entry_ids
    entries, erasures = [proven(log, receipt.id) for receipt in receipts], [proven(log, id) for id in ids]
    check([entries[0], entries[2]], [], group="acme")
    with fails(0, "listed twice"):
        check([entries[0], entries[0]], [])
    for index, page, group in [(0, [0], "globex"), (1, [0, 1], "acme"), (3, [3], "acme")]:
        with fails(index, "does not belong"):
            check([entries[number] for number in page], erasures, group=group)
