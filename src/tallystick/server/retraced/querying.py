"""The GraphQL routes of all three APIs."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import msgspec
from graphql import DocumentNode, ExecutionResult, GraphQLError, execute_sync, validate
from starlette.responses import Response

from tallystick.errors import InputError
from tallystick.http.bodies import reply
from tallystick.http.observing import note_of
from tallystick.server.native.parsing import convert
from tallystick.server.posted import parse_json
from tallystick.server.retraced.calls import ENTERPRISE, PUBLISHER, Call, Operation, Who
from tallystick.server.retraced.cost import check_rows, parse_within_limits
from tallystick.server.retraced.reading import Reader
from tallystick.server.retraced.schema import QUERIES, SCHEMA, Arguments, rows_wanted

_MAX_ERRORS = 10


class _Request(msgspec.Struct, rename="camel"):
    """A GraphQL request, from a POST's body or a GET's query string."""

    query: str
    variables: dict[str, Any] | str | None = None  # Older tools send the variables as a string of JSON.
    operation_name: str | None = None


async def _graphql(call: Call) -> Response:
    if call.request.method == "GET":
        given = {name: call.parameter(name) for name in ("query", "variables", "operationName")}
        request = convert(given, _Request, "the query string")
    else:
        request = await call.body(_Request)
    response, has_read = await call.search(partial(_answer, request))
    if has_read and call.grant.group is not None:
        await call.record_view()
    if response.status_code == 400:
        note_of(call.request.scope).code = "invalid_query"
    return response


def _answer(request: _Request, reader: Reader) -> tuple[Response, bool]:
    """Run a GraphQL request, and return the reply and whether it shows anything of the log."""
    try:
        document, sizes = parse_within_limits(request.query)
        if errors := validate(SCHEMA, document, max_errors=_MAX_ERRORS):
            return _reply(None, errors), False
        # A dry run, which reads nothing, finds each query's page size once variables, fragments and directives apply.
        rows: list[int] = []
        trial = _execute(request, document, lambda name, arguments: rows.append(rows_wanted(arguments)))
        if trial.errors or not rows:
            return _reply(trial.data, trial.errors), False
        check_rows(rows, sizes)
    except GraphQLError as error:
        return _reply(None, [error]), False
    # Each alias inside a query can repeat an event's text in the reply, so the aliases share the budget.
    reader.room //= 1 + max(size.inner_aliases for size in sizes)
    result = _execute(request, document, lambda name, arguments: QUERIES[name](reader, arguments))
    return _reply(result.data, result.errors), any((result.data or {}).values())


def _execute(request: _Request, document: DocumentNode, run: Callable[[str, Arguments], object]) -> ExecutionResult:
    """Execute the document, with `run(name, arguments)` as the resolver of each top-level query."""
    variables = request.variables or None
    if isinstance(variables, str):
        variables = convert(parse_json(variables.encode()), dict[str, Any] | None, "'variables'")
    root = dict.fromkeys(QUERIES, lambda info, **arguments: run(info.field_name, arguments))
    return execute_sync(SCHEMA, document, root, None, variables, request.operation_name or None)


def _reply(data: object, errors: Sequence[GraphQLError] | None) -> Response:
    if not errors:
        return reply({"data": data})
    for error in errors:
        if error.path and not isinstance(error.original_error, InputError | GraphQLError | None):
            raise error.original_error  # This is the server's failure, so the caller must not see its message.
    shown = [error.formatted | {"message": error.message[:500]} for error in errors[:_MAX_ERRORS]]
    return reply({"errors": shown} | ({} if data is None else {"data": data}), 400)


OPERATIONS = [
    Operation(method, path, who, _graphql)
    for path, who in (
        (PUBLISHER + "/graphql", Who.LOG_READER),
        ("/publisher/v1/graphql", Who.LOG_READER),
        ("/viewer/v1/graphql", Who.VIEWER),
        ("/viewer/v1/graphql/paginated", Who.VIEWER),
        (ENTERPRISE + "/graphql", Who.GROUP_READER),
    )
    for method in ("GET", "POST")
]
