"""Keyboard layouts, and what is said when the system lacks something that input needs."""

import ctypes.util
import os
from contextlib import closing

import pytest

import aiokms
from aiokms.input import library
from aiokms.input.keyboard import Keyboard
from aiokms.input.layout import Layout, system_layouts
from aiokms.uapi.keys import KEYSYMS
from tests.input.uinput import CODES
from tests.support.desktop import needs


@pytest.fixture(autouse=True)
def _no_layout_from_outside(monkeypatch):
    for name in Layout._fields:
        monkeypatch.delenv(f"XKB_DEFAULT_{name.upper()}", raising=False)


@pytest.fixture
def xkb():
    needs(ctypes.util.find_library("xkbcommon"), "libxkbcommon0")


@pytest.mark.parametrize(
    ("debian", "vconsole", "environment", "expected"),
    [
        ("", "", {}, Layout()),
        (
            '# XKBLAYOUT="it"\nXKBLAYOUT="gb" # ours\nXKBOPTIONS=\'caps:escape\'\nodd "line\n',
            "XKBLAYOUT=de",
            {},
            Layout(layout="gb", options="caps:escape"),
        ),
        ("", "KEYMAP=us\nXKBLAYOUT=ch\nXKBVARIANT=fr", {}, Layout(layout="ch", variant="fr")),
        ("", "KEYMAP=de-latin1", {}, Layout(layout="de")),
        ("", "KEYMAP=uk", {}, Layout(layout="gb")),
        ("XKBLAYOUT=de\nXKBVARIANT=neo", "", {"LAYOUT": "fr"}, Layout(layout="fr")),
        ("XKBLAYOUT=de", "", {"VARIANT": "neo"}, Layout(layout="de", variant="neo")),
    ],
)
def test_where_the_layout_comes_from(
    tmp_path, monkeypatch, debian, vconsole, environment, expected
):
    (tmp_path / "keyboard").write_text(debian)
    (tmp_path / "vconsole.conf").write_text(vconsole)
    for name, value in environment.items():
        monkeypatch.setenv(f"XKB_DEFAULT_{name}", value)
    files = [tmp_path / name for name in ("missing", "keyboard", "vconsole.conf")]
    assert system_layouts(files)[0] == expected


@pytest.mark.usefixtures("xkb")
def test_every_name_is_that_of_a_key(monkeypatch):
    monkeypatch.setenv("XKB_DEFAULT_LAYOUT", "us")
    with closing(Keyboard()) as keyboard:
        names = {code: keyboard.feed(0, code, down=False).name for code in range(1, 0x300)}
    assert set(KEYSYMS) <= set(names.values())
    assert [names[code] for code in (82, 79, 80, 81, 75, 76, 77, 71, 72, 73)] == [
        f"kp_{digit}" for digit in range(10)
    ]
    assert (names[158], names[0x2FF]) == ("back", "code_767")


@pytest.mark.usefixtures("xkb")
def test_a_layout_gives_names_and_text(monkeypatch):
    monkeypatch.setenv("XKB_DEFAULT_LAYOUT", "ru")
    with closing(Keyboard()) as keyboard:
        assert not keyboard.feed(0, CODES["shift"], down=True).repeats
        key = keyboard.feed(0, CODES["a"], down=True)
    assert (key.name, key.text, key.modifiers, key.repeats) == ("ф", "Ф", {"shift"}, True)


@pytest.mark.usefixtures("xkb")
def test_an_unknown_layout(monkeypatch, capfd):
    monkeypatch.setenv("XKB_DEFAULT_LAYOUT", "klingon")
    with pytest.raises(aiokms.UnsupportedError, match="layout 'klingon': check XKB_DEFAULT_LAYOUT"):
        Keyboard()
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("soname", ["libmissing.so.1", "libc.so.6"])
def test_a_library_that_is_missing_or_too_old(soname):
    with pytest.raises(aiokms.UnsupportedError, match=f"needs {soname}.*apt install libmissing1"):
        library.load(soname, "libmissing1", "missing_", {"function": (None,)})


@pytest.mark.anyio
@pytest.mark.kms_kernel
async def test_no_udev(presenter):
    needs(ctypes.util.find_library("input"), "libinput10")
    if os.path.exists("/run/udev/data"):  # noqa: ASYNC240
        pytest.skip("udev is running")
    files = len(os.listdir("/proc/self/fd"))
    with pytest.raises(aiokms.UnsupportedError, match="udev is not running: apt install udev"):
        async with presenter.input():
            pytest.fail("it was entered")
    assert len(os.listdir("/proc/self/fd")) <= files
    await (await anext(presenter)).present()
