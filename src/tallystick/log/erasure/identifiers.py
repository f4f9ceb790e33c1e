"""What a value that describes a person is: an email, a name, an id, or something that says little about who they are.

Only a distinctive identifier may be erased outside the person's own events. This module judges that by a value's form
and by its attribute's name. The log has the last word: an identifier that somebody else has too is not distinctive.
"""

import ipaddress
import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Literal
from urllib.parse import unquote

from tallystick.log.erasure.matching import EMAIL, UUID, Form, WholeWord, form_of
from tallystick.log.search.tokenizer import UNSPACED, fold, words
from tallystick.model.events import OWN_PREFIX, AttributePatterns, is_flag

# The attributes that describe an event's actor, and its target. An erasure by id blanks these unless it names others.
ABOUT = {"actor": AttributePatterns(["actor.*", "source_ip"]), "target": AttributePatterns(["target.*", "changes.*"])}
# An import puts what an event changed in its target under `fields`.
_IMPORTED_CHANGES = AttributePatterns(
    ["fields.changes", "fields.changes.*", "fields.object_changes", "fields.object_changes.*"]
)
# These say what happened and to which customer, in words that many events share.
STRUCTURAL = frozenset({"action", "component", "version", "target.type", "group.id", "group.name"})

# The first six are distinctive. "given" is a text that the operator supplied, and "part" is a part of a name or phone.
Kind = Literal["email", "phone", "name", "id", "address", "given", "number", "word", "part", "foreign", "other"]
_DISTINCTIVE = ("email", "phone", "name", "id", "address", "given")

MAX_IDENTIFIER = 320  # A longer value is not looked for. This is the length of the longest email.
_MAX_JSON = 64 << 10

PERSON = re.compile(
    "user|member|actor|person|people|account|profile|employee|staff|customer|contact|patient|student|admin|owner|author"
    "|candidate|applicant|lead|guest|subscriber"
)
# These are matched against the words of an attribute's last name, joined: `displayName` is "displayname".
_NAME_KEY = re.compile("(?:full|display|real|legal|preferred|maiden|former|previous|common|user)?name|cn")
_FIRST_KEY, _LAST_KEY = re.compile("(?:first|given|fore)name"), re.compile("(?:last|family|sur)name")
_PHONE_KEY = re.compile(".*(?:phone|mobile|msisdn|whatsapp).*|tel|cell|fax|sms")
_ID_KEY = re.compile(
    "(?:user|actor|employee|staff|member|customer|person|patient|student|principal|external|alternate|national|tax"
    "|passport)?(?:id|uid|uuid|guid|number|no)|username|login|handle|nickname|sub|sid|upn|arn|ssn|iban"
)
_ACTORS_ADDRESS_KEY = re.compile("(?:source|remote|client)(?:ip|addr|address|ipaddress)")
_ADDRESS_KEY = re.compile(f"{_ACTORS_ADDRESS_KEY.pattern}|(?:actor|user)?ip(?:addr|address)?")
# An attribute with one of these words in its name describes another person, or a thing that the person is only tied to.
_OTHER_PEOPLE = frozenset(
    [
        "manager",
        "supervisor",
        "boss",
        "assistant",
        "emergency",
        "parent",
        "spouse",
        "guardian",
        "impersonator",
        "referrer",
        "approver",
        "inviter",
        "owner",
        "delegate",
        "admin",
        "true",
        "by",
    ]
)
_OTHER_THINGS = frozenset(
    [
        "org",
        "organization",
        "organisation",
        "company",
        "employer",
        "team",
        "tenant",
        "group",
        "department",
        "office",
        "workspace",
        "project",
        "role",
        "plan",
        "app",
        "application",
        "client",
        "billing",
    ]
)
# A `name` is the person's only below these, and not in `location.city.name`.
_CONTAINERS = frozenset(
    [
        "actor",
        "target",
        "fields",
        "changes",
        "object",
        "user",
        "profile",
        "person",
        "details",
        "attributes",
        "traits",
        "properties",
        "data",
        "old",
        "new",
    ]
)
COMMON_WORDS = frozenset(
    [
        "true",
        "false",
        "yes",
        "none",
        "null",
        "nil",
        "unknown",
        "anonymous",
        "deleted",
        "removed",
        "former",
        "default",
        "user",
        "admin",
        "administrator",
        "root",
        "system",
        "test",
        "guest",
        "support",
        "team",
        "service",
        "account",
        "bot",
        "member",
        "owner",
        "staff",
        "customer",
        "name",
        "api",
        "the",
        "van",
        "von",
        "der",
        "den",
        "del",
        "bin",
        "mrs",
    ]
)
# Many machines have each of these addresses.
_LOCAL = [
    ipaddress.ip_network(network)
    for network in [
        "0.0.0.0/8",
        "10.0.0.0/8",
        "100.64.0.0/10",
        "127.0.0.0/8",
        "169.254.0.0/16",
        "172.16.0.0/12",
        "192.168.0.0/16",
        "::/127",
        "fc00::/7",
        "fe80::/10",
    ]
]
_DATE = re.compile(r"\d{4}-\d\d-\d\d.*|\d\d?[./-]\d\d?[./-]\d{2,4}(?: .*)?")


class Identifier(WholeWord):
    """A text that describes a person, with its kind, as a matcher."""

    def __init__(self, text: str, kind: Kind, form: Form | None = None, *, is_name: bool = False) -> None:
        super().__init__(text, form)
        self.kind = kind
        # It is what somebody is called, such as a first name or a username, although that may not be distinctive.
        self.is_name = (is_name or kind == "part") and not (self.is_tiny or self.folded in COMMON_WORDS)
        self.is_distinctive = kind in _DISTINCTIVE

    @property
    def is_trivial(self) -> bool:
        """Whether it is so short or so common that it is not worth reporting where it occurs."""
        return self.is_tiny or self.folded in ("true", "false", "none", "null", "yes")


@lru_cache(maxsize=4096)
def is_of_actor(attribute: str) -> bool:
    """Return whether the attribute describes the actor. An import leaves some that do under `fields`."""
    is_imported = re.match(r"fields\.actor(?:[._]|\Z)", attribute) or _ACTORS_ADDRESS_KEY.fullmatch(_key_of(attribute))
    return attribute in ABOUT["actor"] or (attribute.startswith("fields.") and bool(is_imported))


def is_of_target(attribute: str) -> bool:
    return attribute in ABOUT["target"] or attribute in _IMPORTED_CHANGES


@lru_cache(maxsize=4096)
def is_word_for_person(target_type: str) -> bool:
    return any(PERSON.fullmatch(last.removesuffix("s")) for last in _words_of(target_type)[-1:])


def is_of_another_person(attribute: str) -> bool:
    """Return whether the attribute's name says that it is about a third person, as `invited_by` does."""
    return bool(_OTHER_PEOPLE.intersection(_words_of(attribute)))


@lru_cache(maxsize=4096)
def is_address(attribute: str) -> bool:
    return bool(_ADDRESS_KEY.fullmatch(_key_of(attribute)))


@lru_cache(maxsize=4096)
def is_part_of_name(attribute: str) -> bool:
    return any(pattern.fullmatch(_key_of(attribute)) for pattern in (_FIRST_KEY, _LAST_KEY))


def identifiers_in(values: Mapping[str, str]) -> Iterator[Identifier]:
    """Yield what these values say about the one person whom they describe. The keys are their attributes."""
    firsts, lasts = dict[bool, str](), dict[bool, str]()  # By whether it is the name from before a change.
    for attribute, value in values.items():
        if attribute in _IMPORTED_CHANGES:  # A preset opens a change's pair into `.0` and `.1`.
            attribute = re.sub(r"\.([01])\Z", lambda place: (".old", ".new")[int(place[1])], attribute)
        for path, text in () if is_flag(attribute) else _leaves(attribute, value):
            key = _key_of(path)
            if _is_foreign(path, key):
                yield from [Identifier(text, "foreign")] if len(text) <= MAX_IDENTIFIER else []
            elif path != "target.type":
                yield from _classify(key, text.strip())
                for names, pattern in ((firsts, _FIRST_KEY), (lasts, _LAST_KEY)):
                    if pattern.fullmatch(key) and fold(text) not in COMMON_WORDS:
                        names[path.endswith(".old")] = text
            yield from unclaimed_in(path, text)
    for is_old in sorted(firsts.keys() & lasts.keys()):
        yield from _classify("name", f"{firsts[is_old]} {lasts[is_old]}")


def unclaimed_in(attribute: str, text: str) -> Iterator[Identifier]:
    """Yield the emails and the address in a value, about which nothing says whose they are."""
    if "@" in text:
        yield from (Identifier(email, "foreign") for email in EMAIL.findall(text))
    elif len(text) <= 64 and is_address(attribute):
        yield from (Identifier(one.text, "foreign") for one in _classify("ip", text) if one.kind == "address")


def _is_foreign(path: str, key: str) -> bool:
    """Return whether the value at this path may describe somebody or something else."""
    if key in ("role", "plan") or _ADDRESS_KEY.fullmatch(key):
        return False
    if (_OTHER_PEOPLE | _OTHER_THINGS).intersection(_words_of(path)):
        return True
    if any(pattern.fullmatch(key) for pattern in (_NAME_KEY, _FIRST_KEY, _LAST_KEY)):
        parents = path.removesuffix(".old").removesuffix(".new").rpartition(".")[0]
        return not _CONTAINERS.issuperset(_words_of(parents))
    # A changed column such as `account_id` refers to another row.
    return "changes" in _words_of(path) and key.endswith("id") and not _ID_KEY.fullmatch(key)


def given_identifier(text: str) -> Identifier:
    """Return the identifier for a text that the operator says is the person's. It may still be too short or common."""
    folded = fold(text)
    if found := _by_form("", text.strip()):
        return found
    if _is_phone(folded):
        return Identifier(text, "phone", "phone")
    if folded.isdigit():
        return Identifier(text, "number")
    if len("".join(words(text)).encode()) < 4 or COMMON_WORDS.issuperset(words(text)):
        return Identifier(text, "word")
    return Identifier(text, "given", "name" if _is_full_name(folded) else None)


def describes_another(identifier: Identifier, attribute: str, texts: Mapping[str, str], *, is_person: bool) -> bool:
    """Return whether a value that contains the identifier shows that somebody or something else has it too.

    `texts` are the values of the event. `is_person` says that the attribute describes another person.
    """
    if texts.get("action", "").startswith(OWN_PREFIX):
        return False  # The log's own events name people by whatever their link said.
    if is_person:
        if attribute in ("actor.id", "actor.name", "target.name"):
            return True
        theirs = [other for other in identifiers_in({attribute: texts[attribute]}) if other.kind != "foreign"]
        return any(
            other.folded == identifier.folded or (other.is_distinctive and identifier.search(other.folded))
            for other in theirs
        )
    if identifier.kind == "given":
        return attribute in STRUCTURAL and not attribute.startswith("group.")
    # A long id among a person's details may be that of their team, or of a thing that they own.
    is_reference = identifier.kind == "id" and attribute in ("group.id", "target.id")
    return is_reference and fold(texts[attribute]) == identifier.folded


def _classify(key: str, text: str) -> Iterator[Identifier]:
    folded = fold(text)
    if len(text) > MAX_IDENTIFIER or not words(text):
        return
    if found := _by_form(key, text):
        yield found
        if found.kind == "phone" and len(digits := re.sub(r"\D", "", folded)) > 10:
            # Without its country's code, a number may be another country's.
            yield from (Identifier(start + digits[-9:], "part", "phone") for start in ("", "0", digits[-10]))
        return
    is_name, is_id = _NAME_KEY.fullmatch(key), _ID_KEY.fullmatch(key)
    is_name = is_name or re.fullmatch("[^<>@]{3,100}<[^<>]+@[^<>]+>", text)
    if is_name or is_id or key == "href" or "mail" in key:
        # As in `Ida Berg <ida@example.com>` and `mailto:ida@example.com`.
        emails = EMAIL.findall(unquote(text))
        yield from (Identifier(email, "email") for email in emails)
        if emails and is_name:
            yield from _classify("name", EMAIL.sub("", unquote(text)).strip(' <>()",'))
            return
    if _ADDRESS_KEY.fullmatch(key):  # With a port, or in a list of proxies.
        addresses = re.findall(r"\d+(?:\.\d+){3}|(?<=\[)[0-9a-f:]+(?=\])", folded)
        if found_addresses := [one for address in addresses if (one := _by_form(key, address))]:
            yield from found_addresses
            return
    if (is_name or (is_id and " " in folded)) and _is_full_name(folded):
        yield Identifier(text, "name", "name")
        parts = [part for part in re.split(r"[\s,()]+", text) if len(part) >= 3 and fold(part) not in COMMON_WORDS]
        yield from (Identifier(part, "part") for part in parts if part != text)
    elif folded.isdigit():
        yield Identifier(text, "id", "number") if is_id and len(folded) >= 12 else Identifier(text, "number")
    elif _is_long_id(folded, is_id=bool(is_id), is_url=key == "href"):
        yield Identifier(
            text, "id", "handle" if is_id and len(folded) < 20 else "word"
        )  # A handle runs on in `ida.b.jr`.
    else:
        names_them = bool(is_name or is_id or key == "actor" or _FIRST_KEY.fullmatch(key) or _LAST_KEY.fullmatch(key))
        yield Identifier(text, "word" if len(words(text)) == 1 or len(folded) < 8 else "other", is_name=names_them)


def _by_form(key: str, text: str) -> Identifier | None:
    """Return the identifier if the text is an email, an IP address or a phone number."""
    folded = fold(text)
    if form_of(folded) == "email":
        return Identifier(text, "email")
    with suppress(ValueError):
        address = ipaddress.ip_address(folded)
        address = getattr(address, "ipv4_mapped", None) or address
        is_local = any(address in network for network in _LOCAL)
        return Identifier(folded.removeprefix("::ffff:"), "other" if is_local else "address")
    looks_like_one = folded.startswith("+") or re.fullmatch(r"\(?\d{3}\)?[ .-]\d{3}[ .-]\d{4}", folded)
    return (
        Identifier(text, "phone", "phone")
        if _is_phone(folded) and (looks_like_one or _PHONE_KEY.fullmatch(key))
        else None
    )


def _is_phone(folded: str) -> bool:
    digits = re.sub(r"\D", "", folded)
    return bool(re.fullmatch(r"\+?[0-9 ()./-]+", folded)) and 9 <= len(digits) <= 15 and len(set(digits)) > 2


def _is_full_name(folded: str) -> bool:
    """Return whether it has two words of two or more letters, or three characters of a script without spaces."""
    if re.search(r"[\d@/:_]", folded) or COMMON_WORDS.issuperset(words(folded)):
        return False
    if len(UNSPACED.findall(folded)) >= 3:
        return True
    return sum(len("".join(words(part))) >= 2 for part in folded.split()) >= 2


def _is_long_id(folded: str, *, is_id: bool, is_url: bool) -> bool:
    """Return whether one token is too long to occur by chance. `is_id` says that its attribute names an id."""
    if len(folded) < 8 or " " in folded or _DATE.fullmatch(folded) or COMMON_WORDS.issuperset(words(folded)):
        return False
    if is_id:
        return any(map(str.isdigit, folded)) or len(words(folded)) > 1 or len(folded) >= 20
    # Under any other name it must look random, since it may as well be a time zone or the version of a browser.
    runs = re.findall(rf"{UUID.pattern}|[0-9a-z]{{16,}}", folded)
    is_random = any(not run.isdigit() and sum(map(str.isdigit, run)) >= 3 for run in runs)
    return is_random or (is_url and bool(re.search(r"[/=]\d{4,}\b", folded)))


def _leaves(path: str, value: object, depth: int = 0) -> Iterator[tuple[str, str]]:
    """Yield the value with its attribute or, if it is JSON text, each text inside it with its path."""
    if isinstance(value, str) and value[:1] in ("{", "[", '"') and len(value) <= _MAX_JSON and depth < 8:
        with suppress(ValueError, RecursionError):
            yield from _leaves(path, json.loads(value, parse_int=str, parse_float=str), depth + 1)
            return
    if isinstance(value, str):
        yield path, value.encode(errors="replace").decode()
    elif isinstance(value, dict) and depth < 8:
        for key, member in value.items():
            yield from _leaves(f"{path}.{key}", member, depth + 1)
    elif isinstance(value, list) and depth < 8:
        # django-auditlog writes a change as a pair: the old value, and the new.
        for place, member in enumerate(value):
            yield from _leaves(f"{path}.old" if (place, len(value)) == (0, 2) else path, member, depth + 1)


def _words_of(path: str) -> list[str]:
    return words(re.sub("(?<=[a-z])(?=[A-Z])", " ", path))


def _key_of(path: str) -> str:
    """Return the words of the last name in the path that says what the value is, joined."""
    names = [name for name in path.split(".") if name not in ("old", "new", "from", "to") and not name.isdigit()]
    return "".join(words(names[-1] if names else ""))
