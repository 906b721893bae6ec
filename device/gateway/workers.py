"""Where pipelines run. Here they run in the gateway's own process; `cluster` spreads them over Ray."""

from collections.abc import Callable, Iterator

from beatgraph.device.pipeline.detection import Recipe
from beatgraph.device.pipeline.jobs import Job, Outcome, Pipelines


class LocalWorkers:
    behind = False

    def __init__(self, recipe: Recipe, on_outcome: Callable[[Outcome], None]) -> None:
        self.pipelines, self._on_outcome = Pipelines(recipe), on_outcome

    def steps(self, job: Job) -> Iterator[None]:
        return map(self._on_outcome, self.pipelines.steps(job))

    async def room(self) -> None:
        """A job is done when its steps are, so there always is."""

    async def finish(self) -> None:
        """Likewise, nothing is left to wait for."""
