"""What the name of a resource says about the way to an instrument."""

import re

_WINDOWS_PORT = re.compile(r"(?:ASRL)?(?:\\\\\.\\)?COM([0-9]+):?(?::?:INSTR)?", re.IGNORECASE)


def visa_name(resource: str) -> str:
    """The name that VISA wants for a resource that may be written as the operating system names a serial port."""
    resource = resource.strip()
    if port := _WINDOWS_PORT.fullmatch(resource):
        return f"ASRL{int(port[1])}::INSTR"
    return f"ASRL{resource.removesuffix('::INSTR')}::INSTR" if resource.startswith("/") else resource


def is_serial(resource: str) -> bool:
    return visa_name(resource).upper().startswith("ASRL")


def is_gpib(resource: str) -> bool:
    return resource.strip().upper().startswith("GPIB")


def is_stream(resource: str) -> bool:
    """Whether only terminators part its messages. On GPIB, USB and VXI-11, each write or read is one message."""
    return not re.match(r"(?i)GPIB|USB|TCPIP(?!.*::SOCKET$)", resource.strip())
