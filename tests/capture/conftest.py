import pytest


@pytest.fixture
def app(application, run):
    """An application with a tracked table."""
    application.sql(
        """CREATE TABLE invoice (id integer PRIMARY KEY, org text, status text, is_paid boolean, iban text,
        reset_token text, seen integer)"""
    )
    run(f"track invoice --source {application.url} --group-column org --secret iban --exclude seen")
    return application
