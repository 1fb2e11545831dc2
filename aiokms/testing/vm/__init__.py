"""Run a command on a real Linux kernel with real DRM drivers, in QEMU."""

from aiokms.testing.vm.configfs import VkmsCard
from aiokms.testing.vm.host import VmError
from aiokms.testing.vm.kernel import Kernel, prepare
from aiokms.testing.vm.machine import Machine, Result

__all__ = ["Kernel", "Machine", "Result", "VkmsCard", "VmError", "prepare"]
