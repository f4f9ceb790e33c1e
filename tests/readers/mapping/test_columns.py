import pytest


@pytest.mark.parametrize(
    ("column", "attribute"),
    [
        ("Actor ID", "actor.id"),
        ("actor_id", "actor.id"),
        ("actorId", "actor.id"),
        ("ACTOR . ID", "actor.id"),
        ("Source\u00a0IP", "source_ip"),
        ("external-id", "external_id"),
        ("Fields.Plan", "fields.Plan"),
        ("Actor Fields.Team", "actor.fields.Team"),
        ("METADATA.a.B", "metadata.a.B"),
        ("Artifacts.0.Name", "artifacts.0.name"),
        ("Artifacts.0.Digest.gitCommit", "artifacts.0.digest.gitCommit"),
        ("actor", "fields.actor"),
        ("actor.email", "fields.actor.email"),
        ("metadata_version", "fields.metadata_version"),
        ("Order No.", "fields.Order No."),
    ],
)
def test_where_a_column_lands(read, column, attribute):
    assert read(f"action,{column}\na,x\n") == [{"action": "a", attribute: "x"}]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("action,x,x,x_2\na,1,2,3", {"fields.x": "1", "fields.x_3": "2", "fields.x_2": "3"}),
        ("action,,\na,1,2", {"fields.column_2": "1", "fields.column_3": "2"}),
        ("action,x,fields.x\na,1,2", {"fields.x_2": "1", "fields.x": "2"}),
        ("Action,action\n1,a", {"fields.Action": "1"}),
        ('{"action": "a", "action": "b"}', {"fields.action": "b"}),
        ('{"action": "a", "a.b": 1, "a": {"b": 2}}', {"fields.a.b": "1", "fields.a.b_2": "2"}),
        ('{"action": "a", "fields": {"x": 1, "x": 2}}', {"fields.x": "1", "fields.x_2": "2"}),
    ],
)
def test_no_column_overwrites_another(read, content, expected):
    assert read(content) == [{"action": "a", **expected}]


def test_a_renamed_column_is_noted(read):
    read("action,x,x\na,1,2")
    assert read.notes == ["input: 'fields.x' is taken, so a second one became 'fields.x_2'"]


def test_mapped_columns_move_and_displaced_ones_are_kept(read):
    events = read(
        "action,Event Type,user,component,created\n1,2,3,4,5",
        mapping={"Action": "event_type", "actor.id": "user", "actor.name": "user", "fields.age": "created"},
        constants={"component": "billing", "crud": "READ"},
    )
    assert events == [
        {
            "fields.action": "1",
            "action": "2",
            "actor.id": "3",
            "actor.name": "3",
            "fields.component": "4",
            "fields.age": "5",
            "component": "billing",
            "crud": "r",
        }
    ]


def test_some_json_records_may_lack_a_mapped_path(read):
    content = '{"action": "a", "username": "x"}{"action": "b", "user": {"name": {}}}'
    events = read(content + '{"action": "c", "user": {"name": "ann"}}', mapping={"actor.id": "user.name"})
    assert events == [
        {"action": "a", "fields.username": "x"},
        {"action": "b", "fields.user.name": "{}"},
        {"action": "c", "actor.id": "ann"},
    ]


def test_flags_and_crud_take_their_usual_spellings(read):
    events = read("action,is failure,crud\na,TRUE,Create\na,no,READ\na, 1 ,u\na,0,deleted\na, ,\n")
    assert [(event.get("is_failure"), event.get("crud")) for event in events] == [
        ("true", "c"),
        ("false", "r"),
        ("true", "u"),
        ("false", "d"),
        (None, None),
    ]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("verb,n\n", {}, "input, line 1: there is no action column; name one with --map action=COLUMN"),
        ("action\n", {"mapping": {"actor.idd": "x"}}, "not an attribute (did you mean 'actor.id'?)"),
        ("action\n", {"constants": {"colour": "x"}}, "--set: 'colour' is not an attribute; use 'fields.colour'"),
        ("action,user\n", {"mapping": {"actor.id": "usr"}}, "no column 'usr' (did you mean 'user'?)"),
        ('{"action": "a"}', {"mapping": {"actor.id": "x"}}, "input: there is no column 'x' for --map actor"),
        ('{"verb": "a"}', {"mapping": {"action": "x"}}, "line 1: there is no column 'x' for --map action"),
        ("action,Id,ID\n", {"mapping": {"actor.id": "id"}}, "'id' could be any of 'Id', 'ID'"),
        ("action\n", {"mapping": {"actor.id": "a", "Actor ID": "b"}}, "'actor.id' is given twice"),
        ("action\n", {"mapping": {"crud": "a"}, "constants": {"crud": "c"}}, "both --map and --set"),
        ("action\n", {"constants": {"crud": "x"}}, "--set crud: 'x' is not create, read, update or delete"),
        ("action\n", {"constants": {"group.id": ""}}, "--set group.id: the text is empty"),
        ("action,is_failure\na,maybe", {}, "line 2: is_failure: 'maybe' is not true or false"),
        ("action,CRUD\na,list", {}, "use --map 'fields.crud=CRUD'"),
    ],
)
def test_mistakes_are_named(refusal, content, options, message):
    assert message in refusal(content, **options)
