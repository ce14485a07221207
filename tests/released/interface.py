"""What a program can depend on: the public names, their signatures and defaults, and the command's flags."""

import argparse
import enum
import inspect
from unittest import mock

import gpuproj
from gpuproj import cli


def _parameters(function):
    def default(value):
        return "required" if value is inspect.Parameter.empty else "unset" if type(value) is object else repr(value)

    return [f"{p.name} {p.kind.name} {default(p.default)}" for p in inspect.signature(function).parameters.values()]


def _flags():
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit) as parse:
        try:
            cli.main([])
        except SystemExit:
            commands = parse.call_args.args[0]._subparsers._group_actions[0].choices
    return {
        f"gpuproj {name} {flag}": [f"{action.nargs} {action.default!r}", *map(str, action.choices or ())]
        for name, parser in commands.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


def layer():
    from gpuproj.integrations.torch import Projection, ProjectionFailed

    return {each.__qualname__: _parameters(each) for each in (Projection, Projection.forward, ProjectionFailed)}


def interface():
    public = {name: getattr(gpuproj, name) for name in gpuproj.__all__ if name != "generators"}
    public |= {f"generators.{name}": getattr(gpuproj.generators, name) for name in gpuproj.generators.__all__}
    signatures, members = {}, {}
    for name, thing in public.items():
        if isinstance(thing, enum.EnumMeta):
            members[name] = [f"{member.name}={member.value}" for member in thing]
            continue
        # Only `solve` makes these two.
        if name not in ("Result", "Iterate"):
            signatures[name] = _parameters(thing)
        if isinstance(thing, type) and not hasattr(thing, "step"):
            own = {*vars(thing), *vars(thing).get("__annotations__", ())} - {"as_parts"}
            # It was released on each term, and some now inherit it.
            own |= {"place"} & set(dir(thing))
            members[name] = sorted(member for member in own if member[0] != "_")
            methods = (member for member in members[name] if inspect.isfunction(getattr(thing, member, None)))
            signatures |= {f"{name}.{member}": _parameters(getattr(thing, member)) for member in methods}
    return {"signatures": signatures, "members": members, "flags": _flags()}
