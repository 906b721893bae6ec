"""Reading a TOML table key by key, so that every mistake is named with its place."""

import codecs
import difflib
import math
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any, NoReturn

REQUIRED: Any = object()


class Table:
    def __init__(self, values: object, place: str, error: type[Exception]) -> None:
        self.place, self._error = place, error
        if not isinstance(values, dict):
            self.fail(f"expected a table, found {values!r}")
        self._values: dict[str, Any] = values
        self._asked: list[str] = []

    @classmethod
    def read(cls, path: Path, error: type[Exception]) -> "Table":
        try:
            data = path.read_bytes()
            wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
            return cls(tomllib.loads(data.decode("utf-16" if wide else "utf-8-sig")), str(path), error)
        except OSError as problem:
            raise error(f"{path}: {problem.strerror}") from None
        except (tomllib.TOMLDecodeError, UnicodeDecodeError, RecursionError) as problem:
            raise error(f"{path}: not valid TOML: {problem}") from None

    def fail(self, problem: str) -> NoReturn:
        raise self._error(f"{self.place}: {problem}")

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def get(self, key: str, kind: type | tuple[type, ...], wanted: str, default: Any = REQUIRED) -> Any:
        self._asked.append(key)
        if key not in self._values:
            if default is REQUIRED:
                near = difflib.get_close_matches(key, [k for k in self._values if k not in self._asked], 1)
                self.fail(f"`{key}` is missing" + (f" (is `{near[0]}` meant to be it?)" if near else ""))
            return default
        value = self._values[key]
        if not isinstance(value, kind) or (isinstance(value, bool) and kind is not bool):
            self.fail(f"`{key}` must be {wanted}, not {value!r}")
        return value

    def number(self, key: str, default: float = REQUIRED, *, positive: bool = False) -> float:
        value = float(self.get(key, (int, float), "a number", default))
        if key in self and not (0 <= value < math.inf and (value > 0 or not positive)):
            self.fail(f"`{key}` must be finite and {'above zero' if positive else 'zero or more'}, not {value:g}")
        return value

    def text(self, key: str, default: str = REQUIRED, *, among: Collection[str] = ()) -> str:
        value: str = self.get(key, str, "text", default)
        if among and value not in among:
            self.fail(f"`{key}` must be one of {', '.join(among)}, not {value!r}")
        return value

    def texts(self, key: str, default: list[str] = REQUIRED) -> list[str]:
        """A list of texts, or one text."""
        value = self.get(key, (list, str), "a list of texts", default)
        values: list[str] = [value] if isinstance(value, str) else value
        if not all(isinstance(item, str) for item in values):
            self.fail(f"`{key}` must be a list of texts, not {value!r}")
        return values

    def table(self, key: str) -> "Table":
        return Table(self.get(key, dict, "a table", {}), f"{self.place}: [{key}]", self._error)

    def tables(self, key: str, each: str) -> list["Table"]:
        rows = self.get(key, list, "a list of tables")
        return [Table(row, f"{self.place}: {each} {i}", self._error) for i, row in enumerate(rows, 1)]

    def version(self, newest: int) -> int:
        version: int = self.get("version", int, "a whole number")
        if not 1 <= version <= newest:
            self.fail(f"version {version} is not one that this beatgraph reads (the newest is {newest})")
        return version

    def finish(self) -> None:
        """Refuse the keys that nobody asked for: they are most likely misspelt."""
        for key in self._values:
            if key not in self._asked:
                near = difflib.get_close_matches(key, self._asked, 1)
                self.fail(f"unknown key `{key}`" + (f" (did you mean `{near[0]}`?)" if near else ""))
