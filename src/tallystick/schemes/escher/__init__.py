"""Escher and AWS Signature Version 4: signed HTTP requests and expiring URLs.

The submodules `requests` and `httpx` hold adapters for those clients; `asgi` and `wsgi` hold middleware.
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
