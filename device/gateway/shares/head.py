"""The head starts a worker for each share, and gathers their health, counts and log. No packet passes through it.

It is given events only if it has a sink that cannot be spread, such as a file.
"""

import asyncio
import contextlib
import logging
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from beatgraph.device.errors import UserError
from beatgraph.device.gateway import service
from beatgraph.device.gateway.cluster import RESTARTING, join, losses_of
from beatgraph.device.gateway.delivery.backlog import BATCH
from beatgraph.device.gateway.dispatcher import Dispatcher
from beatgraph.device.gateway.health import Answer, Health, OwnOverview, together
from beatgraph.device.gateway.live import LiveView
from beatgraph.device.gateway.metrics import Metrics
from beatgraph.device.gateway.restart.memory import Memory
from beatgraph.device.gateway.shares.plan import orders_for, plan
from beatgraph.device.gateway.shares.worker import Report, Worker
from beatgraph.device.pipeline.detection import Recipe
from beatgraph.device.pipeline.jobs import Outcome
from beatgraph.device.retry import NOT_REACHED
from beatgraph.device.settings import Settings
from beatgraph.device.sink import Event, Sink
from beatgraph.device.source import IndivisibleError, Source

log = logging.getLogger(__name__)
_RETRY_S, _GATHER_S, _ANSWER_S, _LONGEST_STOP_S = 0.5, 0.02, 2.0, 30.0
_SLOW_START_S = 60.0
_REMEMBERED = 20_000  # events of one worker, to know those that it makes again


def _without_news(problem: str) -> Health:
    return Health(problem, [], [], Counter(), {})


@dataclass
class _Followed:
    actor: Any
    health: Health = field(default_factory=lambda: _without_news(NOT_REACHED))
    life: str = ""  # empty while it is lost
    routed: str = ""  # the last batch of events that our own sinks were given
    taken: str = ""  # and the last that they have
    doubt_at: float = field(default_factory=lambda: time.monotonic() + _SLOW_START_S)
    patient_until: float = field(default_factory=lambda: time.monotonic() + _LONGEST_STOP_S)
    given: dict[tuple[str, str, bool], None] = field(default_factory=dict)

    def is_new(self, event: Event) -> bool:
        if event.type == "trace":
            return True
        is_repeat, self.given[event.key] = event.replayed and event.key in self.given, None
        if len(self.given) > 2 * _REMEMBERED:
            self.given = dict.fromkeys(list(self.given)[-_REMEMBERED:])
        return not is_repeat


class Head:
    is_journaled = False

    def __init__(self, ray: Any, actors: list[Any], dispatcher: Dispatcher, own_sinks: Dispatcher) -> None:
        self._ray, self._workers = ray, list(map(_Followed, actors))
        self._metrics, self._overview, self._own_sinks = dispatcher.metrics, OwnOverview(None, dispatcher), own_sinks
        self._following: list[asyncio.Task[bool]] = []
        self._news: dict[str, None] = {}
        self._stopping = False
        # With others to serve, a sink that has stalled falls behind alone.
        self._has_one_sink = len(own_sinks.deliveries) == 1 and len(dispatcher.deliveries) == 1

    def start(self) -> None:
        self._following = [asyncio.create_task(self._follow(worker)) for worker in self._workers]

    async def run(self) -> None:
        """A worker ends by itself only on an error."""
        await asyncio.wait(self._following, return_when=asyncio.FIRST_COMPLETED)

    async def finish(self, _hurry: asyncio.Event) -> None:
        self._stopping = True
        await asyncio.wait(self._following)

    def close(self) -> None:
        for failure in filter(None, [following.exception() for following in self._following]):
            raise failure

    @property
    def lost_nothing(self) -> bool:
        return all(following.result() for following in self._following)

    def health(self) -> Health:
        return together(self._overview.health(), [worker.health for worker in self._workers])

    async def ask(self, question: Callable[..., Answer], *arguments: Any) -> list[Answer]:
        async def answers(worker: _Followed) -> list[Answer]:
            with contextlib.suppress(TimeoutError, *losses_of(self._ray)):
                return list(await asyncio.wait_for(worker.actor.ask.remote(question, *arguments), _ANSWER_S))
            return []

        asked = await asyncio.gather(*(answers(worker) for worker in self._workers if worker.life))
        return [answer for each in asked for answer in each]

    async def _follow(self, worker: _Followed) -> bool:
        while True:
            try:
                report = await self._next_report(worker)
            except losses_of(self._ray) as problem:
                if getattr(problem, "actor_init_failed", False):
                    raise UserError(f"cluster: a worker cannot be started: {str(problem).strip()[-400:]}") from None
                self._lose(worker)
                await asyncio.sleep(_RETRY_S)
                continue
            except self._ray.exceptions.RayTaskError as problem:
                raise problem.cause from None
            except TimeoutError:
                log.warning("cluster: a worker did not come back in time to give its last beats")
                return False
            self._take_news(worker, report)
            if isinstance(report.outcome, BaseException):
                raise report.outcome
            if report.outcome is not None:
                return report.outcome
            if report.events:
                if report.batch != worker.routed:
                    self._own_sinks.route(Outcome(list(filter(worker.is_new, report.events))))
                    worker.routed = report.batch
                # Not for ever, as on a full disk: the worker must hear of a stop. It offers this batch again.
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._own_sinks.passed(even_stalled=self._has_one_sink), _ANSWER_S)
                    worker.taken = report.batch
                await asyncio.sleep(_GATHER_S * (len(report.events) < BATCH))  # a call costs as much as many events

    async def _next_report(self, worker: _Followed) -> Report:
        """Once stopping, it does not wait for ever."""
        report: asyncio.Future[Report] = asyncio.ensure_future(worker.actor.report.remote(worker.taken, self._stopping))
        while True:
            worker.patient_until = worker.patient_until if self._stopping else time.monotonic() + _LONGEST_STOP_S
            if time.monotonic() > worker.patient_until:
                raise TimeoutError
            if not worker.life and time.monotonic() > worker.doubt_at:
                worker.doubt_at = time.monotonic() + _SLOW_START_S
                log.warning("cluster: a worker has not started; it may be compiling, or its node may lack beatgraph")
            if (await asyncio.wait([report], timeout=_ANSWER_S))[0]:
                return report.result()

    def _lose(self, worker: _Followed) -> None:
        if worker.life:
            log.warning("cluster: a worker was lost; resuming it from its checkpoint")
        worker.life, worker.health = "", _without_news("a worker was lost, and is being started again")

    def _take_news(self, worker: _Followed, report: Report) -> None:
        if report.life != worker.life:
            self._lose(worker)
            log.info("cluster: a worker is ready, as process %d", report.process)
        worker.life, worker.health = report.life, report.health
        worker.patient_until = time.monotonic() + _LONGEST_STOP_S
        self._metrics.counts.update(report.counts)
        for level, line in report.lines:
            if level > logging.INFO:
                log.log(level, "%s", line)
            else:
                self._news[line] = None
        # Whoever waits for "listening" must find all of the source listened to.
        if len(self._news) > BATCH or not any(each.health.source_problem for each in self._workers):
            for line in self._news:
                log.info("%s", line)
            self._news.clear()


async def serve_cluster(
    settings: Settings,
    recipe: Recipe,
    source: Source,
    display: service.Display | None,
    web: service.Monitor | None,
    *more: Sink,
) -> bool:
    """Like `service.serve`, which it falls back on if the source cannot be divided."""
    assert settings.cluster
    orders = orders_for(settings, sinks := service.open_sinks(settings, *more))
    ray = join(settings.cluster)
    try:
        places = plan(ray, orders, source)
    except IndivisibleError as reason:
        if settings.share:
            raise UserError(f"--share: this source cannot be divided: {reason}") from None
        log.warning("cluster: this source cannot be divided (%s), so it runs in this process alone", reason)
        ray.shutdown()
        return await service.serve_sinks(settings, recipe, source, sinks, None, display, web)
    # It connects to the spread sinks too: to say that the gateway is online, and to send what an earlier run spooled.
    dispatcher = service.dispatcher_for(settings, sinks, bool(display))
    own = [each for url, each in zip(sinks, dispatcher.deliveries, strict=True) if url not in orders.settings.to]
    extras = sorted({kind for each in own for kind in each.sink.extras} | set(LiveView.extras if display else ()))
    if "trace" in extras:
        log.warning("cluster: the terminal's view and --record bring every sample to this process")
    if service.resumes(settings, source):
        # The head keeps no journal. It claims one for its identity, by which the broker knows the workers in each run.
        claim = service.journal_for(settings, dispatcher.metrics, "\nhead")
        identity = Memory(claim.folder).identity
        orders = orders._replace(journal_name="" if settings.name else identity)
        places = [(replace(share, run=identity or share.run), place) for share, place in places]
    actor = ray.remote(**RESTARTING)(Worker)
    actors = [
        actor.options(scheduling_strategy=place).remote(orders, recipe, share, extras if own or display else None)
        for share, place in places
    ]
    head = Head(ray, actors, dispatcher, Dispatcher(own, Metrics(), dispatcher.view))  # the workers count the beats
    try:
        async with web(settings, head, dispatcher.metrics) if web else contextlib.nullcontext():
            return await service.run_until_stopped(dispatcher, head, head.run, None, display) and head.lost_nothing
    finally:
        ray.shutdown()
