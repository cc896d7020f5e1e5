"""A sweep's model on the workers of a Dask cluster."""

from __future__ import annotations

import uuid
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from typing import Any

from distributed import Client, WorkerPlugin

from ..model.errors import ModelError
from .job import Ticket, hold, release


class _Holder(WorkerPlugin):
    """The scheduler hands a plugin to every worker once, also to one that joins or restarts in mid-sweep."""

    def __init__(self, ticket: Ticket) -> None:
        self.ticket = ticket

    def setup(self, worker: Any) -> None:
        hold(self.ticket)

    def teardown(self, worker: Any) -> None:
        release(self.ticket.digest)


@contextmanager
def holding(client: Client, ticket: Ticket) -> Iterator[Executor]:
    """An executor on the cluster, whose workers hold the ticket's job until the block ends."""
    name = f"ccmdp-{uuid.uuid4().hex}"
    try:
        try:
            client.register_plugin(_Holder(ticket), name=name)
        except Exception as error:
            raise ModelError(
                f"the Dask workers could not load the model ({type(error).__name__}: {error}). "
                "Install the same versions of Python and ccmdp on them as here."
            ) from error
        yield client.get_executor(pure=False)
    finally:
        with suppress(Exception):  # the scheduler may be gone, and the points that ended still count
            if client.status == "running":
                client.unregister_worker_plugin(name)
