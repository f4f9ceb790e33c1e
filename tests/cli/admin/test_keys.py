def test_rotating_from_the_command_line(run, log, receipts):
    first = run("key show").stdout
    assert "key rotate`" in run("key prepare").stderr
    assert run("key show").stdout == first
    second = run("key rotate").stdout
    assert (run("key show").stdout, run("key show --all").stdout) == (second, first + second)
    assert "key rotation" in run("search kind:key").stdout
    assert "All credentials and links have ended" in run("key rotate --stolen").stderr
    run("export -o log.jsonl")
    run(f"verify log.jsonl --key {first}")


def test_keys_from_the_environment(run, folder, monkeypatch):
    run("init --log eu-west")
    file = folder / "keys/eu-west.key"
    monkeypatch.setenv("TALLYSTICK_PRIVATE_KEY_EU__WEST", file.read_text())
    file.unlink()
    run("record a --log eu-west")
    monkeypatch.setenv("TALLYSTICK_PRIVATE_KEY_EU__WEST", run("key prepare --log eu-west").stdout)
    run("key rotate --log eu-west")
    run("verify --log eu-west")
    assert "is missing" in run("record a --log eu-west --data empty", 2).stderr


def test_a_link_is_made_with_the_secret_in_use_while_the_stolen_one_is_still_given(run, folder, server, monkeypatch):
    run("key prepare --stolen")
    monkeypatch.setenv("TALLYSTICK_PRIVATE_KEY", (folder / "keys/default.key").read_text())
    run("key rotate --stolen")
    server.host.open("default").refresh()
    server.call(run("link").stdout.strip(), "GET", "events")
