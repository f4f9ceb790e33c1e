"""Rewriting the Handlebars that Retraced accepts, and our engine lacks, into forms that the engine has."""

import re

from tallystick.server.retraced.markdown import escape

_STRING = r""""(?:\\.|[^"\\])*+"|'(?:\\.|[^'\\])*+'"""
_SEGMENT = r"\[(?:\\.|[^\]\\])*+\]"
# What only looks like a tag matches too, without a `body`, so that it is left alone.
_TAG = re.compile(
    r"(?<!\\)\\\{\{ | \{\{~?!--.*?--~?\}\} | \{\{~?!.*?\}\} | \{\{\{\{.*?\{\{\{\{/.*?\}\}\}\}"
    rf"| (?P<opening>\{{\{{~?) (?P<body>(?>{_STRING}|{_SEGMENT}|.)*?) (?P<closing>~?\}}\}})",
    re.VERBOSE | re.DOTALL,
)
_LITERAL = re.compile(f"{_STRING}|{_SEGMENT}", re.DOTALL)
_END_OF_LINE = re.compile(r"[ \t]*(?:\r?\n|\Z)")


def adapt(source: str) -> str:
    """Return the template with `{{else}}` for `{{^}}`, chained blocks nested, and keys in brackets escaped."""
    chains: list[list[str]] = []  # For each open block, the names of those that were chained to it.

    def rewrite(tag: re.Match[str]) -> str:
        if tag["body"] is None:
            return tag[0]
        bodies = [body := _LITERAL.sub(_escaped_key, tag["body"]).strip()]
        words = body.split()
        if body == "^":
            bodies = ["else"]
        elif re.fullmatch(_STRING, body, re.DOTALL):
            bodies = [f"lookup this {body}"]
        elif body.startswith(("#", "^")):
            chains.append([])
        elif chains and body.startswith("/"):
            bodies = [*(f"/{name}" for name in reversed(chains.pop())), body]
        elif chains and len(words) > 1 and words[0] == "else" and not body.startswith(("else if ", "else unless ")):
            chains[-1].append(words[1])
            bodies = ["else", "#" + body.removeprefix("else").lstrip()]
        # A tag that has a line to itself takes the line with it, so each of its replacements needs one too.
        between = "}}\n{{" if len(bodies) > 1 and _stands_alone(tag) else "}}{{"
        return tag["opening"] + between.join(bodies) + tag["closing"]

    return _TAG.sub(rewrite, source)


def _escaped_key(literal: re.Match[str]) -> str:
    """Spell a key in brackets as `escape_all` does. The engine would trip over a quote, bracket or = in it."""
    if not literal[0].startswith("[") or not re.search(r"""["'=()\[\\]""", key := literal[0][1:-1]):
        return literal[0]
    return "[" + escape(re.sub(r"\\([\\\]])", r"\1", key)) + "]"


def _stands_alone(tag: re.Match[str]) -> bool:
    before = tag.string[tag.string.rfind("\n", 0, tag.start()) + 1 : tag.start()]
    return not before.strip() and _END_OF_LINE.match(tag.string, tag.end()) is not None
