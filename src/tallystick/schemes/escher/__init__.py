"""Escher and AWS Signature Version 4: HTTP requests and expiring URLs that are signed with a shared secret.

A client calls `sign` or `presign`, and a server `authenticate` or `authenticate_url`, under the same profile. A
signature hides nothing and has no nonce, so use TLS, and expect that a request can be replayed until it expires.

- `_profiles` defines how Escher, AWS and S3 differ, and `_canonical` computes a signature. Read these first.
- `_signing` and `_presigning` sign. `_claims` parses a received signature, and `_authenticating` checks it.
- `_chunks` decodes and checks a body in the aws-chunked encoding, with the checksums in `_checksums`.
- `_request`, `_credentials`, `_urls`, `_times` and `_errors` define the values and encodings that the rest share.
- The public modules `requests` and `httpx` are adapters for those clients, built on `_client`.
- The public modules `asgi` and `wsgi` are middleware, built on `_gate`.

Rules:

- The profile's class selects the rules. They are never inferred from a prefix or a header's name.
- Escher's conformance suite fixes the wording of many errors, and constrains the order of the checks.
- Signatures are compared in constant time, and no error reveals the correct one.
- No public class shows a secret, a session token or a signature in its repr.
- The middleware checks the headers, the time and the key id before it reads any of the body.
- No part of a body is handed on until all of it has passed its checks.
- The adapters sign a redirect only if it stays on the same host and port, or upgrades from http to https.
- Importing this package or its middleware loads no HTTP client.
"""

from tallystick.schemes.escher._authenticating import Authenticated, Keys, authenticate, authenticate_url
from tallystick.schemes.escher._credentials import Credentials
from tallystick.schemes.escher._errors import AuthenticationError, EscherError
from tallystick.schemes.escher._presigning import Presigned, presign
from tallystick.schemes.escher._profiles import AwsProfile, EscherProfile, Profile, S3Profile
from tallystick.schemes.escher._request import Request
from tallystick.schemes.escher._signing import Signed, sign

__all__ = [
    "Authenticated",
    "AuthenticationError",
    "AwsProfile",
    "Credentials",
    "EscherError",
    "EscherProfile",
    "Keys",
    "Presigned",
    "Profile",
    "Request",
    "S3Profile",
    "Signed",
    "authenticate",
    "authenticate_url",
    "presign",
    "sign",
]
