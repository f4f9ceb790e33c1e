import pytest

from tallystick.log.erasure.identifiers import given_identifier, identifiers_in

UUID = "9f1c22ab-aaaa-4217-beef-00163e5a7c01"


def distinctive(values):
    return {one.text for one in identifiers_in(values) if one.is_distinctive}


@pytest.mark.parametrize(
    ("attribute", "text"),
    [
        ("actor.fields.email", "ida@x.example"),
        ("actor.fields.anything", "ida@x.example"),
        ("changes.email.old", "ida@x.example"),
        ("actor.fields.mobile", "0701234567"),
        ("actor.fields.contact", "+46 70 123 45 67"),
        ("actor.fields.contact", "(415) 555-0123"),
        *(("actor.name", name) for name in ["Ida Berg", "Berg, Ida", "Seán O'Brien", "山田太郎"]),
        ("target.fields.displayName", "Ida Berg"),
        *(
            ("actor.id", text)
            for text in [UUID, "Resource21", "ida.berg", "175928847299117063", "arn:aws:iam::1:user/ida"]
        ),
        ("actor.fields.session", UUID),
        ("actor.fields.employee_id", "E-0048213"),
        ("actor.href", "https://app.example/users/10423"),
        ("source_ip", "192.0.2.7"),
        ("source_ip", "2001:db8::7"),
    ],
)
def test_distinctive(attribute, text):
    assert distinctive({attribute: text}) == {text}


@pytest.mark.parametrize(
    ("attribute", "text"),
    [
        *(("actor.id", text) for text in ["17", "1042", "100234567", "u-17", "ida", "administrator", "test-user"]),
        *(("actor.name", text) for text in ["Ida", "I. Berg", "Deleted User", "customer 9", "李明"]),
        ("actor.fields.role", "admin"),
        ("actor.fields.title", "Customer Success"),
        ("actor.fields.company_name", "Bluefin Labs"),
        ("actor.fields.manager_email", "boss@x.example"),
        ("actor.fields.org_id", UUID),
        ("changes.invited_by.new", "boss@x.example"),
        ("changes.bio.new", "Ask boss@x.example"),
        ("actor.fields.true_user_email", "boss@x.example"),
        ("changes.account_id.new", UUID),
        ("actor.fields.location", '{"city": {"name": "New York"}}'),
        ("actor.fields.contacts", '[{"first_name": "Per", "last_name": "Holm"}]'),
        ("actor.fields.region", "ap-southeast-2"),
        ("actor.fields.user_agent", "python-requests/2.31.0"),
        ("actor.fields.last_seen", "1772438400000"),
        ("actor.fields.born", "1984-03-17"),
        ("actor.fields.phone", "000 000 0000"),
        ("target.type", "customer-account-2"),
        *(("source_ip", text) for text in ["127.0.0.1", "10.1.2.3", "::1", "::ffff:192.168.0.1"]),
    ],
)
def test_not_distinctive(attribute, text):
    assert distinctive({attribute: text}) == set()


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ({"actor.name": "Ida Berg <ida@x.example>"}, {"Ida Berg", "ida@x.example"}),
        ({"actor.fields.contact": "Ida Berg <ida@x.example>"}, {"Ida Berg", "ida@x.example"}),
        ({"actor.href": "mailto:ida%40x.example"}, {"ida@x.example"}),
        ({"source_ip": "192.0.2.7:5011, 10.0.0.1"}, {"192.0.2.7"}),
        ({"actor.fields.first_name": "Ida", "actor.fields.lastName": "Berg"}, {"Ida Berg"}),
        ({"fields.changes": '{"name": ["None", "Zo\\u00eb M\\u00fcller"], "owner": ["Ida Berg", ""]}'}, {"Zoë Müller"}),
        ({"fields.changes": "[" * 50_000}, set()),
    ],
)
def test_identifiers_inside_a_value(values, expected):
    assert distinctive(values) == expected


def test_what_the_operator_adds_must_be_distinctive_too():
    assert all(given_identifier(text).is_distinctive for text in ["Lindqvist", "12 Elm Street", "4155550123"])
    assert not any(given_identifier(text).is_distinctive for text in ["17", "100234", "Ida", "Admin", "10.0.0.1"])


def test_that_a_secret_changed_says_nothing_of_a_person():
    assert list(identifiers_in({"changes.name.hidden": "true"})) == []
