"""Typed properties, and blobs."""

import ctypes
import errno
from contextlib import suppress

import numpy as np
import pytest

import aiokms
from aiokms import AtomicRequest, InvalidArgumentError, NotFoundError
from aiokms.kms.definitions import read_definition
from aiokms.uapi.constants import MODE_PROP_RANGE
from tests.support.kms import TINY, every_driver, plane_of

pytestmark = pytest.mark.anyio


@every_driver
async def test_each_kind_reads_as_a_python_value(output):
    plane, crtc = output.plane.properties, output.crtc.properties
    for prop, kind, value in [
        (plane["CRTC_W"], "range", 128),
        (plane["SRC_W"], "range", 128.0),
        (plane["IN_FENCE_FD"], "signed range", -1),
        (plane["type"], "enum", "Primary"),
        (plane["FB_ID"], "object", output.first.id),
        (crtc["ACTIVE"], "boolean", True),
        (crtc["MODE_ID"], "blob", TINY),
    ]:
        assert (prop.kind, prop.value) == (kind, value)
        assert isinstance(value, type(prop.value))
    assert plane["SRC_W"].raw == 128 << 16
    assert plane["CRTC_X"].range == (-(2**31), 2**31 - 1)
    assert (plane["type"].choices, plane["type"].range) == (("Overlay", "Primary", "Cursor"), None)
    assert (plane["type"].immutable, plane["FB_ID"].immutable) == (True, False)
    assert dict(output.connector.encoder.properties) == {}


async def test_values_come_back_as_they_were_set(output):
    overlay = plane_of(output.device, output.crtc, "overlay")
    assert overlay.properties["FB_ID"].value is None
    request = AtomicRequest().set(overlay, "SRC_X", 1.5).set(overlay, "SRC_H", np.float32(20.25))
    await output.device.commit(request.set(overlay, "CRTC_X", -7))
    await overlay.properties["CRTC_Y"].set(np.int16(-9))
    values = [overlay.properties[name].value for name in ("SRC_X", "SRC_H", "CRTC_X", "CRTC_Y")]
    assert values == [1.5, 20.25, -7, -9]
    assert overlay.properties["SRC_X"].raw == 0x18000


async def test_bitmasks_are_sets_of_names(output):
    overlay = plane_of(output.device, output.crtc, "overlay")
    rotation = overlay.properties.get("rotation")
    if rotation is None:
        pytest.skip("this driver cannot rotate")
    assert (rotation.kind, rotation.value) == ("bitmask", {"rotate-0"})
    for value, raw in (["ROTATE-180", "reflect-x"], 0b10100), ("rotate-0", 1), (0b100, 0b100):
        await rotation.set(value)
        assert rotation.raw == raw
    assert rotation.value == {"rotate-180"}
    for wrong in "rotate-45", 1 << 9, ["rotate-0", None]:
        with pytest.raises(NotFoundError, match="there are: rotate-0"):
            await rotation.set(wrong)


@pytest.mark.kms_virtual
async def test_reprs_show_the_value_and_what_it_may_be(output):
    properties = output.plane.properties
    assert repr(properties["type"]) == "<Property type = 'Primary', immutable enum>"
    assert repr(properties["alpha"]) == "<Property alpha = 65535, range 0 to 65535>"
    assert "<Property rotation = {'rotate-0'}, bitmask of rotate-0, " in repr(properties)
    assert repr(properties["IN_FORMATS"]).endswith(" bytes), immutable blob>")
    assert len(repr(properties).splitlines()) == len(properties)


def test_a_range_of_two_is_a_boolean_unless_it_is_zpos():
    def kind_of(name):
        def answer(_, query, __):
            query.name, query.flags, query.count_values = name, MODE_PROP_RANGE, 2
            if query.values_ptr:
                (ctypes.c_uint64 * 2).from_address(query.values_ptr)[:] = 0, 1

        return read_definition(answer, 1).kind

    assert (kind_of(b"ACTIVE"), kind_of(b"zpos")) == ("boolean", "range")


async def test_an_unknown_name_suggests_near_ones(kms_device):
    properties = kms_device.crtcs[0].properties
    with pytest.raises(NotFoundError, match=r"'active' on CRTC \d+ \(did you mean ACTIVE"):
        properties["active"]
    with pytest.raises(KeyError, match=r"there are: .*MODE_ID"):
        properties[["ACTIVE"]]
    assert (properties.get("active"), "active" in properties) == (None, False)


async def test_wrong_values_are_refused_before_the_ioctl(output, kms_card):
    plane, crtc, connector = output.plane, output.crtc, output.connector
    before = kms_card.ioctls
    for obj, name, value, message in [
        (plane, "type", "Cursor", "type of plane .* is immutable"),
        (plane, "alpha", 65536, "from 0 to 65535, not 65536"),
        (plane, "alpha", 0.5, "must be an integer, not 0.5"),
        (plane, "CRTC_X", 2**31, "from -2147483648 to 2147483647"),
        (plane, "SRC_W", 128 << 16, "converts to 16.16 fixed point itself"),
        (plane, "SRC_W", float("nan"), "from 0 to 65535 pixels"),
        (plane, "SRC_X", "1", "pixels, not '1'"),
        (plane, "FB_ID", crtc, "takes a Framebuffer or None"),
        (plane, "CRTC_ID", output.first, "takes a Crtc or None"),
        (plane, "FB_ID", -1, "must be from 0"),
        (plane, "IN_FENCE_FD", -2, "must be from -1"),
        (plane, "IN_FENCE_FD", np.zeros(3), "must be an integer"),
        (plane, "pixel blend mode", "Covrage", "did you mean Coverage"),
        (plane, "pixel blend mode", 77, "no value 77"),
        (crtc, "ACTIVE", 2, "from 0 to 1"),
        (crtc, "ACTIVE", "yes", "must be an integer"),
        (crtc, "MODE_ID", "640x480", "holds bytes or a Mode"),
        (crtc, "MODE_ID", output.first, "must be a Blob"),
        (crtc, "GAMMA_LUT", b"", "cannot be empty"),
        (crtc, "OUT_FENCE_PTR", 4096, "out_fences=True"),
        (connector, "EDID", b"x", "immutable"),
    ]:
        with pytest.raises(InvalidArgumentError, match=message):
            AtomicRequest().set(obj, name, value)
        with pytest.raises(InvalidArgumentError, match=message):
            await obj.properties[name].set(value)
    assert not {"MODE_ATOMIC", "MODE_OBJ_SETPROPERTY"} & set(kms_card.ioctls - before)


@every_driver
async def test_blobs_are_created_read_and_destroyed(kms_device):
    data = np.arange(3000, dtype=np.uint16)[::2]
    with kms_device.create_blob(data) as blob:
        assert kms_device.read_blob(blob.id) == data.tobytes()
    blob.close()
    with suppress(aiokms.IoctlError):  # The console's own blobs may take the id at once.
        assert kms_device.read_blob(blob.id) != data.tobytes()
    with pytest.raises(aiokms.IoctlError, match="blob 9999") as caught:
        kms_device.read_blob(9999)
    assert caught.value.errno == errno.ENOENT
    with pytest.raises(aiokms.ClosedError):
        AtomicRequest().set(kms_device.crtcs[0], "MODE_ID", blob)


async def test_a_property_keeps_its_blob_after_that_is_closed(output):
    with output.device.create_blob(TINY) as blob:
        await output.device.commit(AtomicRequest().set(output.crtc, "MODE_ID", blob))
    mode = output.crtc.properties["MODE_ID"]
    assert (mode.raw, mode.value) == (blob.id, TINY)


async def test_a_blob_that_is_replaced_while_it_is_read_is_read_again(output, monkeypatch):
    mode = output.crtc.properties["MODE_ID"]
    answers = [{mode.id: mode.raw}, {mode.id: 9999}]
    monkeypatch.setattr("aiokms.kms.properties.raw_values_of", lambda _: answers.pop())
    assert mode.value == TINY
    monkeypatch.undo()


async def test_a_legacy_client_sees_no_atomic_properties(kms_device, kms_where):
    async with aiokms.open_device(kms_where, atomic=False) as device:
        assert not device.atomic
        assert "type" in device.planes[0].properties
        assert "FB_ID" not in device.planes[0].properties
        with pytest.raises(aiokms.UnsupportedError, match="atomic=False"):
            AtomicRequest().set(device.planes[0], "FB_ID", None)
        with pytest.raises(aiokms.UnsupportedError, match="atomic=False"):
            await device.commit(AtomicRequest())
