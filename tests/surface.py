"""Describes what programs can depend on: public names, their arguments, and commands' options."""

import dataclasses
import importlib
import inspect

import typer

PACKAGES = ["ddcbf_agent", "ddcbf_datasets", "ddcbf_simulator"]


def arguments(function):
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def public_class(name):
    package, _, member = name.rpartition(".")
    return getattr(importlib.import_module(package), member)


def fields(kind):
    return [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []


def options():
    """By command: each option's or argument's default."""
    found = {}
    for package in [*PACKAGES, "ddcbf_trainer"]:
        group = typer.main.get_command(importlib.import_module(f"{package}.cli").app)
        for name, command in group.commands.items():
            found[f"{package} {name}"] = {
                spelling: "required" if p.required else str(p.default)
                for p in command.params
                for spelling in p.opts + p.secondary_opts
            }
    return found
