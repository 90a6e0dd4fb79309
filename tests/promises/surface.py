"""What a program can rely on, read from whichever release is imported."""

import importlib
import inspect

import click

import regfleet
from regfleet.cli import main


def _parameter(parameter):
    return {
        "flags": sorted([*parameter.opts, *parameter.secondary_opts]),
        "required": parameter.required,
        "takes_value": not getattr(parameter, "is_flag", False),
        "choices": sorted(getattr(parameter.type, "choices", [])),
        "variables": sorted(parameter.envvar or []),
    }


def commands():
    context = click.Context(main)
    found = {name: main.get_command(context, name) for name in main.list_commands(context)}
    return {name: {p.opts[0]: _parameter(p) for p in command.params} for name, command in found.items()}


def _signature(target):
    parameters = inspect.signature(target).parameters.values()
    return [{"name": p.name, "kind": p.kind.name, "required": p.default is p.empty} for p in parameters]


def functions():
    """The parameters of everything public that a user calls."""
    called = {name: getattr(regfleet, name) for name in regfleet.__all__}
    called = {name: target for name, target in called.items() if inspect.isfunction(target) or name == "Market"}
    called["SunSpecSimulator"] = importlib.import_module("bess_agent.sunspec.simulator").SunSpecSimulator
    return {name: _signature(target) for name, target in called.items()}


def keys(value, path=""):
    """The path of every key in nested JSON."""
    if isinstance(value, list):
        return {key for item in value for key in keys(item, f"{path}[]")}
    if isinstance(value, dict):
        return {key for name, item in value.items() for key in (f"{path}/{name}", *keys(item, f"{path}/{name}"))}
    return set()
