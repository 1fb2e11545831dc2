"""Programs written against a release keep working. A change to `api.txt` shows what they see.

After adding to the API, renew it with `python tests/package/test_api.py`. At each release, copy it
to `api-VERSION.txt`, which then never changes.
"""

import ast
import enum
import inspect
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

import aiokms
import aiokms.testing
import aiokms.testing.vm

REFERENCE = Path(__file__).parents[2] / "docs" / "api"
PINNED = Path(__file__).with_name("api.txt")
PACKAGES = aiokms, aiokms.testing, aiokms.testing.vm
PROTOCOLS = {
    "__aenter__",
    "__aiter__",
    "__anext__",
    "__await__",
    "__enter__",
    "__getitem__",
    "__len__",
}
# The others are only handed out, so their constructors are no promise.
MADE_BY_USERS = {
    *("AtomicRequest", "Console", "KernelCrcs", "Machine", "Mailbox", "Mode", "Presenter"),
    *("VirtualCard", "VirtualDisplay"),
}


def is_ours(cls):
    return cls.__module__.startswith("aiokms")


def signature(function):
    """Without annotations, whose spelling is no promise."""
    found = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in found.parameters.values()]
    bare = [each for each in bare if each.name not in ("self", "cls")]
    text = re.sub(r"<\w+[^<>]*: (\d+)>", r"\1", str(inspect.Signature(bare)))  # Enums vary.
    return text + " async" * inspect.iscoroutinefunction(function)


def members(cls):
    for base in filter(is_ours, reversed(cls.__mro__)):
        source = inspect.getsource(base)
        for names in re.findall(r"^ +((?:self\.\w+(?:, )?)+)(?::.*)? = ", source, re.MULTILINE):
            yield from ((name, "") for name in re.findall(r"self\.(\w+)", names))
        yield from ((name, "") for name in inspect.get_annotations(base))
        for name in vars(base):
            value = getattr(cls, name, None) if name[0] != "_" else None
            is_method = inspect.isfunction(value) or inspect.ismethod(value)
            yield name, signature(value) if is_method else ""


def describe(name, value):
    if inspect.isfunction(value):
        yield f"{name}{signature(value)}"
    elif not inspect.isclass(value):
        yield name
    elif issubclass(value, enum.Enum):
        yield from (f"{name}.{member}" for member in value.__members__)
    elif issubclass(value, Exception):
        yield f"{name}: {', '.join(base.__name__ for base in value.__bases__)}"
    else:
        yield name + (signature(value.__init__) if value.__name__ in MADE_BY_USERS else "")
        for member, call in dict(members(value)).items():
            if member[0] != "_" or member in PROTOCOLS:
                yield f"{name}.{member}{call}"


def documented():
    """The exports, and the types that they hand out."""
    reference = "".join(page.read_text() for page in REFERENCE.iterdir())
    return re.findall(r"^::: (\S+)$", reference, re.MULTILINE)


def public_api():
    return sorted(
        line for name in documented() for line in describe(name, pkgutil.resolve_name(name))
    )


def test_names_and_signatures_are_those_pinned():
    pinned, found = set(PINNED.read_text().splitlines()), set(public_api())
    assert sorted(pinned - found) == [], "these are gone or changed: renew api.txt"
    assert sorted(found - pinned) == [], "these are new: pin them, if they are to stay for good"


def parse(line):
    """Return a line's name, its parameters by kind as (name, default), and the rest."""
    name, call, rest = re.fullmatch(r"([\w.]+)(\(.*\))?(.*)", line).groups()
    found = ast.parse(f"def f{call or '()'}: pass").body[0].args
    defaults = [None] * (len(found.args) - len(found.defaults)) + found.defaults

    def pairs(names, values):
        return [(n.arg, v and ast.unparse(v)) for n, v in zip(names, values, strict=True)]

    variadic = found.vararg is not None, found.kwarg is not None
    return (
        name,
        pairs(found.args, defaults),
        pairs(found.kwonlyargs, found.kw_defaults),
        variadic,
        rest,
    )


def accepts_every_call(new, old):
    _, positional, keywords, variadic, rest = parse(new)
    _, old_positional, old_keywords, old_variadic, old_rest = parse(old)
    added = {*positional[len(old_positional) :], *keywords} - set(old_keywords)
    return (
        positional[: len(old_positional)] == old_positional
        and set(old_keywords) <= {*positional, *keywords}
        and all(default is not None for _, default in added)
        and (variadic, rest) == (old_variadic, old_rest)
    )


@pytest.mark.parametrize("release", sorted(PINNED.parent.glob("api-*.txt")), ids=lambda p: p.stem)
def test_every_call_of_a_release_is_still_valid(release):
    now = {parse(line)[0]: line for line in public_api()}
    # This default now depends on `arch`, and is the same for every call that was valid.
    assert aiokms.testing.vm.Machine().drivers == ("vkms",)
    released = release.read_text().replace("drivers=('vkms',)", "drivers=None")
    broken = [
        line
        for line in released.splitlines()
        if not (found := now.get(parse(line)[0])) or not accepts_every_call(found, line)
    ]
    assert broken == []


@pytest.mark.parametrize(
    "new",
    ["f(b, a=1, *, c=2)", "f(a, *, c=2)", "f(a, b=1)", "f(a, b=1, *, c=2, d)", "f(a, b=0, *, c=2)"],
)
def test_a_changed_signature_is_noticed(new):
    assert accepts_every_call("f(a, b=1, e=0, *, d=3, c=2)", "f(a, b=1, *, c=2)")
    assert not accepts_every_call(new, "f(a, b=1, *, c=2)")


@pytest.mark.parametrize("package", PACKAGES)
def test_every_export_is_in_the_reference(package):
    parts = [name.rpartition(".") for name in documented()]
    listed = {name for home, _, name in parts if home == package.__name__}
    assert listed == set(package.__all__) <= set(dir(package))


def test_the_core_imports_no_extra():
    program = "import sys; from aiokms import *; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", program], text=True).split())
    assert {"numpy", "anyio"} <= loaded
    assert not loaded & {"PIL", "cv2", "pygame", "pytest", "trio"}


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in public_api()))
