"""Workers on a Dask cluster. The run sends them all that they need, so they need no shared disk."""

import asyncio
import logging
import pickle
import time
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple
from uuid import uuid4

from ems_features.errors import InputError
from ems_features.workers import Item, Result, Shared, Workers
from pipelines.cluster.tasks import OtherCodeError, SharedTask, code_in_use, own_copy, run_item
from pipelines.config.sections import DaskSettings
from pipelines.support.deadline import in_background

# Results wait for those before them, so some more items than threads must be under way.
_ITEMS_PER_THREAD = 4
_LOOK_AGAIN_S = 0.5
# A healthy scheduler can be busy for longer than it takes to accept a connection.
_TIMEOUTS_OF_SILENCE = 3
_CLOSING_S = 2
_OR_ALONE = "To run on this machine alone, add --set dask.scheduler=."


def open_workers(settings: DaskSettings) -> Workers:
    """Workers on the configured cluster, or in this process if there is none."""
    return ClusterWorkers(settings) if settings.scheduler else Workers()


class ClusterWorkers(Workers):
    """Workers that connect only when there is an item to send, so a run with none needs no cluster."""

    is_remote = True

    def __init__(self, settings: DaskSettings) -> None:
        self._settings = settings
        self._cluster: _Cluster | None = None

    def map(
        self, function: Callable[[Shared, Item], Result], items: Iterable[Item], shared: Shared
    ) -> Iterator[Result]:
        """Yield the results in the items' order. Raises `InputError` if the cluster fails."""
        batch: _Batch | None = None
        try:
            for item in items:
                self._cluster = self._cluster or _Cluster(self._settings)
                batch = batch or _Batch(self._cluster, function, shared)
                while not batch.send(item):
                    yield from batch.next_results()
            while batch and batch.sent:
                yield from batch.next_results()
        finally:
            if batch:
                batch.release()

    def close(self) -> None:
        """Disconnect. The cluster keeps running."""
        if self._cluster:
            self._cluster.close()
            self._cluster = None


class _Cluster:
    """A connection to a scheduler, which turns Dask's failures into messages for the user."""

    def __init__(self, settings: DaskSettings) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError(
                f"`dask.scheduler` is set, but Dask is not installed. Install the extra: "
                f"pip install 'ems-features[dask]'. {_OR_ALONE}"
            ) from None
        self.dask: Any = distributed
        self._address, self._timeout_s = settings.scheduler, settings.timeout_s
        self._silence_s = _TIMEOUTS_OF_SILENCE * settings.timeout_s
        # Dask's tracebacks would only repeat our own errors.
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        try:
            in_background(lambda: asyncio.run(self._greet())).result(self._timeout_s + 2 * _LOOK_AGAIN_S)
            self.client = in_background(
                lambda: self.dask.Client(self._address, timeout=self._timeout_s, set_as_default=False)
            ).result(self._silence_s)
        except (OSError, RuntimeError, TypeError) as error:
            raise InputError(
                f"No Dask scheduler answers at {self._address} ({str(error) or 'it stays silent'}). "
                f"Start one there with `dask scheduler`, or correct `dask.scheduler`. {_OR_ALONE}"
            ) from None

    def close(self) -> None:
        with suppress(OSError):
            in_background(self.client.close).result(_CLOSING_S)

    def threads(self) -> dict[str, int]:
        """The threads of each worker, by address. If there is no worker, waits for one to restart."""
        deadline = time.monotonic() + self._timeout_s
        while not (threads := self._threads_now()):
            if time.monotonic() > deadline:
                raise InputError(
                    f"The Dask cluster at {self._address} has had no worker for {self._timeout_s:g} s. Start "
                    f"some with `dask worker {self._address}`, or raise `dask.timeout_s`. {_OR_ALONE}"
                )
            time.sleep(_LOOK_AGAIN_S)
        return threads

    def require_our_code(self, module: str) -> None:
        """Raise `InputError` unless the workers have the run's code and the scheduler can import it."""
        with self.explaining_failures():
            try:
                self._while_answering(lambda: self.client.run_on_scheduler(code_in_use, module))
            except ImportError as error:
                raise self._other_code("The scheduler", error, module) from None
            found = self._while_answering(lambda: self.client.run(code_in_use, module, on_error="return"))
        for address, code in found.items():
            # A worker that has just died answers with an OSError, and gets no work.
            if code != code_in_use(module) and not isinstance(code, OSError):
                raise self._other_code(f"The worker {address}", code, module)

    def fetch(self, task: Any) -> Future[bytes]:
        """Start fetching a task's result. Dask's own `result` would wait forever for a lost worker."""

        async def result() -> bytes:
            return bytes(await task)

        return asyncio.run_coroutine_threadsafe(result(), self.client.loop.asyncio_loop)

    def result(self, fetched: Future[bytes], module: str) -> Any:
        with self.explaining_failures():
            try:
                return pickle.loads(fetched.result())
            except OtherCodeError as error:
                raise self._other_code("A worker that joined late", error.args[0], module) from None

    @contextmanager
    def explaining_failures(self) -> Iterator[None]:
        try:
            yield
        except self.dask.KilledWorker:
            raise InputError(
                f"Workers of the Dask cluster at {self._address} keep dying on one task. See their logs; "
                "the usual cause is too low a --memory-limit."
            ) from None
        except Exception as error:
            is_lost = isinstance(error, CancelledError | self.dask.comm.CommClosedError)
            if not isinstance(error, InputError) and (is_lost or self.client.status != "running"):
                raise self._lost() from None
            raise

    async def _greet(self) -> None:
        """Test the port, since Dask's client would wait forever on one that accepts and stays silent."""
        security = self.dask.Security().get_connection_args("client")
        greeting = self.dask.comm.connect(self._address, self._timeout_s, **security)
        await (await asyncio.wait_for(greeting, self._timeout_s + _LOOK_AGAIN_S)).close()

    def _threads_now(self) -> dict[str, int]:
        with self.explaining_failures():
            asked = in_background(self.client.nthreads)
            # Dask would wait for ever on a scheduler that keeps its connections open.
            if not wait([asked], self._silence_s).done:
                raise self._lost(f" for {self._silence_s:g} s")
            return dict(asked.result())

    def _while_answering(self, call: Callable[[], Any]) -> Any:
        """The call may take any time, as long as the scheduler answers other questions."""
        called = in_background(call)
        while not wait([called], _LOOK_AGAIN_S).done:
            self._threads_now()
        return called.result()

    def _lost(self, how_long: str = "") -> InputError:
        return InputError(
            f"The Dask scheduler at {self._address} stopped answering{how_long}. Start it again, and run "
            f"again: the finished stages are kept. {_OR_ALONE}"
        )

    def _other_code(self, who: str, theirs: dict[str, str] | Exception, module: str) -> InputError:
        if isinstance(theirs, Exception):
            fault = f"cannot load ems-features ({theirs})"
        else:
            ours = code_in_use(module)
            different = (name for name in ours if theirs.get(name) != ours[name])
            fault = "has " + ", ".join(f"{name} {theirs.get(name)}, not {ours[name]}" for name in different)
        return InputError(
            f"{who} of the Dask cluster at {self._address} {fault}. Install there what is installed here, "
            "and restart it."
        )


class _Sent(NamedTuple):
    worker: str
    task: Any
    fetched: Future[bytes]


class _Batch:
    """The items of one `map` that are under way."""

    def __init__(self, cluster: _Cluster, function: Callable[[Any, Any], Any], shared: Any) -> None:
        self._cluster, self._module = cluster, function.__module__
        self._threads = cluster.threads()
        cluster.require_our_code(self._module)
        self.sent: deque[_Sent] = deque()
        self._copies: dict[str, Any] = {}
        # A task's argument stays on the scheduler, whereas scattered data is lost with its worker.
        packed = pickle.dumps((function, shared))
        self._shared_task = self._submit(SharedTask, packed, self._module, code_in_use(self._module))

    def send(self, item: Any) -> bool:
        """Submit an item. Returns False instead if no thread is free, or too many results are waiting."""
        busy = Counter(sent.worker for sent in self.sent if not sent.fetched.done())
        worker = min(self._threads, key=lambda address: busy[address] / self._threads[address])
        is_full = len(self.sent) >= _ITEMS_PER_THREAD * sum(self._threads.values())
        if is_full or busy[worker] >= self._threads[worker]:
            return False
        if worker not in self._copies:
            self._copies[worker] = self._submit(own_copy, self._shared_task, on=worker)
        task = self._submit(run_item, self._copies[worker], pickle.dumps(item), on=worker)
        self.sent.append(_Sent(worker, task, self._cluster.fetch(task)))
        return True

    def next_results(self) -> Iterator[Any]:
        """Yield the next result if it is ready. Otherwise wait briefly for any item to end."""
        if self.sent[0].fetched.done():
            first = self.sent.popleft()
            first.task.release()
            yield self._cluster.result(first.fetched, self._module)
            return
        wait([sent.fetched for sent in self.sent if not sent.fetched.done()], _LOOK_AGAIN_S, FIRST_COMPLETED)
        self._threads = self._cluster.threads()

    def release(self) -> None:
        """Free the cluster's memory, and drop the tasks that have not begun."""
        for sent in self.sent:
            sent.fetched.cancel()
        for task in (*(sent.task for sent in self.sent), *self._copies.values(), self._shared_task):
            task.release()

    def _submit(self, function: Any, *arguments: Any, on: str | None = None) -> Any:
        """Submit a task, preferably `on` that worker. If the worker dies, the scheduler finds another."""
        place = {"workers": [on], "allow_other_workers": True} if on else {}
        with self._cluster.explaining_failures(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            key = f"ems_{function.__name__}-{uuid4().hex}"
            return self._cluster.client.submit(function, *arguments, key=key, **place)
