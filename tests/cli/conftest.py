import shlex

import pytest
from click.testing import CliRunner

from tallystick.cli import tallystick


@pytest.fixture
def run(tmp_path, folder, monkeypatch):
    """Run a command line on the `log` fixture's folder, and check its exit status."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TALLYSTICK_DATA", str(folder))

    def run(line, status=0, stdin=None):
        result = CliRunner().invoke(tallystick, shlex.split(line), input=stdin, catch_exceptions=False)
        assert result.exit_code == status, result.output
        assert "did not expect" not in result.stderr
        return result

    return run
