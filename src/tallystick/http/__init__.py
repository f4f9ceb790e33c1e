"""The HTTP plumbing that the log's server and the witness share, on uvicorn and Starlette.

In the order in which a request meets them:

- `running` listens, runs uvicorn, and drains on a signal.
- `connection` parses one connection's requests, and limits the size of their heads and the time that they take.
- `guard` is the middleware around every route. It limits load, answers errors, and logs and counts each request.
- `bodies` limits the memory that request and response bodies take.
- `workers` has the thread pools for blocking work, and limits on concurrent work.
- `problems` turns exceptions into error responses, and `observing` writes the process's own log and metrics.
- `limits` has the numbers.

`retry_after` serves the calls that a server makes to others.

Rules:

- Nothing here imports `log` or `store`, because a witness must run without them.
- Whatever a client can make the process wait for or keep in memory has a limit.
- No log line or metric contains an event's values, a request's path or query, or a secret.
- Error codes, metric names and labels, log field names and the logger's name are released, and must not change.
"""
