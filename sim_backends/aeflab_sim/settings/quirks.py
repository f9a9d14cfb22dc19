"""How an emulator behaves where its instrument's models differ, or the sources on it conflict or are silent."""

from typing import Literal

from pydantic import Field

from aeflab.benchfile.schema import Section, Whole


class InstrumentQuirks(Section):
    left_by_somebody: bool = False
    stahl_range_v: Whole = Field(14, ge=1, le=999)
    keysight_opc_blocks: bool | None = None
    keysight_llog_clears: bool = True
    mainframe_crlf: bool = False
    mainframe_max_triggers: Whole = Field(100_001, ge=2, le=1 << 20)
    mainframe_slot: Whole = Field(0, ge=0, le=4)
    attenuator_opc_waits: bool = True
    meter_read_in_w: bool = False
    meter_log_in_w: bool = False
    meter_log_clips: bool = False
    santec_scpi: bool = False
    santec_spacing_reversed: bool = False
    santec_power_log_float64: bool = False
    qdac_error_space: bool = True
    stahl_echo: bool = False
    stahl_lock_reversed: bool = False
    arroyo_crlf: bool = True
    tec_current_mode: bool = False
    keysight_doubts_readings: bool = False
    thorlabs_short_exponents: bool = False
    qontrol_starred_serial: bool = False
    qontrol_floor_v: float = Field(0.0, ge=0.0, le=1.0)
    qdac_clock_ppm: float = Field(10.0, ge=0.0, le=1000.0)
    mainframe_firmware: Whole = Field(5, ge=1, le=9)
    tsl550_commands: Literal["scpi", "santec"] = "scpi"
    tsl550_answers_all: bool = True
    t100s_gpib: bool = False
    toptica_firmware: Whole = Field(2, ge=1, le=9)
    mpm_block_terminated: bool = False
