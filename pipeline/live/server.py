"""Starting the server on the loopback address, and ending it cleanly."""

import os
import secrets
import socket
import threading
import webbrowser
from contextlib import suppress

import uvicorn

from dicom_io import InputError
from pipeline.core import Progress, Workers
from pipeline.live.app import create_app
from pipeline.live.guard import LOOPBACK, Guard
from pipeline.workflows import PlanRequest, Session, open_for_editing


def serve(request: PlanRequest, port: int, in_browser: bool, progress: Progress) -> None:
    """Until Ctrl-C. A `port` of 0 stands for any free one."""
    with _listening(port) as listener, Workers(request.threads) as workers:
        with progress.stage("import", "Reading the patient"):
            session = Session(open_for_editing(request, progress.warn), workers, progress.warnings)
            if request.goals_from_reference:
                session.start("reference")
            app = create_app(session, lambda: server.should_exit)
        port, token = listener.getsockname()[1], secrets.token_urlsafe(32)
        options = {"log_level": "error", "lifespan": "off", "ws": "none", "proxy_headers": False}
        config = uvicorn.Config(Guard(app, port, token), timeout_graceful_shutdown=5, **options)  # type: ignore[arg-type]
        server = uvicorn.Server(config)
        link = f"http://{LOOPBACK}:{port}/?token={token}"
        print(f"The page is at {link}\nKeep that link to yourself. Ctrl-C ends it.", flush=True)
        if in_browser:  # a text browser would not return until it is closed
            threading.Thread(target=webbrowser.open, args=[link], daemon=True).start()
        try:
            with suppress(KeyboardInterrupt):
                server.run([listener])
        finally:
            session.jobs.close()
    print("The page is closed.")
    if (now := session.now) and now.asked.edited != session.file.stated:
        print("Its last goals were not saved.")
    if now and now.made not in (None, session.exported_plan):
        print("Its last plan was not exported.")


def _listening(port: int) -> socket.socket:
    """Before the long work, so that a port in use is told at once."""
    if not 0 <= port < 2**16:
        raise InputError(f"there is no port {port}. Give one from 1 to 65535, or leave out --port.")
    try:
        return socket.create_server((LOOPBACK, port))
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise InputError(
            f"cannot listen on port {port} ({cause}). Choose another --port."
        ) from error
