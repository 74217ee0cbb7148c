"""From a TOML file to an experiment, with every key checked."""

import dataclasses
import difflib
import importlib
import math
import pkgutil
import tomllib
import typing
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

from experiments._running import checksums
from experiments._running.base import Base, Stop
from experiments._running.modules import named_object
from experiments._running.text import read_text

_WORDING = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotes"}


def read_config(path: Path, data: Path, quick: bool, settings: Sequence[str] = ()) -> Base:
    """The experiment that the file describes; if `quick`, with the values of its [quick] table.

    `settings` such as "ks=[5, 10]" replace the values of both.
    """
    changes = dict(map(_setting, settings))
    checksums.forget()
    try:
        return _experiment(tomllib.loads(read_text(path)), data, quick, changes)
    except OSError as error:
        raise Stop(f"Cannot read the config {path}: {error.strerror}.") from None
    except tomllib.TOMLDecodeError as error:
        raise Stop(f"{path} is not valid TOML: {error}.") from None
    except Stop as error:
        raise Stop(f"{path}: {error}") from None


def resolved(experiment: Base) -> dict[str, Any]:
    """Every key with the value in force, defaults included."""
    values = dataclasses.asdict(experiment)
    del values["data"]
    lists = {key: list(value) for key, value in values.items() if isinstance(value, tuple)}
    name = type(experiment).__module__.removeprefix("experiments.")
    return {"experiment": name} | values | lists


def _setting(text: str) -> tuple[str, Any]:
    """The value is TOML, or else text, whose quotes a shell would have removed."""
    key, sign, value = map(str.strip, text.partition("="))
    if not (key and sign and value):
        raise Stop(f'--set takes KEY=VALUE, as in --set "ks=[5, 10]", but got {text!r}.')
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key, value


def _experiment(config: dict[str, Any], data: Path, quick: bool, changes: dict[str, Any]) -> Base:
    config |= changes
    kind = _find(config.pop("experiment", None))
    types = typing.get_type_hints(kind, include_extras=True)
    del types["data"], types["grid"]
    overrides = config.pop("quick", {})
    if not isinstance(overrides, dict):
        raise Stop("quick must be a table: a line [quick], then the keys that --quick changes.")
    values, overrides = (
        _checked_table(config, types, ""),
        _checked_table(overrides, types, "quick."),
    )
    for field in dataclasses.fields(kind):
        is_required = field.default is field.default_factory is dataclasses.MISSING
        if is_required and field.name in types.keys() - values.keys():
            raise Stop(f"the key {field.name} is missing. It belongs above [quick].")
    if quick and not overrides:
        raise Stop("--quick needs a [quick] table, with smaller values for some keys.")
    overrides = {key: value for key, value in overrides.items() if key not in changes}
    return kind(data=data, **(values | overrides if quick else values))


def _find(name: Any) -> type[Base]:
    modules = pkgutil.iter_modules([str(Path(__file__).parents[1])])
    names = [module.name for module in modules if not module.name.startswith("_")]
    if name in names:
        return importlib.import_module(f"experiments.{name}").Experiment
    advice = f"must be one of {', '.join(names)}, or a module of yours that defines Experiment"
    if not isinstance(name, str):
        raise Stop(f"experiment {'is missing' if name is None else f'is {name!r}'}, but {advice}.")
    try:
        kind = named_object(f"{name}:Experiment")
    except Stop as error:
        raise Stop(f"experiment is {name!r}, but {advice}. {error}") from None
    if not (isinstance(kind, type) and issubclass(kind, Base)):
        raise Stop(f"{name}.Experiment must be a dataclass that derives from experiments.Base.")
    return kind


def _checked_table(table: dict[str, Any], types: dict[str, Any], prefix: str) -> dict[str, Any]:
    for key in table:
        if key not in types:
            raise Stop(f"unknown key {prefix}{key}. {_suggestion(key, types)}")
    return {key: _checked(prefix + key, value, types[key]) for key, value in table.items()}


def _suggestion(key: str, known: Collection[str]) -> str:
    close = difflib.get_close_matches(key.lower(), known, n=1)
    return f"Did you mean {close[0]}?" if close else f"The keys are {', '.join(known)}."


def _checked(key: str, value: Any, kind: Any) -> Any:
    def require(holds: bool, wording: str) -> None:
        if not holds:
            raise Stop(f"{key} must be {wording}, but is {value!r}.")

    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin is tuple:
        require(isinstance(value, list) and len(value) > 0, "a list in brackets, and not empty")
        return tuple(_checked(f"each of {key}", entry, arguments[0]) for entry in value)
    if origin is dict:
        require(isinstance(value, dict), 'a table such as { "name" = 1 }')
        names = (_checked(f"each name in {key}", name, arguments[0]) for name in value)
        return {name: _checked(f"{key}.{name}", value[name], arguments[1]) for name in names}
    if origin is Annotated:
        value = _checked(key, value, arguments[0])
        require(arguments[1].holds(value), arguments[1].wording)
    elif origin is Literal:
        require(value in arguments, f"one of {', '.join(map(repr, arguments))}")
    elif kind is float:
        require(type(value) in (int, float) and math.isfinite(value), _WORDING[float])
        return float(value)
    else:
        require(type(value) is kind, _WORDING[kind])
    return value
