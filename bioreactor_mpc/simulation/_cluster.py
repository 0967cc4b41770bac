"""Calls on a Dask cluster. joblib's own back end waits for good when one of them is lost."""

from __future__ import annotations

import contextlib
import math
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from .._errors import RunError

_PATIENCE = 30.0  # seconds without any worker, at least: time for Dask to restart one
_CLOSED = "the Dask client was closed, or lost its scheduler."
_AGAIN = "Connect a new Client, and sweep the cases that are left."
_WAIT = (
    "Start workers, or wait longer with "
    'joblib.parallel_config(backend="dask", wait_for_workers_timeout=SECONDS).'
)


def dask_backend() -> Any:
    """joblib's active back end if that is Dask's, and otherwise None."""
    from joblib.parallel import get_active_backend

    backend = get_active_backend()[0]
    return backend if hasattr(backend, "wait_for_workers_timeout") else None


def on_cluster(backend: Any, calls: Mapping[int, Callable[[], Any]]) -> Iterator[tuple[int, Any]]:
    """Each call's number and result, as they finish; None for a call that kills its worker."""
    suspects = []
    with backend.retrieval_context():  # A caller that is itself on a worker gives up its place.
        for index, result in _round(backend, calls):
            if result is None:
                suspects.append(index)
            else:
                yield index, result
        # A worker can die for another's fault. Only running alone shows whose it is.
        for index in suspects:
            yield from _round(backend, {index: calls[index]}, again=True)


def _round(
    backend: Any, calls: Mapping[int, Callable[[], Any]], *, again: bool = False
) -> Iterator[tuple[int, Any]]:
    """Start each call once. One that is lost with its worker gives None."""
    from distributed import KilledWorker, as_completed

    client, name = backend.client, f"sweep-{uuid.uuid4().hex}"
    patience = max(backend.wait_for_workers_timeout or math.inf, _PATIENCE)
    waiting = {}
    with _connected(client):
        finished = as_completed(loop=client.loop, with_results=True, raise_errors=False)
    try:
        with _connected(client):
            for index, call in calls.items():
                options = {**backend.submit_kwargs, "key": f"{name}-{index}"}
                future = client.submit(_Once(call, [name, str(index)]), **options)
                waiting[future] = index
                finished.add(future)
        asked = staffed = time.monotonic()
        while waiting:
            for future, result in finished.next_batch(block=False):
                if future.cancelled():
                    raise RunError(_CLOSED, _AGAIN)
                # Dask hands an error over as its type, its value and its traceback.
                error = result[1] if future.status == "error" else None
                if error is not None and not isinstance(error, KilledWorker):
                    raise error
                if isinstance(result, KeyboardInterrupt):
                    raise result
                future.release()
                yield waiting.pop(future), None if error else result
                staffed = time.monotonic()
            time.sleep(0.01)
            if waiting and time.monotonic() > asked + 1:
                asked = time.monotonic()
                with _connected(client):
                    staffed = asked if client.nthreads() else staffed
                    if asked - staffed < patience:
                        continue
                    took_the_last_worker = again and client.get_metadata([name], default={})
                if not took_the_last_worker:
                    raise RunError(f"the Dask cluster has had no worker for {patience:g} s.", _WAIT)
                yield from ((index, None) for index in waiting.values())
                return
    finally:
        if client.status == "running":
            with contextlib.suppress(OSError):
                client.cancel(list(waiting))
                client.set_metadata([name], {})


class _Once:
    """A call that gives None when it is repeated. Dask repeats one whose worker has died."""

    def __init__(self, call: Callable[[], Any], mark: list[str]) -> None:
        self._call, self._mark = call, mark

    def __call__(self) -> Any:
        from distributed import get_client
        from joblib import parallel_config

        client = get_client()
        if client.get_metadata(self._mark, default=False):
            return None
        client.set_metadata(self._mark, True)
        try:
            with parallel_config(backend="sequential"):  # The other cases fill the cluster already.
                return self._call()
        except KeyboardInterrupt as interrupt:
            return interrupt  # It is for the caller. Raised here, it would close the worker.


@contextlib.contextmanager
def _connected(client: Any) -> Iterator[None]:
    """Dask has many errors for a connection that is gone. Make one of them."""
    if client.status != "running":
        raise RunError(_CLOSED, _AGAIN)
    try:
        yield
    except Exception as error:
        if client.status == "running" and not isinstance(error, OSError):
            raise
        raise RunError(_CLOSED, _AGAIN) from error
