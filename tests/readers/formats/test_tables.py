import pytest

from tallystick.readers.record import MAX_RECORD_CHARS

CLEAN = 'action,actor.id,note\nlogin,007,"a, b; c"\nlogout,1e3,\n'
EVENTS = [
    {"action": "login", "actor.id": "007", "fields.note": "a, b; c"},
    {"action": "logout", "actor.id": "1e3"},
]
SAME_AS_CLEAN = {
    "clean": CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "no last newline": CLEAN[:-1],
    "semicolons": 'action;actor.id;note\nlogin;007;"a, b; c"\nlogout;1e3;\n',
    "tabs": "action\tactor.id\tnote\nlogin\t007\ta, b; c\nlogout\t1e3\t\n",
    "bars": "action|actor.id|note\nlogin|007|a, b; c\nlogout|1e3|\n",
    "sep line": "sep=^\r\naction^actor.id^note\nlogin^007^a, b; c\nlogout^1e3^\n",
    "spaces": 'action, actor.id, note\nlogin, 007,"a, b; c"\nlogout, 1e3, \n',
    "padded header": CLEAN.replace("action,actor.id,note", " Action ,Actor ID, note "),
    "title": "Audit report\n\n" + CLEAN,
    "padded titles": "Audit report,,\nExported,2024-01-31,\n,,\n" + CLEAN,
    "bracketed title": "[Audit report]\n" + CLEAN,
    "title as wide as the table": "Exported,by,Ann\n\n" + CLEAN,
    "empty rows": "\n" * 200 + CLEAN.replace("\n", "\n,,\n  \n\n"),
    "stray separators in rows": 'action,actor.id,note\nlogin,007,"a, b; c",\nlogout,1e3,,,\n',
    "stray separators in the header": CLEAN.replace("note", "note,,"),
    "joined files": CLEAN.replace("logout", "\ufeffaction,actor.id,note\nlogout"),
}


@pytest.mark.parametrize("content", SAME_AS_CLEAN.values(), ids=SAME_AS_CLEAN)
def test_same_events_as_a_clean_file(read, content):
    assert read(content) == EVENTS


def test_values_are_kept_as_written(read):
    events = read('action,n\n a ," x\r\n""y"" "\nb\x0c\u2028c,5" disk\n')
    assert events == [
        {"action": " a ", "fields.n": ' x\r\n"y" '},
        {"action": "b\x0c\u2028c", "fields.n": '5" disk'},
    ]


def test_a_space_in_the_header_alone_trims_no_value(read):
    assert [event["fields.n"] for event in read("action, n\na, 1\nb,2\n")] == [" 1", "2"]


def test_tsv_that_never_quotes_keeps_its_quote_marks(read):
    assert read('action\tn\na\t"Dune" is long\n') == [{"action": "a", "fields.n": '"Dune" is long'}]
    assert read.notes == ["input: read quote marks as part of the values"]


@pytest.mark.parametrize("title", ["", "Report\n", "Report;;\n"])
def test_the_header_is_found_without_any_known_name(read, title):
    events = read(title + "who;what;cost\nann;action;1,50\n", constants={"action": "x"})
    assert events == [{"action": "x", "fields.who": "ann", "fields.what": "action", "fields.cost": "1,50"}]


def test_a_value_may_be_as_long_as_an_event_allows(read, refusal):
    assert len(read("action\n" + "a" * 2**20)[0]["action"]) == 2**20
    assert "line 2: 'action' has 1,048,577 bytes" in refusal("action\n" + "a" * (2**20 + 1))


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("a,b,c\n", "the row has 3 cells, but the header has 2"),
        ("Total: 2\n", "the row has 1 cell, but the header has 2"),
        (",b\n", "the action, 'action', is empty"),
        ('a,"b\nc,d\n', "a quote opens in this row and never closes"),
        ('a,"b"c\n', "text follows a closing quote"),
    ],
)
def test_a_bad_row_names_its_line(refusal, row, cause):
    assert refusal('\nTitle\naction,n\na,"two\nlines"\n\n' + row).startswith(f"input, line 7: {cause}")


@pytest.mark.parametrize("piece", ["x" * 1000, '"' + "x" * 1000 + '\n",'], ids=["one line", "many lines"])
def test_an_endless_row_is_refused(refusal, piece):
    content = "action\n" + "a\n" * 200 + piece * (MAX_RECORD_CHARS // 1000 + 200)
    assert refusal(content).startswith("input, line 202: the row is longer than 16,777,216 characters")


def test_too_many_columns_are_refused(refusal):
    assert "line 1: the header has more than 10,000 columns" in refusal("action" + ",x" * 10_000)
