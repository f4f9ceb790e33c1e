"""Types that several operations share."""

from typing import Annotated, Any

import msgspec
from msgspec import Meta

# These two are plain dicts, because the names of some of their members vary. openapi.py writes out their schemas.
StoredEvent = Annotated[dict[str, Any], Meta(extra_json_schema={"$ref": "#/components/schemas/StoredEvent"})]
SignedCheckpoint = Annotated[dict[str, Any], Meta(extra_json_schema={"$ref": "#/components/schemas/SignedCheckpoint"})]

Text = Annotated[str, Meta(min_length=1)]
Time = Annotated[str, Meta(extra_json_schema={"format": "date-time"})]
Group = Annotated[str, Meta(min_length=1, description="A `group.id`. A caller limited to one group gets that one.")]
Since = Annotated[
    int,
    Meta(ge=0, le=2**53 - 1, description="An earlier checkpoint's size, to get the consistency proof from it."),
]


class Model(msgspec.Struct, forbid_unknown_fields=True):
    """The base of the API's queries, bodies and answers. It refuses unknown members."""


class ExpiringUrl(Model):
    """A URL that works without a credential until `expires`."""

    url: str
    expires: Time
