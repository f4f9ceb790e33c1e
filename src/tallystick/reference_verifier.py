"""Usage: python verifier.py FILE PUBLIC_KEY

Checks a Tallystick export or proof against the log's public key, given as its one line or as a file that holds it.
Exit status: 0 verified; 1 failed, so something was altered; 2 could not check, which says nothing about the evidence.
It needs only Python and PyNaCl. It does not check against an earlier checkpoint (step 8) or a witness.
Read it beside Tallystick's docs/format.md: quoted titles are that page's headings, and steps are those of its "Export".
"""

import base64
import io
import json
import os
import re
import sys
from collections.abc import Iterator
from datetime import UTC, datetime
from decimal import Decimal
from hashlib import sha256
from pathlib import Path
from typing import Any

Json = Any
Key = tuple[str, str, bytes]  # The log's origin, the key's id, and its Ed25519 bytes.

# "Files": the shapes that JSON may have. `fits` says how to read them.
COUNT, TIME = range(2**53), range(253_402_300_800_000)  # Times end with the year 9999.
TEXT, HEX_16, HEX_32 = re.compile(".*", re.DOTALL), re.compile("[0-9a-f]{32}"), re.compile("[0-9a-f]{64}")
LEAF = {"v": range(1, 2), "index": COUNT, "id": HEX_16, "kind": re.compile("event|erasure|key"), "received": TIME}
LEAF |= {"tenant": COUNT, "seq": COUNT, "item": HEX_32}
ENTRY = {"leaf": LEAF, "values": (None, {str: (TEXT, [TEXT, TEXT])})}
PROVEN_ENTRY = ENTRY | {"proof": [HEX_32, ...]}
ERASES = [{"attributes": (None, [TEXT, ...]), "seq": [COUNT, COUNT]}, ...]
EXPORT = {"format": TEXT, "checkpoint": dict, "witnessed": [{"note": TEXT, "proof": [HEX_32, ...]}, ...]}
LINKED = EXPORT | {"consistency": (None, {"size": COUNT, "proof": [HEX_32, ...]})}
HEADERS = {"export": EXPORT, "group-export": LINKED | {"statement": dict}, "proof": LINKED | PROVEN_ENTRY}
HEADERS["period-export"] = LINKED | {"start": TIME, "until": TIME, "statement": (None, dict)}
HEADERS["period-export"] |= {"before": (None, PROVEN_ENTRY), "after": (None, PROVEN_ENTRY)}
STATEMENTS: Json = {  # Each also has a type, an origin, a size and a root.
    "checkpoint": {"time": TIME},
    "handover": {"old": TEXT, "new": TEXT},
    "group": {"group": TEXT, "tenant": COUNT, "count": COUNT},
}


class Failed(Exception):
    """The evidence does not hold. Any other exception means only that it could not be checked."""


def require(holds: object, reason: str, index: int | None = None) -> None:
    if not holds:
        raise Failed(reason if index is None else f"entry {index}: {reason}")


def fits(value: Json, shape: Any) -> bool:
    """Whether the value has the shape. A tuple offers choices, and a dict lists exactly the members."""
    match shape:
        case tuple():
            return any(fits(value, choice) for choice in shape)
        case range():
            return type(value) is int and value in shape
        case re.Pattern():
            return isinstance(value, str) and bool(shape.fullmatch(value))
        case list() if isinstance(value, list):
            items = shape[:1] * len(value) if shape[-1] is ... else shape  # `...` stands for any length.
            return len(value) == len(items) and all(map(fits, value, items))
        case dict() if isinstance(value, dict):
            members = dict.fromkeys(value, shape[str]) if str in shape else shape  # `str` stands for any names.
            return value.keys() == members.keys() and all(fits(value[name], members[name]) for name in value)
    return value is None if shape is None else shape is dict and isinstance(value, dict)


def canonical(value: Json) -> bytes:
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"), sort_keys=True, allow_nan=False).encode()


def parse(text: str, *, is_header: bool = False) -> Json:
    """Read JSON strictly, so that no other reader can see different values in it. Only a header may write 1 as 1.0."""

    def members(pairs: list[tuple[str, Json]]) -> Json:
        if len(dict(pairs)) < len(pairs):
            raise ValueError("a key is given twice")
        return dict(pairs)

    def integer(digits: str) -> int:
        if (number := Decimal(digits)).copy_abs() >= 2**53 or number != int(number):
            raise ValueError("a number is not an integer below 2^53")
        return int(number)

    def depth(value: Json) -> int:
        parts = list(value.values()) if isinstance(value, dict) else value
        return 1 + max(map(depth, parts), default=0) if isinstance(parts, list) else 0

    value = json.loads(text, object_pairs_hook=members, parse_int=integer, parse_float=integer if is_header else float)
    if is_header and depth(value) > 128:
        raise ValueError("the first line is nested more than 128 deep")
    canonical(value)  # This refuses NaN, and text that is not Unicode.
    return value


def parse_as(shape: Any, text: str, what: str, index: int | None) -> Json:
    try:
        value = parse(text)
    except (ValueError, ArithmeticError, RecursionError):
        value = None
    require(fits(value, shape), f"{what} is malformed or cut short", index)
    return value


def read_lines(path: str) -> Iterator[str]:
    """Yield the lines that are not blank. Bytes that do not decode become lone surrogates, which `parse` refuses."""
    with Path(path).open("rb") as file:
        is_utf16 = file.peek(2)[:2] in (b"\xff\xfe", b"\xfe\xff")
        encoding, errors = ("utf-16", "surrogatepass") if is_utf16 else ("utf-8-sig", "surrogateescape")
        with io.TextIOWrapper(file, encoding, errors) as text:
            yield from (line for line in text if not line.isspace())


def check_item(entry: Json) -> None:
    """Step 2, by "Item": the values hash to the leaf's `item`, and only an event may have lost them."""

    def digest(text: str) -> bytes:
        return sha256(b"u" + re.sub(rb"[%\x80-\xff]", lambda byte: b"%%%02X" % byte[0][0], text.encode())).digest()

    index, pairs = entry["leaf"]["index"], []
    if entry["values"] is None:
        require(entry["leaf"]["kind"] == "event", "its item is missing, and it is not an event", index)
        return
    for name, value in entry["values"].items():
        require(not name.startswith("**REDACTED**"), "a name is a marker", index)
        if isinstance(value, str):
            require(re.fullmatch(r"\*\*REDACTED\*\*[0-9a-f]{64}", value), f"{name!r} has a malformed marker", index)
            pairs.append(digest(name) + bytes.fromhex(value[-64:]))
        else:
            require(fits(value[0], HEX_16), f"{name!r} has a malformed salt", index)
            pairs.append(digest(name) + digest(f"{value[0]}:{value[1]}"))
    item = sha256(b"d" + b"".join(sorted(pairs))).hexdigest()
    require(item == entry["leaf"]["item"], "a value was changed, added or removed", index)


def texts_of(entry: Json) -> dict[str, str]:
    return {name: value[1] for name, value in (entry["values"] or {}).items() if isinstance(value, list)}


def leaf_hash(entry: Json) -> str:
    return sha256(b"\x00" + canonical(entry["leaf"])).hexdigest()


def node_hash(left: str, right: str) -> str:
    return sha256(b"\x01" + bytes.fromhex(left + right)).hexdigest()


def root_of(leaves: list[str]) -> str:
    """Return the root of the RFC 6962 tree over these leaves' hashes, as "Leaf" defines it."""
    if len(leaves) <= 1:
        return leaves[0] if leaves else sha256(b"").hexdigest()
    left = 1 << ((len(leaves) - 1).bit_length() - 1)  # The largest power of two that is less than all.
    return node_hash(root_of(leaves[:left]), root_of(leaves[left:]))


def check_included(entry: Json, checkpoint: Json) -> None:
    """Check an inclusion proof. Its last hash is the root of one half of the tree, and the rest lead to the other."""
    index = entry["leaf"]["index"]

    def root(place: int, size: int, proof: list[str]) -> str:
        require(place < size and bool(proof) == (size > 1), "its inclusion proof does not fit the tree", index)
        if size == 1:
            return leaf_hash(entry)
        if place < (left := 1 << ((size - 1).bit_length() - 1)):
            return node_hash(root(place, left, proof[:-1]), proof[-1])
        return node_hash(proof[-1], root(place - left, size - left, proof[:-1]))

    require(root(index, checkpoint["size"], entry["proof"]) == checkpoint["root"], "it is not in the tree", index)


def parse_key(line: str) -> Key | None:
    """Return the key in a line as "Public key" defines it, or None if there is none."""
    match = re.fullmatch(r"([^+ ]{1,255})\+([0-9a-f]{8})\+([A-Za-z0-9+/]{44})", line.strip())
    if match and match[1].isprintable() and (typed := base64.b64decode(match[3]))[0] == 1:
        key_id = sha256(match[1].encode() + b"\n" + typed).hexdigest()[:8]
        return (match[1], key_id, typed[1:]) if key_id == match[2] else None
    return None


def check_shape(statement: Json, kind: str) -> None:
    """Check the members that "Signed statements" lists. A statement may have more, which are signed too."""
    shape = {"type": re.compile(f"tallystick/{kind}/1"), "origin": TEXT, "size": COUNT, "root": HEX_32}
    members = (shape | STATEMENTS[kind]).items()
    require(fits(statement, dict) and all(fits(statement.get(n), s) for n, s in members), f"the {kind} is malformed")


def check_signed(statement: Json, key: Key | None) -> None:
    from nacl.exceptions import BadSignatureError  # Imported here, so that their absence gives exit status 2.
    from nacl.signing import VerifyKey

    if key is None or statement["origin"] != key[0]:
        raise Failed(f"the statement {statement['type']} is of another log than the key")
    origin, key_id, public_bytes = key
    content = {name: value for name, value in statement.items() if name not in ("signatures", "unsigned")}
    try:
        signatures = statement["signatures"][origin]
        signature = signatures[f"ed25519:{key_id}"]
        require(len(signatures) <= 64 and re.fullmatch("[A-Za-z0-9+/]{86}(==)?", signature), "a signature is malformed")
        VerifyKey(public_bytes).verify(canonical(content), base64.b64decode(signature[:86] + "=="))
    except (KeyError, TypeError, BadSignatureError):
        raise Failed(f"the statement {statement['type']} was altered, or signed with another key") from None


def open_checkpoint(checkpoint: Json, trusted: Key) -> tuple[Key | None, list[Json]]:
    """Step 1, by the rules of "Key entry". Return the key that signs this tree, and the handovers that count."""
    check_shape(checkpoint, "checkpoint")
    handovers = checkpoint["unsigned"].get("handovers", []) if fits(checkpoint.get("unsigned"), dict) else []
    require(isinstance(handovers, list) and len(handovers) <= 1000, "the handovers are not a list of up to 1,000")
    keys, last_size = list[Key | None](), -1
    for handover in handovers:  # Rule 1: they form a chain, and both of its keys have signed each.
        check_shape(handover, "handover")
        check_signed(handover, old := parse_key(handover["old"]))
        check_signed(handover, new := parse_key(handover["new"]))
        keys = keys or [old]
        require(old == keys[-1] and new not in keys, "a handover does not follow from those before it")
        require(last_size < handover["size"] < checkpoint["size"], "a handover is out of order")
        keys, last_size = [*keys, new], handover["size"]
    if trusted not in keys:  # Rule 3: a chain without the key that you trust vouches for nothing.
        keys, handovers = [trusted], []
    check_signed(checkpoint, keys[-1])  # Rule 4: this tree is larger than any handover's, so the last key signs it.
    return keys[-1], handovers


def check_rules(entries: Iterator[Json], own_tenant: int = 0, until: int | None = None) -> str:
    """Steps 2 to 6, which hold in every kind of export. Return a line for each repair and break that is on record.

    In a period's export, a tenant may begin at any seq, and an entry from `until` on only explains earlier blanks.
    """
    # For each tenant, by seq: an entry's index, its kind, and the names that hold text (None if its item is dropped).
    tenants: dict[int, list[tuple[int, str, tuple[str, ...] | None]]] = {}
    unexplained: set[tuple[int, str | None]] = set()  # (index, name) of a marker, or (index, None) of a dropped item.
    group_of, tenant_of, received, incidents = dict[int, str](), dict[str, int](), 0, ""
    first_seq: dict[int, int] = {}
    for entry in entries:
        leaf, values, texts = entry["leaf"], entry["values"], texts_of(entry)
        index, tenant, earlier = leaf["index"], leaf["tenant"], tenants.setdefault(leaf["tenant"], [])
        check_item(entry)  # Step 2.
        is_later = until is not None and leaf["received"] >= until
        if not is_later:
            due = first_seq.setdefault(tenant, 0 if until is None else leaf["seq"]) + len(earlier)
            require(leaf["seq"] == due, "an entry of its tenant was dropped, repeated or moved", index)
            require(leaf["received"] >= received, "it was received earlier than the entry before it", index)
            received = leaf["received"]
        if leaf["kind"] == "event" and values is not None:  # Step 3.
            require(("group.id" in values) == (tenant != 0), "its tenant does not fit its group.id", index)
            if (group := texts.get("group.id")) is not None:
                pair = group_of.setdefault(tenant, group), tenant_of.setdefault(group, tenant)
                require(pair == (group, tenant), "its group and its tenant do not go together", index)
            if tenant == own_tenant and texts.get("action") in ("tallystick.repair", "tallystick.break"):
                said = texts.get("description", f"entries lost: {texts.get('fields.lost', 'unknown')}")
                incidents += f"\nEntry {index} records a {texts['action'].removeprefix('tallystick.')}: {said!r}"
        for names, first, last in erased_ranges(entry) if leaf["kind"] == "erasure" else []:
            start, end = (max(seq - first_seq.get(tenant, 0), 0) for seq in (first, last + 1))
            for its_index, kind, present in earlier[start:end]:  # Step 6: what an erasure names is gone.
                if names is not None:
                    require(set(names).isdisjoint(present or ()), "a value is back, although it was erased", its_index)
                    unexplained -= {(its_index, name) for name in names}
                elif kind == "event":
                    require(present is None, "its item is back, although it was dropped", its_index)
                    unexplained.discard((its_index, None))
        if is_later:
            continue
        earlier.append((index, leaf["kind"], None if values is None else tuple(map(sys.intern, texts))))
        unexplained |= {(index, None)} if values is None else {(index, name) for name in values if name not in texts}
    first_index = min((index for index, _ in unexplained), default=None)
    require(not unexplained, "no erasure entry accounts for what it lacks", first_index)  # Step 5.
    return incidents


def erased_ranges(erasure: Json) -> list[tuple[list[str] | None, int, int]]:
    """Step 4: `erases` is there, is canonical, and names only earlier entries."""
    text, index, seq = texts_of(erasure).get("erases", ""), erasure["leaf"]["index"], erasure["leaf"]["seq"]
    erases = parse_as(ERASES, text, "'erases'", index)
    require(canonical(erases) == text.encode(), "'erases' is not canonical JSON", index)
    ranges = [(erased["attributes"], *erased["seq"]) for erased in erases]
    require(all(first <= last < seq for _, first, last in ranges), "it erases what is not an earlier entry", index)
    return ranges


def export_entries(checkpoint: Json, handovers: list[Json], lines: Iterator[str]) -> Iterator[Json]:
    """Yield a full export's entries to `check_rules`, and check that they are exactly the checkpoint's tree."""
    leaves, origin, handover_at = list[str](), checkpoint["origin"], {each["size"]: each for each in handovers}
    for index, line in enumerate(lines):
        entry = parse_as(ENTRY, line, "its line", index)
        require(entry["leaf"]["index"] == index < checkpoint["size"], "it is missing, moved or added", index)  # Step 2.
        yield entry
        # "Key entry": each handover has its entry. Any other key entry must be from before the log was renamed.
        texts = texts_of(entry)
        is_handover = entry["leaf"]["kind"] == "key" and texts.get("key", origin).partition("+")[0] == origin
        require(is_handover == (index in handover_at), "it does not agree with the checkpoint's handovers", index)
        if handover := handover_at.get(index):
            found = texts.get("key"), texts.get("handover", "").encode(), root_of(leaves)
            require(found == (handover["new"], canonical(handover), handover["root"]), "it is another handover", index)
        leaves.append(leaf_hash(entry))
    require(len(leaves) == checkpoint["size"], "it is missing: the checkpoint covers more", len(leaves))  # Step 7.
    require(root_of(leaves) == checkpoint["root"], "a leaf was changed: the leaves do not hash to the signed root")


def check_is_own(entry: Json, checkpoint: Json, statement: Json) -> None:
    """Check that the entry is in the tree and, unless the statement is None, in its group."""
    check_included(entry, checkpoint)
    if statement is not None:
        found = entry["leaf"]["tenant"], texts_of(entry).get("group.id", statement["group"])
        require(found == (statement["tenant"], statement["group"]), "it is another group's", entry["leaf"]["index"])


def group_entries(checkpoint: Json, statement: Json, lines: Iterator[str]) -> Iterator[Json]:
    """Yield a group's entries to `check_rules`, and check that they are in the tree, are the group's, and are all."""
    count, last_index = 0, -1
    for line in lines:
        entry = parse_as(PROVEN_ENTRY, line, f"the line of seq {count}", None)
        index = entry["leaf"]["index"]
        check_is_own(entry, checkpoint, statement)
        yield entry
        require(index > last_index, "its place in the group contradicts its place in the log", index)
        count, last_index = count + 1, index
    require(count == statement["count"], f"the file holds {count} of the group's {statement['count']} entries")


def period_entries(header: Json, lines: Iterator[str]) -> Iterator[Json]:
    """Yield the lines of "A period's export" to `check_rules`, and check that its two neighbours leave no gap."""
    checkpoint, statement, start, until = (header[name] for name in ("checkpoint", "statement", "start", "until"))
    place, total = ("index", checkpoint["size"]) if statement is None else ("seq", statement["count"])
    due, last = 0, -1
    require(start < until, "the period ends before it begins")
    if before := header["before"]:
        check_is_own(before, checkpoint, statement)
        due, last = before["leaf"][place] + 1, before["leaf"]["index"]
        require(before["values"] is None and before["leaf"]["received"] < start, "it is not before the period", last)
    for line in lines:
        entry = parse_as(PROVEN_ENTRY, line, "a line", None)
        check_is_own(entry, checkpoint, statement)
        leaf = entry["leaf"]
        is_next = start <= leaf["received"] < until and leaf[place] == due
        is_later_erasure = leaf["received"] >= until and leaf["kind"] == "erasure"
        require(
            leaf["index"] > last and (is_next or is_later_erasure), "it is not the entry that is due", leaf["index"]
        )
        yield entry
        due, last = due + is_next, leaf["index"]
    if after := header["after"]:
        check_is_own(after, checkpoint, statement)
        is_next = after["values"] is None and after["leaf"]["received"] >= until and after["leaf"][place] == due
        require(is_next, "it is not the first entry after the period", after["leaf"]["index"])
    require(after or due == total, "entries are missing at the end of the period")


def verify(lines: Iterator[str], trusted: Key) -> str:
    """Verify a file, and return what that covered."""
    first = next(lines, "")
    header = parse(first + "".join(lines) if first.strip() == "{" else first, is_header=True)  # It may be indented.
    kind = next((kind for kind in HEADERS if fits(header, dict) and header.get("format") == f"tallystick/{kind}/1"), "")
    if not kind:
        raise ValueError("this is not an export or proof in a format that this script knows")
    header = {"witnessed": []} | ({} if kind == "export" else {"consistency": None}) | header  # These are optional.
    require(fits(header, HEADERS[kind]) and len(header["witnessed"]) <= 32, "the file's first line is malformed")
    signer, handovers = open_checkpoint(checkpoint := header["checkpoint"], trusted)
    tree = f"the log {trusted[0]}, at size {checkpoint['size']} with the root {checkpoint['root']}"
    if (statement := header.get("statement")) is not None:
        check_shape(statement, "group")
        check_signed(statement, signer)
        require(
            all(statement[name] == checkpoint[name] for name in ("size", "root")), "the statement is of another tree"
        )
    try:
        if kind == "export":
            return f"a full export of {tree}" + check_rules(export_entries(checkpoint, handovers, lines))
        if kind == "group-export":
            incidents = check_rules(group_entries(checkpoint, statement, lines), statement["tenant"])
            return f"all entries of the group {statement['group']!r} ({statement['count']}) in {tree}{incidents}"
        if kind == "period-export":
            incidents = check_rules(
                period_entries(header, lines), statement["tenant"] if statement else 0, header["until"]
            )
            # Without a later entry, only the checkpoint's time shows how much of the period was over.
            until = header["until"] if header["after"] else min(header["until"], checkpoint["time"])
            start, end = (datetime.fromtimestamp(time // 1000, UTC) for time in (header["start"], until))
            whose = f" of the group {statement['group']!r}" if statement else ""
            return f"all entries{whose} received from {start} and before {end}, in {tree}{incidents}"
        require(next(lines, None) is None, "more follows the proof, which it does not cover")
    except UnicodeDecodeError:
        raise Failed("the file is cut short within a character") from None
    check_item(header)
    check_included(header, checkpoint)
    return f"entry {header['leaf']['index']} of {tree}. Its id is {header['leaf']['id']}. It shows {texts_of(header)}"


def main(arguments: list[str]) -> tuple[int, str]:
    """Return the exit status, and the message to print."""
    if len(arguments) != 2:
        return 2, __doc__
    path, key = arguments
    try:
        if trusted := parse_key("".join(read_lines(key)) if os.access(key, os.F_OK) else key):
            return 0, f"Verified: {verify(read_lines(path), trusted)}"
        return 2, "Could not check: the key is mistyped, or no file holds it. Expected one line, ORIGIN+KEYID+BASE64."
    except Failed as failure:
        return 1, f"FAILED: {failure}"
    except ImportError:
        return 2, "Could not check: this script needs PyNaCl. Install it with `pip install pynacl`."
    except Exception as error:  # Python's own exit status would be 1, which here means that something was altered.
        return 2, f"Could not check {path!r}: {error}"


if __name__ == "__main__":
    status, message = main(sys.argv[1:])
    sys.stdout.buffer.write(message.encode(sys.stdout.encoding, "backslashreplace") + b"\n")
    sys.exit(status)
