"""A stage of a stream's pipeline keeps its own state, and saves and restores it itself."""

from typing import Any, ClassVar, TypeAlias

#: Values that msgpack can hold. They go into the journal, so a change to what a stage saves needs a migration.
Saved: TypeAlias = dict[str, Any]


class Stage:
    SAVED: ClassVar[tuple[str, ...]]

    def save(self) -> Saved:
        return {name: getattr(self, name) for name in self.SAVED}

    def restore(self, saved: Saved) -> None:
        for name in self.SAVED:
            setattr(self, name, saved[name])
