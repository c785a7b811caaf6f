"""Every public name, argument, report entry and flag is in `surface.txt`, since programs rely on each.

After adding one, run `python tests/test_surface.py`. A line that was released must never go, or change other than
by gaining an optional argument at its end.
"""

import argparse
import dataclasses
import inspect
import runpy
from pathlib import Path

import jaxemu as je
from jaxemu._cli._arguments import parser
from saved.make import newest_files

HERE = Path(__file__).parent
PINNED = HERE / "surface.txt"


def returned_classes():
    listing = runpy.run_path(str(HERE.parent / "docs" / "models.py"))
    return [listing[name] for name in listing["__all__"]]


def saved_models():
    return {name: je.load(path) for name, path in newest_files().items()}


def arguments(function):
    signature = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"]
    return str(inspect.Signature(bare))


def members(name, cls):
    """What the library's own classes give `cls`, by inheritance too."""
    own = [base for base in reversed(cls.__mro__) if base.__module__.startswith("jaxemu")]
    found = (
        dict.fromkeys(field.name for field in dataclasses.fields(cls))
        if dataclasses.is_dataclass(cls)
        else {}
    )
    for base in own:
        found |= dict.fromkeys(inspect.get_annotations(base)) | vars(base)
    for member, value in found.items():
        if member == "__call__" or not member.startswith("_"):
            yield f"{name}.{member}{arguments(getattr(cls, member)) if callable(value) else ''}"
    if hasattr(cls, "_fields"):
        yield f"{name} unpacks as {', '.join(cls._fields)}"
    public = [getattr(base, "__name__", "") for base in cls.__mro__[1:] if base in BASES]
    if public:
        yield f"{name} is {', '.join(public)}"


BASES = {
    je.Emulator,
    je.RandomField,
    je.latent.Law,
    je.covariance.Covariance,
    ValueError,
    RuntimeError,
    UserWarning,
}


def names(module):
    for short in module.__all__:
        name, value = f"{module.__name__}.{short}", getattr(module, short)
        if inspect.ismodule(value):
            yield from names(value)
        elif inspect.isclass(value):
            made = not inspect.isabstract(value) and not issubclass(value, Exception)
            yield name + (arguments(value) if made else "")
            yield from members(name, value)
        else:
            yield name + arguments(value)
            yield from () if inspect.isfunction(value) else members(name, type(value))


def flags(parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from flags(command)
        else:
            choices = "|".join(action.choices or ())
            words = [
                parser.prog,
                *(action.option_strings or [action.metavar]),
                choices,
                "required" * action.required,
            ]
            yield " ".join(filter(None, words))


def surface():
    lines = {*names(je), *flags(parser())}
    for cls in returned_classes():
        lines.update(members(cls.__name__, cls))
    for model in saved_models().values():
        if hasattr(model, "report"):
            lines.update(f"{type(model).__name__}.report.{entry}" for entry in model.report.to_dict())
    return lines


def test_the_surface_is_the_pinned_one():
    pinned, found = set(PINNED.read_text("utf-8").splitlines()), surface()
    assert not pinned - found, "this change breaks programs"
    assert not found - pinned, "these would be public for good: make them private, or pin them"


def test_the_reference_lists_every_class_of_model():
    assert {type(model) for model in saved_models().values()} <= {je.Inputs, *returned_classes()}


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in sorted(surface())), "utf-8")
