"""A made-up board, as drm_info and modetest would print it."""

TREE = """\
drmModeGetResources: Operation not supported
Failed to retrieve information from /dev/dri/card0
Node: /dev/dri/card1
├───Driver: board (A made-up board (rev 2)) version 1.2.3 (20240101)
│   ├───DRM_CLIENT_CAP_UNIVERSAL_PLANES supported
│   ├───DRM_CLIENT_CAP_ATOMIC supported
│   ├───DRM_CAP_CURSOR_WIDTH = 128
│   └───DRM_CAP_SYNCOBJ not supported
├───Framebuffer size
│   ├───Width: [16, 2048]
│   └───Height: [16, 1024]
├───Connectors
│   ├───Connector 0
│   │   ├───Object ID: 33
│   │   ├───Type: DisplayPort
│   │   ├───Status: disconnected
│   │   ├───Encoders: {0}
│   │   └───Properties
│   │       └───"CRTC_ID" (atomic): object CRTC = 0
│   └───Connector 1
│       ├───Object ID: 35
│       ├───Type: HDMI-A
│       ├───Status: connected
│       ├───Physical size: 160\u00d790 mm
│       ├───Subpixel: horizontal RGB
│       ├───Encoders: {1}
│       ├───Modes
│       │   ├───160\u00d790@50.00 preferred driver phsync nvsync
│       │   └───128\u00d796@59.94 driver nhsync nvsync interlace
│       └───Properties
│           ├───"DPMS": enum {On, Standby, Suspend, Off} = On
│           ├───"CRTC_ID" (atomic): object CRTC = 41
│           ├───"scaling mode": enum {Full, Center, Full aspect} = Full aspect
│           └───"HDR_OUTPUT_METADATA": blob = 71
│               └───Type: Static Metadata Type 1
├───Encoders
│   ├───Encoder 0
│   │   ├───Object ID: 32
│   │   ├───Type: DP MST
│   │   ├───CRTCS: {0}
│   │   └───Clones: {0}
│   └───Encoder 1
│       ├───Object ID: 34
│       ├───Type: TMDS
│       ├───CRTCS: {1}
│       └───Clones: {1}
├───CRTCs
│   ├───CRTC 0
│   │   ├───Object ID: 40
│   │   └───Legacy info
│   │       └───Gamma size: 0
│   └───CRTC 1
│       ├───Object ID: 41
│       ├───Legacy info
│       │   ├───Mode: 160\u00d790@50.00 preferred driver phsync nvsync
│       │   └───Gamma size: 0
│       └───Properties
│           ├───"ACTIVE" (atomic): range [0, 1] = 1
│           └───"MODE_ID" (atomic): blob = 70
│               └───160\u00d790@50.00 preferred driver phsync nvsync
└───Planes
    ├───Plane 0
    │   ├───Object ID: 50
    │   ├───CRTCs: {0}
    │   ├───Legacy info
    │   │   ├───FB ID: 0
    │   │   └───Formats:
    │   │       └───XRGB8888 (0x34325258)
    │   └───Properties
    │       └───"type" (immutable): enum {Overlay, Primary, Cursor} = Primary
    └───Plane 1
        ├───Object ID: 51
        ├───CRTCs: {1}
        ├───Legacy info
        │   ├───FB ID: 60
        │   │   ├───Object ID: 60
        │   │   ├───Size: 160\u00d790
        │   │   ├───Format: XRGB8888 (0x34325258)
        │   │   ├───Modifier: DRM_FORMAT_MOD_LINEAR (0x0)
        │   │   └───Planes:
        │   │       └───Plane 0: offset = 0, pitch = 640 bytes
        │   └───Formats:
        │       ├───XRGB8888 (0x34325258)
        │       └───C8 (0x20203843)
        └───Properties
            ├───"type" (immutable): enum {Overlay, Primary, Cursor} = Primary
            ├───"FB_ID" (atomic): object framebuffer = 60
            ├───"CRTC_ID" (atomic): object CRTC = 41
            ├───"IN_FENCE_FD" (atomic): srange [-1, INT32_MAX] = -1
            ├───"SRC_W" (atomic): range [0, UINT32_MAX] = 160
            ├───"IN_FORMATS" (immutable): blob = 52
            │   ├───ARM_AFBC(BLOCK_SIZE = 16x16, SPARSE) (0x0800000000000041)
            │   │   └───XRGB8888 (0x34325258)
            │   └───DRM_FORMAT_MOD_LINEAR (0x0000000000000000)
            │       ├───XRGB8888 (0x34325258)
            │       └───C8 (0x20203843)
            ├───"pixel blend mode": enum {None, Pre-multiplied, Coverage} = Coverage
            └───"rotation": bitmask {rotate-0, rotate-180, reflect-y} = (rotate-0)
"""

ENCODERS = """\
Encoders:
id\tcrtc\ttype\tpossible crtcs\tpossible clones\t
32\t0\tDPMST\t0x00000001\t0x00000001
34\t41\tTMDS\t0x00000002\t0x00000002

"""

CONNECTORS = """\
Connectors:
id\tencoder\tstatus\t\tname\t\tsize (mm)\tmodes\tencoders
33\t0\tdisconnected\tDP-1           \t0x0\t\t0\t32
35\t34\tconnected\tHDMI-A-1       \t160x90\t\t2\t34
  modes:
\tindex name refresh (Hz) hdisp hss hse htot vdisp vss vse vtot
  #0 160x90 50.00 160 170 180 200 90 92 94 100 1000 flags: phsync, nvsync; type: preferred, driver
  #1 128x96i 59.94 128 130 140 286 96 97 98 175 1500 flags: nhsync, nvsync, interlace; type: driver
  props:
\t1 EDID:
\t\tflags: immutable blob
\t\tblobs:

\t\tvalue:
\t2 DPMS:
\t\tflags: enum
\t\tenums: On=0 Standby=1 Suspend=2 Off=3
\t\tvalue: 0
\t36 scaling mode:
\t\tflags: enum
\t\tenums: Full=1 Center=2 Full aspect=3
\t\tvalue: 3

"""

PIPES = """\
CRTCs:
id\tfb\tpos\tsize
40\t0\t(0,0)\t(0x0)
  #0  -nan 0 0 0 0 0 0 0 0 0 flags: ; type:
  props:
41\t60\t(0,0)\t(160x90)
  #0 160x90 50.00 160 170 180 200 90 92 94 100 1000 flags: phsync, nvsync; type: preferred, driver
  props:

Planes:
id\tcrtc\tfb\tCRTC x,y\tx,y\tgamma size\tpossible crtcs
50\t0\t0\t0,0\t\t0,0\t0       \t0x00000001
  formats: XR24
  props:
\t8 type:
\t\tflags: immutable enum
\t\tenums: Overlay=0 Primary=1 Cursor=2
\t\tvalue: 1
51\t41\t60\t0,0\t\t0,0\t0       \t0x00000002
  formats: XR24 C8
  props:
\t8 type:
\t\tflags: immutable enum
\t\tenums: Overlay=0 Primary=1 Cursor=2
\t\tvalue: 1
\t30 IN_FORMATS:
\t\tflags: immutable blob
\t\tblobs:

\t\tvalue:
\t\t\t01000000000000000200000018000000
\t\t\t02000000200000005852323443382020
\t\t\t01000000000000000000000000000000
\t\t\t41000000000000080300000000000000
\t\t\t00000000000000000000000000000000
\t\tin_formats blob decoded:
\t\t\t XR24:  ARM_BLOCK_SIZE=16x16,SPARSE(0x800000000000041) LINEAR(0x0)
\t\t\t C8  :  LINEAR(0x0)
\t53 pixel blend mode:
\t\tflags: enum
\t\tenums: None=2 Pre-multiplied=0 Coverage=1
\t\tvalue: 1
\t54 rotation:
\t\tflags: bitmask
\t\tvalues: rotate-0=0x1 rotate-180=0x4 reflect-y=0x20
\t\tvalue: 1

"""

TABLES = "trying to open device 'vc4'...failed\ntrying to open device 'board'...done\n"
TABLES += ENCODERS + CONNECTORS + PIPES
