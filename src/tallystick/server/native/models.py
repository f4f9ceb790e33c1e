"""Types that several operations share."""

from typing import Annotated, Any

import msgspec
from msgspec import Meta

# Their schemas are written out in openapi.py, since their names are partly the sender's choice.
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
    pass


class ExpiringUrl(Model):
    url: str
    expires: Time
