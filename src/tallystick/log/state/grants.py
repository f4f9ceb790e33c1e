"""What a caller may do, and the tokens that carry it without a credential: links and viewer sessions."""

import base64
import hmac
import re
from typing import Literal, Self

import msgspec

from tallystick.errors import InputError, NotAuthenticated, require_text
from tallystick.log.state.keyring import Keyring
from tallystick.log.state.settings import Credential, Role, Settings
from tallystick.model.times import now

MAX_LINK_SECONDS = 30 * 86_400
MAX_SHORT_TEXT = 1024

Purpose = Literal["link", "viewer token", "viewer session"]

_TOKEN = re.compile(r"([A-Za-z0-9_-]{1,32000})\.([0-9a-f]{32})")


class Grant(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True, kw_only=True):
    log: str
    role: Role
    credential: str | None = None  # None for a link that was made from the data folder itself.
    group: str | None = None
    expires: int | None = None  # None for the credential itself.
    actor: str | None = None  # Who is looking, in the word of whoever made the token.
    # For Retraced's viewer sessions:
    issued: int = 0
    target: str | None = None
    view_action: str | None = None

    @classmethod
    def of(cls, log: str, credential: Credential) -> Self:
        return cls(log=log, role=credential.role, credential=credential.id, group=credential.group)

    @property
    def name(self) -> str:
        """How the log's own records name this caller."""
        if self.expires is None:
            return f"credential:{self.credential}"
        return self.actor or (f"link:{self.credential}" if self.credential else "link")

    @property
    def via(self) -> str | None:
        """Whose word `name` is, where that is not the operator's. Any reader can make a link in any name."""
        return f"link:{self.credential}" if self.actor and self.credential else None

    def check(self, settings: Settings, keys: Keyring) -> None:
        """Raise unless the grant still stands."""
        if self.credential is not None and self.credential not in settings.credentials:
            raise NotAuthenticated("the credential was revoked", "revoked")
        if self.expires is not None and self.expires <= now():
            raise NotAuthenticated("the link or session has expired", "expired")
        if self.issued and self.issued <= settings.signed_out.get(session_owner(keys, self.group, self.actor), 0):
            raise NotAuthenticated("the session was ended", "revoked")


def session_owner(keys: Keyring, group: str | None, actor: str | None) -> str:
    return keys.keyed_hash(b"session owner", msgspec.json.encode([group, actor])).hex()


def link_url(keys: Keyring, base_url: str, grant: Grant) -> str:
    """The token is the fragment, which a browser sends to no server and puts in no referrer."""
    return f"{base_url.rstrip('/')}/view/#{issue_token(keys, 'link', grant)}"


def expiry_in(seconds: int) -> int:
    if not 1 <= seconds <= MAX_LINK_SECONDS:
        raise InputError(f"a link lasts from 1 second to {MAX_LINK_SECONDS // 86_400} days")
    return now() + 1000 * seconds


def issue_token(keys: Keyring, purpose: Purpose, grant: Grant) -> str:
    for name in ("group", "actor", "target", "view_action"):
        check_short(f"the {name}", getattr(grant, name))
    payload = base64.urlsafe_b64encode(msgspec.json.encode(grant)).rstrip(b"=").decode()
    return f"{payload}.{_mac(keys, purpose, payload)}"


def read_unverified(token: str) -> Grant:
    """What a token claims. Only its log can tell whether that is true."""
    if match := _TOKEN.fullmatch(token):
        try:
            return msgspec.json.decode(base64.urlsafe_b64decode(match[1] + "=="), type=Grant)
        except (ValueError, msgspec.DecodeError):
            pass
    raise NotAuthenticated("that is not the token of a link or session", "malformed")


def open_token(keys: Keyring, purpose: Purpose, token: str) -> Grant:
    """The grant that this log put in the token. `Grant.check` says whether it still stands."""
    grant = read_unverified(token)
    payload, _, mac = token.partition(".")
    if not hmac.compare_digest(mac, _mac(keys, purpose, payload)):
        raise NotAuthenticated("the link or session is not valid")
    return grant


def check_short(name: str, text: str | None) -> None:
    """For text that has to fit in a header, or in the settings."""
    if text is not None and len(require_text(name, text).encode()) > MAX_SHORT_TEXT:
        raise InputError(f"{name} has more than {MAX_SHORT_TEXT:,} bytes")


def _mac(keys: Keyring, purpose: Purpose, payload: str) -> str:
    return keys.keyed_hash(purpose.encode(), payload.encode()).hex()
