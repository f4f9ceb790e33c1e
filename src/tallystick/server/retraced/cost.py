"""Limits on the cost of a GraphQL request, all of which are checked before any event is read."""

from collections.abc import Mapping

from graphql import (
    DocumentNode,
    ExecutableDefinitionNode,
    FieldNode,
    FragmentDefinitionNode,
    FragmentSpreadNode,
    GraphQLError,
    InlineFragmentNode,
    SelectionSetNode,
    parse,
)

from tallystick.server.retraced.reading import MAX_ROWS

MAX_CHARACTERS = 32_768
MAX_TOKENS = 2000
# These three count a fragment wherever it is used. Standard introspection needs 18 levels and 250 selections.
MAX_DEPTH = 24
MAX_SELECTIONS = 500
MAX_ALIASES = 50
MAX_QUERIES = 20
MAX_VALUES = 500_000


class Size:
    """The size of one GraphQL definition, with its fragments expanded.

    The constructor raises as soon as a limit is passed, which also stops a cycle of fragments.
    """

    def __init__(self, definition: ExecutableDefinitionNode, fragments: Mapping[str, SelectionSetNode]) -> None:
        self._fragments = fragments
        self.selections = self.aliases = 0
        self.inner_aliases = 0  # Aliases inside a query. Each can repeat an event's text in the reply.
        self._walk(definition.selection_set, 1, is_top=True)

    def _walk(self, selections: SelectionSetNode | None, depth: int, *, is_top: bool) -> None:
        for selection in selections.selections if selections else ():
            self.selections += 1
            _at_most(MAX_DEPTH, depth, "levels of nesting")
            _at_most(MAX_SELECTIONS, self.selections, "selections")
            if isinstance(selection, FieldNode):
                if selection.alias:
                    self.aliases += 1
                    self.inner_aliases += not is_top
                    _at_most(MAX_ALIASES, self.aliases, "aliases")
                self._walk(selection.selection_set, depth + 1, is_top=False)
            elif isinstance(selection, InlineFragmentNode):
                self._walk(selection.selection_set, depth + 1, is_top=is_top)
            elif isinstance(selection, FragmentSpreadNode):
                self._walk(self._fragments.get(selection.name.value), depth + 1, is_top=is_top)


def parse_within_limits(text: str) -> tuple[DocumentNode, list[Size]]:
    """Parse a document, and return it with the size of each definition. Raise GraphQLError if it is too large.

    Call this before validation, whose time grows with the square of the number of selections.
    """
    _at_most(MAX_CHARACTERS, len(text), "characters")
    document = parse(text, max_tokens=MAX_TOKENS)
    definitions = [node for node in document.definitions if isinstance(node, ExecutableDefinitionNode)]
    fragments = {
        node.name.value: node.selection_set for node in definitions if isinstance(node, FragmentDefinitionNode)
    }
    return document, [Size(definition, fragments) for definition in definitions]


def check_rows(rows: list[int], sizes: list[Size]) -> None:
    """Check the amount of data that a request asks for. `rows` has the page size of each query that it would run."""
    _at_most(MAX_QUERIES, len(rows), "queries")
    _at_most(MAX_ROWS, sum(rows), "rows")
    _at_most(MAX_VALUES, sum(rows) * max(size.selections for size in sizes), "rows times selections")


def _at_most(limit: int, number: int, what: str) -> None:
    if number > limit:
        raise GraphQLError(f"a request has at most {limit:,} {what}")
