"""`dvsf open`: a server on this machine, with a live session behind a page."""

from pipeline.live.server import serve
