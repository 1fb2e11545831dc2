"""The flags of the sync object ioctls. Each is the kernel's name without `DRM_SYNCOBJ_`."""

from __future__ import annotations

CREATE_SIGNALED = 1 << 0
FD_TO_HANDLE_FLAGS_IMPORT_SYNC_FILE = 1 << 0
HANDLE_TO_FD_FLAGS_EXPORT_SYNC_FILE = 1 << 0
QUERY_FLAGS_LAST_SUBMITTED = 1 << 0
WAIT_FLAGS_WAIT_ALL = 1 << 0
WAIT_FLAGS_WAIT_FOR_SUBMIT = 1 << 1
WAIT_FLAGS_WAIT_AVAILABLE = 1 << 2
