"""Grants, which say what a caller may do, and the tokens that carry a grant in a link or viewer session.

A token is the grant as base64 JSON, a dot, and a MAC under the log's secret. Tokens are not stored.
"""

import base64
import hmac
import re
from typing import Literal, Self

import msgspec
from msgspec.structs import replace

from tallystick.errors import InputError, NotAuthenticated, require_text
from tallystick.log.state.keyring import Keyring
from tallystick.log.state.settings import Credential, Role, Settings
from tallystick.model.times import now

MAX_LINK_SECONDS = 30 * 86_400
# How many milliseconds any token can have left. The extra day allows for servers whose clocks differ.
LONGEST_LIFE = 1000 * (MAX_LINK_SECONDS + 86_400)
MAX_SHORT_TEXT = 1024

Purpose = Literal["link", "viewer token", "viewer session"]

_TOKEN = re.compile(r"([A-Za-z0-9_-]{1,32000})\.([0-9a-f]{32})")


class Grant(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True, kw_only=True):
    """A caller's rights in one log: a role, perhaps limited to one group, taken from a credential or a token."""

    log: str
    role: Role
    credential: str | None = None  # None for a link that was made from the data folder itself.
    group: str | None = None
    expires: int | None = None  # None if the caller presented the credential itself, and not a token.
    actor: str | None = None  # Who is viewing, as claimed by whoever made the token.
    issued: int = 0  # When the token was made; see `issue_time`. A link from an earlier release has 0.
    # For Retraced's viewer sessions, which always have a `view_action`:
    target: str | None = None
    view_action: str | None = None

    @classmethod
    def of(cls, log: str, credential: Credential) -> Self:
        return cls(log=log, role=credential.role, credential=credential.id, group=credential.group)

    @property
    def name(self) -> str:
        """The name under which the log's own events record this caller."""
        if self.expires is None:
            return f"credential:{self.credential}"
        return self.actor or (f"link:{self.credential}" if self.credential else "link")

    @property
    def via(self) -> str | None:
        """The credential that vouches for `name`, if the name is only that credential's claim.

        It is recorded because any reader can make a link in any actor's name.
        """
        return f"link:{self.credential}" if self.actor and self.credential else None

    def check(self, settings: Settings, keys: Keyring) -> None:
        """Raise NotAuthenticated if the credential was revoked, the token has expired or the session was ended."""
        if self.credential is not None and self.credential not in settings.credentials:
            raise NotAuthenticated("the credential was revoked", "revoked")
        if self.expires is not None and self.expires <= now():
            raise NotAuthenticated("the link or session has expired", "expired")
        if self.expires is not None and self.expires > now() + LONGEST_LIFE:
            raise NotAuthenticated("the link or session was made by a clock that is far ahead of this one", "expired")
        signed_out = (
            settings.signed_out.get(session_owner(keys, self.group, self.actor), -1) if self.view_action else -1
        )
        if self.issued <= signed_out:
            raise NotAuthenticated("the session was ended", "revoked")
        if self.actor and settings.forgotten:
            owners = (link_owner(keys, group, self.actor) for group in (None, self.group))
            if any(self.issued <= settings.forgotten.get(owner, -1) for owner in owners):
                raise NotAuthenticated("the link or session was ended", "revoked")


def session_owner(keys: Keyring, group: str | None, actor: str | None) -> str:
    """Return the key of this group and actor in `Settings.signed_out`. It is a keyed hash, so it stores neither id."""
    return keys.keyed_hash(b"session owner", msgspec.json.encode([group, actor])).hex()


def link_owner(keys: Keyring, group: str | None, actor: str) -> str:
    """Return the key of an actor in `Settings.forgotten`, for one group or, with None, for all."""
    return keys.keyed_hash(b"link owner", msgspec.json.encode([group, actor])).hex()


def issue_time(settings: Settings) -> int:
    """Return `Grant.issued` for a new token: after every ending, even one that a wrong clock dated in the future."""
    return max(now(), settings.last_ending + 1)


def link_url(keys: Keyring, settings: Settings, base_url: str, grant: Grant) -> str:
    """Return a viewer URL for the grant.

    The token goes in the fragment, which a browser sends to no server and puts in no referrer.
    """
    # Forgetting an actor ends their earlier links.
    dated = replace(grant, issued=issue_time(settings)) if grant.actor else grant
    return f"{base_url.rstrip('/')}/view/#{issue_token(keys, 'link', dated)}"


def expiry_in(seconds: int) -> int:
    if not 1 <= seconds <= MAX_LINK_SECONDS:
        raise InputError(f"a link lasts from 1 second to {MAX_LINK_SECONDS // 86_400} days")
    return now() + 1000 * seconds


def issue_token(keys: Keyring, purpose: Purpose, grant: Grant) -> str:
    for name in ("group", "actor", "target", "view_action"):
        check_short(f"the {name}", getattr(grant, name))
    payload = base64.urlsafe_b64encode(msgspec.json.encode(grant)).rstrip(b"=").decode()
    return f"{payload}.{_mac(keys, purpose, payload)}"


def is_token(text: str) -> bool:
    """Return whether the text has the form of a link's or session's token."""
    return _TOKEN.fullmatch(text) is not None


def read_unverified(token: str) -> Grant:
    """Return the grant that a token claims, without checking its MAC. That takes the keys of the log that it names."""
    if match := _TOKEN.fullmatch(token):
        try:
            return msgspec.json.decode(base64.urlsafe_b64decode(match[1] + "=="), type=Grant)
        except (ValueError, msgspec.DecodeError):
            pass
    raise NotAuthenticated("that is not the token of a link or session", "malformed")


def open_token(keys: Keyring, purpose: Purpose, token: str) -> Grant:
    """Check the token's MAC and return its grant. The caller must still call `Grant.check`."""
    grant = read_unverified(token)
    payload, _, mac = token.partition(".")
    if not hmac.compare_digest(mac, _mac(keys, purpose, payload)):
        raise NotAuthenticated("the link or session is not valid")
    return grant


def check_short(name: str, text: str | None) -> None:
    """Check that the text, unless it is None, is not empty and is short enough for an HTTP header or the settings."""
    if text is not None and len(require_text(name, text).encode()) > MAX_SHORT_TEXT:
        raise InputError(f"{name} has more than {MAX_SHORT_TEXT:,} bytes")


def _mac(keys: Keyring, purpose: Purpose, payload: str) -> str:
    return keys.keyed_hash(purpose.encode(), payload.encode()).hex()
