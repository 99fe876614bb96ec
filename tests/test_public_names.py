"""The public names and signatures are pinned. A changed line needs an upgrade step."""

import ast
import inspect
from pathlib import Path

import jaxfilter as jf

HERE = Path(__file__).parent


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def describe(name, value):
    made_for_users = (jf.Result, jf.State, jf.Posterior, jf.Fit, jf.Report, jf.Score, jf.Prediction)
    if value is jf.Status:
        yield from (f"{name}.{bit.name} = {bit.value}" for bit in value)
    elif value in made_for_users:
        yield name
        inherited = vars(value.__base__) if value in (jf.Result, jf.State) else {}
        for member, item in (inherited | vars(value)).items():
            if not member.startswith("_") and (callable(item) or isinstance(item, property)):
                yield f"{name}.{member}{signature(item) if callable(item) else ''}"
    elif value is jf.Rotation:
        yield name + signature(value)
        for member in (member for member in vars(value) if not member.startswith("_")):
            item = getattr(value, member)
            yield f"{name}.{member}{signature(item) if callable(item) else ''}"
    elif value is jf.extend.Space or (".extend." in name and inspect.isabstract(value)):
        yield name
        for member, item in vars(value).items():
            if not member.startswith("_") and inspect.isfunction(item):
                yield f"{name}.{member}{signature(item)}"
    elif inspect.ismodule(value) or value in (jf.AccuracyWarning, jf.extend.Unsupported):
        yield name
    else:
        yield name + signature(value)


def public_names():
    for module in (jf, jf.kernels, jf.catalog, jf.plot, jf.extend):
        for name in module.__all__:
            yield from describe(f"{module.__name__}.{name}", getattr(module, name))


def parameters(line):
    """Each parameter's name, kind and default."""
    args = ast.parse(f"def f({line.partition('(')[2]}: pass").body[0].args
    defaults = [None] * (len(args.args) - len(args.defaults)) + args.defaults + args.kw_defaults
    kinds = ["position"] * len(args.args) + ["keyword"] * len(args.kwonlyargs)
    listed = zip(args.args + args.kwonlyargs, kinds, defaults, strict=True)
    return [(a.arg, kind, default and ast.unparse(default)) for a, kind, default in listed]


def extends(line, earlier):
    """Whether a signature takes every call that an earlier one took, with the same defaults."""
    if "(" not in earlier or not line.startswith(earlier.partition("(")[0] + "("):
        return False
    new, old = parameters(line), parameters(earlier)
    kept = all(a[:2] == b[:2] and b[2] in (None, a[2]) for a, b in zip(new, old, strict=False))
    return len(new) >= len(old) and kept and all(default for *_, default in new[len(old) :])


def test_names_and_signatures_are_pinned():
    pinned, present = (HERE / "public_names.txt").read_text().splitlines(), set(public_names())
    assert not present - set(pinned), "add these lines to public_names.txt"
    broken = [a for a in pinned if a not in present and not any(extends(b, a) for b in present)]
    assert not broken
