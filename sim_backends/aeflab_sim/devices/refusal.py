"""How a device says no. The codes are SCPI's; a protocol that has others translates them."""

SYNTAX = -102
PARAMETER_NOT_ALLOWED = -108
MISSING_PARAMETER = -109
UNDEFINED_HEADER = -113
NO_SUCH_CHANNEL = -114
INVALID_SUFFIX = -131
INVALID_BLOCK = -161
EXECUTION = -200
PROTECTED = -203
SETTINGS_CONFLICT = -221
OUT_OF_RANGE = -222
TOO_MUCH_DATA = -223
ILLEGAL_VALUE = -224
NO_DATA = -230
HARDWARE = -240
FUNCTION_RUNNING = -284
QUEUE_OVERFLOW = -350

TEXTS = {
    0: "No error",
    SYNTAX: "Syntax error",
    PARAMETER_NOT_ALLOWED: "Parameter not allowed",
    MISSING_PARAMETER: "Missing parameter",
    UNDEFINED_HEADER: "Undefined header",
    NO_SUCH_CHANNEL: "Header suffix out of range",
    INVALID_SUFFIX: "Invalid suffix",
    INVALID_BLOCK: "Invalid block data",
    EXECUTION: "Execution error",
    PROTECTED: "Command protected",
    SETTINGS_CONFLICT: "Settings conflict",
    OUT_OF_RANGE: "Data out of range",
    TOO_MUCH_DATA: "Too much data",
    ILLEGAL_VALUE: "Illegal parameter value",
    NO_DATA: "Data corrupt or stale",
    HARDWARE: "Hardware error",
    FUNCTION_RUNNING: "Function currently running",
    QUEUE_OVERFLOW: "Queue overflow",
}


class Refusal(Exception):
    """A command that was not carried out. It never leaves the emulator, which reports it in its own way."""

    def __init__(self, code: int) -> None:
        super().__init__(code)
        self.code = code
