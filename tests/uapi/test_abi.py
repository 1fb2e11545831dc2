"""Our structs, ioctl numbers and constants, compiled against the kernel's own headers."""

import ctypes
import importlib
import os
import re
import shutil
import subprocess
import sys
from types import ModuleType, SimpleNamespace
from unittest import mock

import pytest

from aiokms import uapi
from aiokms.pixels.catalog import SPECS
from aiokms.testing.vm.kernel import cached
from aiokms.uapi import constants, sync_flags

# The ARM EABI aligns every type to its size, as x86-64 does, so these are all that differs.
ILP32 = {
    "c_long": ctypes.c_int32,
    "c_ssize_t": ctypes.c_int32,
    "c_ulong": ctypes.c_uint32,
    "c_size_t": ctypes.c_uint32,
    "c_void_p": ctypes.c_uint32,
    "c_char_p": ctypes.c_uint32,
}
TARGETS = {"x86_64-linux-gnu": {}, "arm-linux-gnueabihf": ILP32}

# Where the macro's name is not the sysfs name without its punctuation.
CONNECTOR_MACROS = {
    "DIN": "9PinDIN",
    "DP": "DisplayPort",
    "Virtual": "VIRTUAL",
    "Writeback": "WRITEBACK",
}
ENCODER_MACROS = {"None": "NONE", "TV": "TVDAC", "Virtual": "VIRTUAL"}
# tests/boards tries these on the kernel itself.
NEWER_THAN_6_12 = ("DRM_CLIENT_CAP_PLANE_COLOR_PIPELINE ",)

PRELUDE = """
#include <stddef.h>
#define __user
#include "drm.h"
#include "drm_fourcc.h"
"""


def load_abi(c_types):
    """Run the source of `structs` and `ioctls` afresh, with these C types in place of ours."""
    foreign_ctypes = ModuleType("ctypes")
    vars(foreign_ctypes).update(vars(ctypes), **c_types)
    package = ModuleType("foreign_uapi")
    package.__path__ = uapi.__path__
    with mock.patch.dict(sys.modules, ctypes=foreign_ctypes, foreign_uapi=package):
        structs = importlib.import_module("foreign_uapi.structs")
        ioctls = importlib.import_module("foreign_uapi.ioctls")
    records = [
        value
        for value in vars(structs).values()
        if isinstance(value, type) and value.__module__ == structs.__name__
    ]
    return SimpleNamespace(records=records, ioctls=ioctls.Ioctl.__members__)


def layout_claims(records):
    for record in records:
        c_type = f"{'union' if issubclass(record, ctypes.Union) else 'struct'} {record.__name__}"
        yield f"sizeof({c_type}) == {ctypes.sizeof(record)}"
        for name, _ in record._fields_:
            field = getattr(record, name)
            yield f"offsetof({c_type}, {name}) == {field.offset}"
            yield f"sizeof((({c_type} *)0)->{name}) == {field.size}"


def ioctl_claims(ioctls):
    return [f"DRM_IOCTL_{name} == {number:#x}" for name, number in ioctls.items()]


def constant_claims():
    tables = {"CAPABILITIES": "DRM_CAP_", "CLIENT_CAPABILITIES": "DRM_CLIENT_CAP_"}
    lists = {
        "CONNECTOR_TYPES": ("DRM_MODE_CONNECTOR_", CONNECTOR_MACROS),
        "ENCODER_TYPES": ("DRM_MODE_ENCODER_", ENCODER_MACROS),
    }
    for name, value in vars(constants).items():
        if not name.isupper():
            continue
        if isinstance(value, int):
            yield f"{'_' if name.startswith('VBLANK_') else ''}DRM_{name} == {value:#x}"
        elif isinstance(value, dict):
            yield from (f"{tables[name]}{key} == {code}" for key, code in value.items())
        else:
            prefix, macros = lists[name]
            for code, label in enumerate(value):
                yield f"{prefix}{macros.get(label, re.sub('[- ]', '', label))} == {code}"


def lacking(what):
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {what}")


def refuted(target, claims):
    """The claims that the compiler finds false. Any other complaint fails the test."""
    compiler = shutil.which(f"{target}-gcc") or lacking(f"{target}-gcc")
    kernel = cached("6.12") or lacking("the kernel's headers: aiokms vm --prepare")
    asserts = [f'_Static_assert({claim}, "{claim}");\n' for claim in claims]
    assert asserts
    done = subprocess.run(
        [compiler, "-fsyntax-only", "-iquote", kernel.uapi_headers / "drm", "-xc", "-"],
        input=PRELUDE + "".join(asserts),
        env=os.environ | {"LC_ALL": "C"},
        capture_output=True,
        text=True,
    )
    false = re.findall(r'error: static assertion failed: "(.*)"', done.stderr)
    assert len(false) == done.stderr.count("error:"), done.stderr
    assert bool(false) == bool(done.returncode), done.stderr
    return false


@pytest.mark.parametrize("target", TARGETS)
class TestAgainstTheHeaders:
    def test_struct_layouts(self, target):
        assert refuted(target, layout_claims(load_abi(TARGETS[target]).records)) == []

    def test_ioctl_numbers(self, target):
        assert refuted(target, ioctl_claims(load_abi(TARGETS[target]).ioctls)) == []

    def test_constants(self, target):
        claims = [claim for claim in constant_claims() if not claim.startswith(NEWER_THAN_6_12)]
        assert refuted(target, claims) == []

    def test_flags_of_sync_objects(self, target):
        flags = {name: bit for name, bit in vars(sync_flags).items() if name.isupper()}
        assert refuted(target, [f"DRM_SYNCOBJ_{name} == {flags[name]}" for name in flags]) == []

    def test_fourccs(self, target):
        claims = [f"DRM_FORMAT_{name} == {spec.fourcc:#x}" for name, spec in SPECS.items()]
        assert refuted(target, claims) == []

    def test_swapped_fields_are_caught(self, target):
        class drm_gem_close(ctypes.Structure):
            _fields_ = (("pad", ctypes.c_uint32), ("handle", ctypes.c_uint32))

        assert refuted(target, layout_claims([drm_gem_close])) == [
            "offsetof(struct drm_gem_close, pad) == 0",
            "offsetof(struct drm_gem_close, handle) == 4",
        ]


@pytest.mark.parametrize(
    ("target", "wrong_types"), [("arm-linux-gnueabihf", {}), ("x86_64-linux-gnu", ILP32)]
)
def test_the_other_word_size_is_caught(target, wrong_types):
    abi = load_abi(wrong_types)
    assert any("drm_version" in claim for claim in refuted(target, layout_claims(abi.records)))
    assert [claim.split()[0] for claim in refuted(target, ioctl_claims(abi.ioctls))] == [
        "DRM_IOCTL_VERSION",
        "DRM_IOCTL_WAIT_VBLANK",
    ]
