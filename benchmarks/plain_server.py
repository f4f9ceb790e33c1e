"""The same web stack, committing each request to the plain table. It checks no signature."""

import asyncio
import socket
import sys
from concurrent.futures import ThreadPoolExecutor

import uvicorn
from starlette.responses import JSONResponse
from starlette.routing import Route, Router

from benchmarks.plain import PlainSqlite

table, writer = PlainSqlite(sys.argv[1]), ThreadPoolExecutor(1)


async def append(request):
    await asyncio.get_running_loop().run_in_executor(writer, table.append, [await request.body()])
    return JSONResponse({"ok": True}, 201)


listener = socket.create_server(("127.0.0.1", 0), backlog=2048)
print(f"Listening on http://127.0.0.1:{listener.getsockname()[1]}", flush=True)
app = Router([Route("/v1/logs/{log}/events", append, methods=["POST"])])
uvicorn.Server(uvicorn.Config(app, access_log=False, log_level="warning", lifespan="off")).run([listener])
