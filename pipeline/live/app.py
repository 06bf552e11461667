"""The server's routes. Every answer but the page and the results is JSON."""

import asyncio
import base64
import hashlib
import json
import logging
import re
import time
from collections.abc import Callable

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import FileResponse, HTMLResponse, JSONResponse, Response
from starlette.routing import Route

from dicom_io import InputError
from pipeline.live.actions import ACTIONS, Body
from pipeline.live.state import Presenter
from pipeline.workflows import Session

_log = logging.getLogger(__name__)
_MOST_BODY_BYTES = 20_000
# A request for the state waits for a change. While a job runs, its progress is news enough.
_IDLE_WAIT_S, _BUSY_WAIT_S, _LOOK_EVERY_S = 20.0, 0.25, 0.01
_NOTHING_ELSE = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; base-uri 'none'"
# The sandbox gives a report another origin, so nothing in it could use this server.
_RESULTS_POLICY = f"{_NOTHING_ELSE}; script-src 'unsafe-inline'; sandbox allow-scripts allow-modals"


def create_app(session: Session, is_closing: Callable[[], bool]) -> Starlette:
    presenter = Presenter(session)
    policy = f"{_NOTHING_ELSE}; connect-src 'self'; script-src {_script_hashes(presenter.page)}"

    async def page(_: Request) -> Response:
        body = presenter.page.encode(errors="replace")
        return HTMLResponse(body, headers={"Content-Security-Policy": policy})

    async def state(request: Request) -> Response:
        known = request.query_params.get("after")
        end_s = time.monotonic() + (_BUSY_WAIT_S if session.jobs.running else _IDLE_WAIT_S)
        while str(session.version) == known and time.monotonic() < end_s and not is_closing():
            await asyncio.sleep(_LOOK_EVERY_S)
        return await _answer(presenter.state)

    async def doses(_: Request) -> Response:
        return await _answer(presenter.doses)

    async def preview(_: Request) -> Response:
        return await _answer(presenter.preview)

    async def act(request: Request) -> Response:
        if (action := ACTIONS.get(request.path_params["action"])) is None:
            raise HTTPException(404, f"There is no such action. There are: {', '.join(ACTIONS)}.")
        body = await _body(request)

        def do() -> object:
            with session.lock:
                action(session, body)
                return presenter.state()

        return await _answer(do)

    async def result(request: Request) -> Response:
        """Only a file that this session exported, looked up and never joined to a path."""
        path = session.exported.get(request.path_params["name"])
        if path is None or path.is_symlink() or not path.is_file():
            raise HTTPException(404, "There is no such result. Export the plan first.")
        return FileResponse(path, headers={"Content-Security-Policy": _RESULTS_POLICY})

    routes = [
        Route("/", page),
        Route("/api/state", state),
        Route("/api/doses", doses),
        Route("/api/preview", preview),
        Route("/api/{action}", act, methods=["POST"]),
        Route("/results/{name:path}", result),
    ]
    return Starlette(routes=routes, exception_handlers={HTTPException: _refused})


async def _answer(work: Callable[[], object]) -> Response:
    try:
        text = await run_in_threadpool(lambda: json.dumps(work(), allow_nan=False))
    except InputError as error:
        raise HTTPException(400, str(error)) from error
    except Exception as error:  # the server must go on, and say that the fault is ours
        _log.exception("A fault in this program")
        raise HTTPException(500, f"A fault in this program: {type(error).__name__}.") from error
    return Response(text, media_type="application/json")


async def _body(request: Request) -> Body:
    raw = b""
    try:
        async for part in request.stream():
            if len(raw := raw + part) > _MOST_BODY_BYTES:
                raise HTTPException(413, f"A request may have at most {_MOST_BODY_BYTES} bytes.")
        values = json.loads(raw or b"{}")
    except (ValueError, RecursionError, ClientDisconnect):
        values = None
    if not isinstance(values, dict):
        raise HTTPException(400, "The request's body must be a JSON object.")
    return Body(values)


def _refused(_: Request, error: Exception) -> Response:
    assert isinstance(error, HTTPException)
    return JSONResponse(
        {"error": error.detail.encode(errors="replace").decode()}, error.status_code
    )


def _script_hashes(page: str) -> str:
    """So that the browser runs the page's own script, and no other."""
    digests = (
        hashlib.sha256(each.encode()) for each in re.findall("<script>(.*?)</script>", page, re.S)
    )
    return " ".join(f"'sha256-{base64.b64encode(each.digest()).decode()}'" for each in digests)
