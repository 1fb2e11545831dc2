"""Virtual cards with the planes of real drivers, and a strategy that draws any mixture of them."""

from dataclasses import replace

from hypothesis import strategies as st

from aiokms.virtual import VirtualPlane

AFBC = 0x0800000000000051
OPAQUE = ("XRGB8888", "XBGR8888", "RGB565")
TRANSLUCENT = ("ARGB8888", "ABGR8888")
YUV = ("NV12", "YUV420", "YUYV")

_VKMS = VirtualPlane(zpos=None, alpha=False, blend_modes=False, scaling=False)

# Each is the keywords of a `VirtualCard`.
REAL_PLANES = {
    "rockchip": {"overlays": [VirtualPlane(modifiers=[AFBC]), VirtualPlane(scaling=(1 / 8, 8))]},
    "ingenic": {"overlays": [VirtualPlane(formats=OPAQUE, alpha=False)], "cursor": False},
    "allwinner": {
        "overlays": [VirtualPlane(formats=OPAQUE + YUV, beneath=True, scaling=True)],
        "cursor": False,
    },
    "xilinx": {"overlays": [VirtualPlane(formats=["YUYV"])], "cursor": False},
    "imx6": {"overlays": [VirtualPlane(resize_needs_modeset=True)], "cursor": False},
    "vkms": {"overlays": [_VKMS] * 2, "primary": _VKMS, "cursor": _VKMS, "min_size": (10, 10)},
    "vkms by configfs": {"overlays": [replace(_VKMS, beneath=True)], "primary": _VKMS},
}


def planes(zpos):
    """Draw a `VirtualPlane`, with its `zpos` from that strategy. It shrinks to a plain one."""
    return st.builds(
        VirtualPlane,
        formats=st.sampled_from([None, OPAQUE, TRANSLUCENT, OPAQUE + TRANSLUCENT, OPAQUE + YUV])
        | st.lists(st.sampled_from(OPAQUE + TRANSLUCENT + YUV), min_size=1, unique=True),
        modifiers=st.sampled_from([(0,), (0,), (AFBC, 0), (AFBC,)]),
        zpos=zpos,
        beneath=st.sampled_from([False, False, True]),
        alpha=st.sampled_from([True, False]),
        blend_modes=st.sampled_from([True, False]),
        rotation=st.sampled_from([True, False]),
        scaling=st.sampled_from([True, False, (1, 4), (0.5, 2)]),
        min_size=st.sampled_from([(1, 1), (4, 4), (13, 2)]),
        resize_needs_modeset=st.sampled_from([False, False, True]),
        color_properties=st.sampled_from([True, False]),
    )


@st.composite
def plane_options(draw, max_overlays=4):
    """Draw keywords for `VirtualCard`. Its primary plane always takes XRGB8888, at any size."""
    place = st.integers(0, 4)
    ordered = st.just("any") | place | st.tuples(place, place).map(lambda ends: tuple(sorted(ends)))
    zpos = draw(st.sampled_from([ordered, ordered, st.none()]))
    primary = VirtualPlane(
        formats=draw(st.sampled_from([None, OPAQUE, OPAQUE + TRANSLUCENT])),
        zpos=draw(zpos),
        alpha=draw(st.booleans()),
        rotation=draw(st.booleans()),
    )
    cursors = st.builds(VirtualPlane, zpos=zpos, alpha=st.booleans(), rotation=st.just(False))
    return {
        "primary": primary,
        "overlays": draw(st.lists(planes(zpos), max_size=max_overlays)),
        "cursor": draw(st.just(False) | cursors),
        "min_size": draw(st.sampled_from([(1, 1), (10, 10)])),
    }
