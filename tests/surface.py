"""The public surface as plain data, for comparing it with a release's."""

import argparse
import inspect

import adazeta
from adazeta.cli.main import build_parser


def parameters(function):
    def default(parameter):
        return "required" if parameter.default is parameter.empty else repr(parameter.default)

    found = inspect.signature(function).parameters.values()
    return [[parameter.name, parameter.kind.name, default(parameter)] for parameter in found]


def own_members(cls):
    """The public methods and properties that adazeta defines, and not torch or transformers."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("adazeta.")]
    names = {name for base in ours for name in vars(base) if not name.startswith("_")}
    return {name: inspect.getattr_static(cls, name) for name in sorted(names)}


def signatures():
    found = {}
    for name in adazeta.__all__:
        exported = getattr(adazeta, name)
        found[name] = parameters(exported)
        for member, value in own_members(exported).items() if inspect.isclass(exported) else ():
            found[f"{name}.{member}"] = parameters(value) if inspect.isfunction(value) else []
    return found


def flags():
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{command} {name}": {
            "type": action.type.__name__ if action.type in (int, float) else "text",
            "values": action.nargs,
            "required": action.required,
            "choices": list(action.choices or ()),
        }
        for command, parser in commands.choices.items()
        for action in parser._actions
        for name in action.option_strings or [action.dest]
    }
