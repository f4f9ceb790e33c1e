import re

import pytest


def test_the_page_and_all_it_names_come_with_a_strict_policy(server):
    page = server.http.get("/view/")
    policy = dict(part.split(" ", 1) for part in page.headers["content-security-policy"].split("; "))
    assert policy["default-src"] == policy["frame-ancestors"] == policy["trusted-types"] == "'none'"
    assert policy["script-src"] == policy["style-src"] == policy["connect-src"] == "'self'"
    assert policy["require-trusted-types-for"] == "'script'"
    assert page.headers["referrer-policy"] == "no-referrer"

    paths = re.findall(r'(?:href|src)="([^#"]+)"', page.text)
    assert "evidence/pages.js" in paths
    for path in paths:
        file = server.http.get(f"/view/{path}")
        assert file.status_code == 200
        assert file.headers["content-security-policy"] == page.headers["content-security-policy"]
        assert server.http.get(f"/view/{path}", headers={"if-none-match": file.headers["etag"]}).status_code == 304
    assert server.http.get("/view/", headers={"if-none-match": '"older"'}).status_code == 200

    moved = server.http.get("/view?q=a%20b", follow_redirects=True)
    assert (moved.url.raw_path, moved.text) == (b"/view/?q=a%20b", page.text)


@pytest.mark.parametrize("path", ["%2e%2e/viewer.py", "viewer/page.html"])
def test_nothing_else_is_served(server, path):
    assert server.http.get(f"/view/{path}").status_code == 404
