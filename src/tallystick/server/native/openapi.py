"""The OpenAPI document, made from the operations' own declarations."""

import re
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

import msgspec

from tallystick.evidence.statements import Checkpoint
from tallystick.log.commit.idempotency import MAX_IDEMPOTENCY_KEY
from tallystick.model.events import FIXED_ATTRIBUTES, FLAGS, MAPS, nest
from tallystick.server.limits import MAX_BATCH
from tallystick.server.native.models import Model
from tallystick.server.native.operations import Operation

Schema = dict[str, Any]

_REFERENCE = "#/components/schemas/{name}"
_REFUSALS = {
    400: "The input is not acceptable. Nothing was changed.",
    401: "The signature, credential or link is missing, wrong, expired or revoked.",
    403: "The caller's role, group or log does not allow this.",
    404: "There is no such thing, or none that the caller may see.",
    408: "The body took too long to arrive.",
    409: "A replayed request, an idempotency key that was used otherwise, a legal hold, or a name that is taken.",
    413: "The body or batch is too large.",
    422: "The search took too long.",
    429: "Too many failed authentications, waiting events, searches, exports or erasures. See Retry-After.",
    431: "The URL and headers are too large.",
    500: "The stored log does not verify, or the server failed.",
    503: "The database is busy or away, or the server is overloaded. See Retry-After.",
}
_ALWAYS_POSSIBLE = (400, 401, 403, 408, 413, 429, 431, 500, 503)
_SECURITY = {
    "escher": {
        "type": "apiKey",
        "in": "header",
        "name": "X-Escher-Auth",
        "description": "An Escher signature, with the default names and the scope `tallystick/v1/escher_request`.",
    },
    "sigv4": {
        "type": "apiKey",
        "in": "header",
        "name": "Authorization",
        "description": "An AWS Signature Version 4, for the region `local` and the service `tallystick`.",
    },
    "link": {"type": "http", "scheme": "bearer", "description": "What follows the # in a viewer link."},
    "token": {"type": "http", "scheme": "bearer", "description": "A credential's `token`."},
}
_IDEMPOTENCY_KEY = {
    "name": "Idempotency-Key",
    "in": "header",
    "description": "Makes a retry safe. It must be among the signed headers.",
    "schema": {"type": "string", "minLength": 1, "maxLength": MAX_IDEMPOTENCY_KEY},
}


class Problem(Model):
    """An RFC 9457 problem document. `code` is a stable name for programs to match, and `detail` is for people."""

    type: str
    title: str
    status: int
    code: str
    detail: str


def describe_api(operations: Sequence[Operation]) -> Schema:
    components = _Components()
    paths: dict[str, Schema] = {}
    for operation in operations:
        paths.setdefault(operation.path, {})[operation.method.lower()] = _describe(operation, components)
    checkpoint = components.inline(Checkpoint)
    checkpoint["properties"]["signatures"] = _map(_map({"type": "string"}))
    checkpoint["properties"]["unsigned"] = {"type": "object", "description": "After a rotation, the key's `handovers`."}
    checkpoint["required"].append("signatures")
    problem = {"application/problem+json": {"schema": components.schema(Problem)}}
    return {
        "openapi": "3.1.0",
        "info": {"title": "Tallystick", "version": version("tallystick")},
        "paths": paths,
        "components": {
            "schemas": components.schemas
            | {"NewEvent": _new_event(), "StoredEvent": _stored_event(), "SignedCheckpoint": checkpoint},
            "responses": {str(status): {"description": text, "content": problem} for status, text in _REFUSALS.items()},
            "securitySchemes": _SECURITY,
        },
    }


class _Components:
    """The named schemas that the document refers to, collected as the operations are described."""

    def __init__(self) -> None:
        self.schemas: dict[str, Schema] = {}

    def schema(self, model: Any) -> Schema:
        """Return the schema of a type, and collect the named schemas that it refers to."""
        (schema,), found = msgspec.json.schema_components([model], ref_template=_REFERENCE)
        self.schemas |= found
        return dict(schema)

    def inline(self, model: type) -> Schema:
        """Return a struct's full definition instead of a reference, and leave it out of the named schemas."""
        self.schema(model)
        return self.schemas.pop(model.__name__)


def _describe(operation: Operation, components: _Components) -> Schema:
    parameters: list[Schema] = [
        {"name": name, "in": "path", "required": True, "schema": {"type": "string", "minLength": 1}}
        for name in re.findall(r"{(\w+)}", operation.path)
    ]
    if operation.query:
        query = components.inline(operation.query)
        for name, schema in query["properties"].items():
            # A query string has no null.
            [schema] = [option for option in schema.get("anyOf", [schema]) if option != {"type": "null"}]
            parameters.append({"name": name, "in": "query", "required": name in query["required"], "schema": schema})
    if 409 in operation.refusals and "{log}" in operation.path:
        parameters.append(_IDEMPOTENCY_KEY)

    responses: Schema = {str(status): _answer(answer, components) for status, answer in operation.answers.items()}
    for status in sorted({*_ALWAYS_POSSIBLE, *operation.refusals}):
        responses[str(status)] = {"$ref": f"#/components/responses/{status}"}
    bearers = {"link": operation.links, "token": operation.tokens}
    described = {
        "operationId": operation.handler.__name__,
        "description": f"{operation.handler.__doc__} Roles: {', '.join(operation.roles)}.",
        "security": [{name: []} for name in _SECURITY if bearers.get(name, True)],
        "parameters": parameters,
        "responses": responses,
    }
    if operation.body or operation.appends:
        event = {"$ref": _REFERENCE.format(name="NewEvent")}
        events = {"oneOf": [event, {"type": "array", "items": event, "maxItems": MAX_BATCH}]}
        schema = components.schema(operation.body) if operation.body else events
        described["requestBody"] = {"required": True, "content": {"application/json": {"schema": schema}}}
    return described


def _answer(answer: Any, components: _Components) -> Schema:
    if answer is None:
        return {"description": "Done."}
    if isinstance(answer, list):
        return {"description": "A file.", "content": {media_type: {} for media_type in answer}}
    return {"description": "Done.", "content": {"application/json": {"schema": components.schema(answer)}}}


def _new_event() -> Schema:
    event = _event_members({"anyOf": [{"type": ["boolean", "null"]}, {"enum": ["true", "false"]}]})
    event["properties"]["action"] = {"type": "string", "minLength": 1}
    event["properties"]["created"] |= {"description": "ISO 8601.", "examples": ["2026-01-31T09:30:00Z"]}
    return event | {"required": ["action"], "description": "A nested name may also be written flat, as `actor.id`."}


def _stored_event() -> Schema:
    event = _event_members({"type": ["boolean", "null"]})
    text = {"type": ["string", "null"]}
    event["properties"] |= {
        "id": {"type": "string"},
        "index": {"type": "integer"},
        "received": {"type": "string", "format": "date-time"},
        "time": {"type": "string", "format": "date-time", "description": "Only where `received` is too late."},
        "erased": {"type": "array", "items": {"type": "string"}, "description": "`*` stands for the whole item."},
        "kind": {"enum": ["erasure", "key"], "description": "Only on what is not an event. It has other values."},
        "touches": {"type": "array", "items": {"type": "object"}, "description": "In a feed, what an erasure took."},
        **dict.fromkeys(("reason", "by", "erases", "key", "handover"), text),
    }
    del event["patternProperties"], event["additionalProperties"]
    return event | {"required": ["id", "index", "received"], "description": "An erased value is null."}


def _event_members(flag: Schema) -> Schema:
    """Return the schema of the members that new and stored events share. `flag` is the schema of a boolean member."""
    text = {"type": ["string", "null"]}

    def describe(members: dict[str, Any]) -> Schema:
        properties = {
            name: (describe(member) if "*" not in member else _map(text)) | {"type": ["object", "null"]}
            if isinstance(member, dict)
            else dict(flag if name in FLAGS else text)
            for name, member in members.items()
        }
        return {"type": "object", "properties": properties, "additionalProperties": False}

    event = describe(nest(dict.fromkeys([*FIXED_ATTRIBUTES, *(f"{name}.*" for name in MAPS)])))
    artifact = describe({"name": None, "digest": {"*": None}}) | {"type": ["object", "null"]}
    event["properties"]["artifacts"] = {"type": ["array", "null"], "items": artifact}
    change: Schema = describe({"old": None, "new": None}) | {"type": ["object", "null"]}
    change["properties"]["hidden"] = {"enum": [True, "true", None], "description": "A secret field changed."}
    event["properties"]["changes"] = _map(change) | {"type": ["object", "null"]}
    event["properties"]["crud"] = {"enum": ["c", "r", "u", "d", None]}
    return event | {"patternProperties": {r"^(actor|group|target|fields|metadata|changes|artifacts)\.": {}}}


def _map(values: Schema) -> Schema:
    return {"type": "object", "additionalProperties": values}
