"""Who may talk to the server, and what a bad request gets."""

import http.client
import json
import socket
from contextlib import closing
from urllib.parse import urlsplit

import pytest

from benchmarks.live import serving
from tests import phantom
from tests.workflows.test_photons import run


@pytest.fixture(scope="module")
def link(tmp_path_factory):
    folder = phantom.write_patient(tmp_path_factory.mktemp("served") / "patient")
    before = phantom.snapshot(folder)
    with serving(folder) as link:
        yield urlsplit(link)
    assert phantom.snapshot(folder) == before


def ask(link, path, body=None, query=None, **headers):
    with closing(http.client.HTTPConnection(link.hostname, link.port)) as connection:
        target = f"{path}?{link.query if query is None else query}"
        connection.request("GET" if body is None else "POST", target, body, headers)
        answer = connection.getresponse()
        return answer.status, answer.read().decode()


@pytest.mark.parametrize("path", ["/", "/api/state", "/api/undo", "/results/report.html"])
@pytest.mark.parametrize(
    "given",
    [
        {"query": ""},
        {"query": "token=%C3%A9"},
        {"Origin": "http://other.invalid"},
        {"Origin": "null"},
        {"Host": "other.invalid"},
    ],
)
def test_a_request_without_the_token_or_from_elsewhere_is_refused(link, path, given):
    status, text = ask(link, path, "{}" if "undo" in path else None, **given)
    assert status == 403 and "link" in json.loads(text)["error"]


def test_its_own_page_is_answered_on_the_loopback_address(link):
    assert link.hostname == "127.0.0.1"
    assert ask(link, "/api/state", Origin=f"http://{link.netloc}")[0] == 200


@pytest.mark.parametrize("name", ["../prescription.toml", "%2e%2e/rs.dcm", "report.html"])
def test_no_file_is_served_that_was_not_exported(link, name):
    assert ask(link, f"/results/{name}")[0] == 404


@pytest.mark.parametrize(
    ("action", "body", "status", "words"),
    [
        ("undo", "{", 400, "a JSON object"),
        ("undo", "[" * 10_000, 400, "a JSON object"),
        ("undo", " " * 30_000, 413, "at most"),
        ("undo", "{}", 400, "nothing to undo"),
        ("fly", "{}", 404, "no such action"),
        ("start", '{"source": 1}', 400, "must be a text"),
        ("start", '{"source": "reference"}', 400, "to start from"),
        ("limit", '{"key": 0, "at": 0, "limit": NaN}', 400, "must be a number"),
        ("remove", '{"key": true}', 400, "a whole number"),
        ("export", "{}", 400, "Choose first"),
    ],
    ids=lambda each: str(each)[:20],
)
def test_a_bad_request_gets_a_clear_error_and_the_server_goes_on(link, action, body, status, words):
    found, text = ask(link, f"/api/{action}", body)
    assert found == status and words in json.loads(text)["error"]
    assert ask(link, "/api/state")[0] == 200


def test_a_port_in_use_gets_one_message(patient, capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert run("open", patient, "--port", taken.getsockname()[1], "--no-browser") == 2
    assert "Choose another --port" in capsys.readouterr().err
