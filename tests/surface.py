"""Everything that a program can be written against, as a set of lines. Run this to print them."""

import argparse
import dataclasses
import inspect

import beatgraph
import beatgraph.stream
from beatgraph.cli.arguments import build_parser


def _signature(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
        yield f"{name} {place} {parameter.name}{default}"
        if parameter.kind is parameter.VAR_KEYWORD:  # keywords that are added before it move nothing for a caller
            yield from (f"{name} {earlier} {parameter.name}" for earlier in range(place))


def _library():
    for name in beatgraph.stream.__all__:
        thing = getattr(beatgraph.stream, name)
        yield name
        if inspect.isfunction(thing) or (not issubclass(thing, Exception) and name != "Graph"):
            yield from _signature(name, thing)
        for part, member in inspect.getmembers_static(thing) if name == "Graph" else vars(thing).items():
            if not part.startswith("_") and (name != "Graph" or part in ("load", "states")):
                yield f"{name}.{part}"
                yield from _signature(f"{name}.{part}", getattr(thing, part)) if inspect.isroutine(member) else ()
    public = ("engine", "peak_states")
    yield from (f"Graph.{f.name}" for f in dataclasses.fields(beatgraph.stream.Graph) if f.name in public)


def _package():
    for name in ("read", "analyze", "listen", "sessions", "from_intervals"):
        yield from _signature(f"beatgraph.{name}", getattr(beatgraph, name))
    for name in ("Beats", "Recording", "Listener", "StoredSession"):
        kind = getattr(beatgraph, name)
        for part in (part for part in {*vars(kind), *inspect.get_annotations(kind)} if not part.startswith("_")):
            yield f"beatgraph.{name}.{part}"
            member = getattr(kind, part, None)
            yield from _signature(f"beatgraph.{name}.{part}", member) if inspect.isfunction(member) else ()


def _commands():
    [commands] = [action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction)]
    for command, parser in commands.choices.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.dest.upper()]:
                said = f"beatgraph {command} {flag}"
                yield f"{said} {type(action).__name__.strip('_')} {action.nargs} {action.default!r} {action.required}"
                yield from (f"{said} {choice}" for choice in action.choices or ())


def surface():
    return {*_library(), *_package(), *_commands()}


if __name__ == "__main__":
    print(*sorted(surface()), sep="\n")
