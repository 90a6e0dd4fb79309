"""Warnings for options that are accepted, but change nothing in the run at hand."""

import os

import click
from click.core import ParameterSource

from regfleet.cli.setting_use import USES, Run, why_unused


def warn_unused(why: str, *names: str) -> None:
    """Warn of each of these options that was given to this command."""
    context = click.get_current_context()
    warned = context.meta.setdefault(__name__, set())
    for option in context.command.params:
        if option.name in names and _is_given(context, option) and option.name not in warned:
            warned.add(option.name)
            flag = option.secondary_opts[0] if context.params[option.name] is False else option.opts[0]
            click.echo(f"Warning: {flag} has no effect here: {why}.", err=True)


def warn_unused_settings(run: Run) -> None:
    for name in USES:
        if why := why_unused(name, run):
            warn_unused(why, name)


def _is_given(context: click.Context, option: click.Parameter) -> bool:
    """A variable for all commands is like the fleet file: it is there for whichever process needs it."""
    source = context.get_parameter_source(option.name or "")
    if source is ParameterSource.ENVIRONMENT:
        return bool(option.envvar and os.environ.get(option.envvar[0]))
    return source is ParameterSource.COMMANDLINE
