import pytest

from tallystick.errors import InputError
from tallystick.readers import EventFile


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes text or bytes to a file named `input`, a name that says nothing of the format."""
    monkeypatch.chdir(tmp_path)

    def write(content):
        (tmp_path / "input").write_bytes(content.encode() if isinstance(content, str) else content)
        return "input"

    return write


@pytest.fixture
def read(write):
    """The events in some content. The notes about it are left in `read.notes`."""

    def read(content, **options):
        with EventFile(write(content), **options) as file:
            read.notes = file.notes
            return list(file)

    return read


@pytest.fixture
def refusal(read):
    """The message with which some content is refused."""

    def refusal(content, **options):
        with pytest.raises(InputError) as caught:
            read(content, **options)
        return str(caught.value)

    return refusal
