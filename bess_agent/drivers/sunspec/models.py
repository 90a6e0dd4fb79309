"""The SunSpec points that we use.

A point's address is its offset from the model's ID register, as in the SunSpec Alliance's model definitions. Its value
is in its own unit (W, Wh, A, V, Hz, °C, %, s), and NaN where the device does not implement it.
"""

from bess_agent.drivers.modbus.registers import TYPES, Register

MARKER = [0x5375, 0x6E53]  # "SunS"
BASE_ADDRESSES = (40000, 0, 50000)
END_OF_MODELS = 0xFFFF
COMMON, MEASUREMENTS, RATINGS, CONTROLS, STORAGE, BATTERY = 1, 701, 702, 704, 713, 802
STRINGS, METER, DC_PORTS = 160, 213, 714
# Values of 704 WSetMod, and of 714 PrtTyp.
PERCENT, WATTS = 0, 1
PV_PORT, STORAGE_PORT = 0, 1
# The offset and size of model 1's texts.
TEXTS = {"Mn": (2, 16), "Md": (18, 16), "Vr": (42, 8), "SN": (50, 16)}


def _point(offset: int, type: str, exponent: str = "") -> Register:
    return Register(offset, type, exponent, valid=TYPES[type].implemented)


def _unsigned(offset: int, exponent: str = "") -> Register:
    return _point(offset, "uint16", exponent)


def _signed(offset: int, exponent: str) -> Register:
    return _point(offset, "int16", exponent)


def _bits(offset: int, type: str = "uint32") -> Register:
    """A bit field with its top bit set is not implemented."""
    return Register(offset, type, valid=(0, TYPES[type].most // 2))


def _scale_factors(**offsets: int) -> dict[str, Register]:
    return {name: Register(offset, "int16", valid=(-10, 10)) for name, offset in offsets.items()}


def _floats(**offsets: int) -> dict[str, Register]:
    return {name: Register(offset, "float32") for name, offset in offsets.items()}


_INVERTER = {
    "W": _signed(14, "W_SF"),
    "Hz": _unsigned(16, "Hz_SF"),
    "DCA": _unsigned(27, "DCA_SF"),
    "DCV": _unsigned(29, "DCV_SF"),
    "TmpCab": _signed(33, "Tmp_SF"),
    "St": _unsigned(38),
    "Evt1": _bits(40),
    **_scale_factors(W_SF=15, Hz_SF=17, DCA_SF=28, DCV_SF=30, Tmp_SF=37),
}
_FLOAT_INVERTER = {**_floats(W=22, Hz=24, DCA=34, DCV=36, TmpCab=40), "St": _unsigned(48), "Evt1": _bits(50)}
_METER = {"Hz": _signed(16, "Hz_SF"), "W": _signed(18, "W_SF"), **_scale_factors(Hz_SF=17, W_SF=22)}

POINTS: dict[int, dict[str, Register]] = {
    **dict.fromkeys((101, 102, 103), _INVERTER),
    **dict.fromkeys((111, 112, 113), _FLOAT_INVERTER),
    120: {
        "WRtg": _unsigned(3, "WRtg_SF"),
        "WHRtg": _unsigned(19, "WHRtg_SF"),
        "MaxChaRte": _unsigned(23, "MaxChaRte_SF"),
        "MaxDisChaRte": _unsigned(25, "MaxDisChaRte_SF"),
        **_scale_factors(WRtg_SF=4, WHRtg_SF=20, MaxChaRte_SF=24, MaxDisChaRte_SF=26),
    },
    121: {"WMax": _unsigned(2, "WMax_SF"), **_scale_factors(WMax_SF=22)},
    124: {
        "WChaMax": _unsigned(2, "WChaMax_SF"),
        "StorCtl_Mod": _bits(5, "uint16"),
        "MinRsvPct": _unsigned(7, "MinRsvPct_SF"),
        "ChaState": _unsigned(8, "ChaState_SF"),
        "InBatV": _unsigned(10, "InBatV_SF"),
        "ChaSt": _unsigned(11),
        "OutWRte": _signed(12, "InOutWRte_SF"),
        "InWRte": _signed(13, "InOutWRte_SF"),
        "InOutWRte_WinTms": _unsigned(14),
        "InOutWRte_RvrtTms": _unsigned(15),
        "ChaGriSet": _unsigned(17),
        **_scale_factors(WChaMax_SF=18, MinRsvPct_SF=21, ChaState_SF=22, InBatV_SF=24, InOutWRte_SF=25),
    },
    STRINGS: _scale_factors(DCW_SF=4),
    **dict.fromkeys((201, 202, 203, 204), _METER),
    **dict.fromkeys((211, 212, 213, 214), _floats(Hz=26, W=28)),
    MEASUREMENTS: {
        "St": _unsigned(3),
        "InvSt": _unsigned(4),
        "ConnSt": _unsigned(5),
        "Alrm": _bits(6),
        "W": _signed(10, "W_SF"),
        "Hz": _point(17, "uint32", "Hz_SF"),
        "TmpAmb": _signed(35, "Tmp_SF"),
        "TmpCab": _signed(36, "Tmp_SF"),
        **_scale_factors(Hz_SF=115, W_SF=116, Tmp_SF=122),
    },
    RATINGS: {
        "WMaxRtg": _unsigned(2, "W_SF"),
        "WChaRteMaxRtg": _unsigned(10, "W_SF"),
        "WDisChaRteMaxRtg": _unsigned(11, "W_SF"),
        "WMax": _unsigned(26, "W_SF"),
        "WChaRteMax": _unsigned(34, "W_SF"),
        "WDisChaRteMax": _unsigned(35, "W_SF"),
        **_scale_factors(W_SF=45),
    },
    CONTROLS: {
        "WSetEna": _unsigned(22),
        "WSetMod": _unsigned(23),
        "WSet": _point(24, "int32", "WSet_SF"),
        "WSetRvrt": _point(26, "int32", "WSet_SF"),
        "WSetPct": _signed(28, "WSetPct_SF"),
        "WSetPctRvrt": _signed(29, "WSetPct_SF"),
        "WSetEnaRvrt": _unsigned(30),
        "WSetRvrtTms": _point(31, "uint32"),
        "WSetRvrtRem": _point(33, "uint32"),
        **_scale_factors(WSet_SF=55, WSetPct_SF=56),
    },
    STORAGE: {
        "WHRtg": _unsigned(2, "WH_SF"),
        "WHAvail": _unsigned(3, "WH_SF"),
        "SoC": _unsigned(4, "Pct_SF"),
        "SoH": _unsigned(5, "Pct_SF"),
        "Sta": _unsigned(6),
        **_scale_factors(WH_SF=7, Pct_SF=8),
    },
    DC_PORTS: {"DCW": _signed(6, "DCW_SF")} | _scale_factors(DCA_SF=15, DCV_SF=16, DCW_SF=17, Tmp_SF=19),
    715: {"LocRemCtl": _unsigned(2), "ControllerHb": _point(5, "uint32")},
    BATTERY: {
        "WHRtg": _unsigned(3, "WHRtg_SF"),
        "WChaRteMax": _unsigned(4, "WChaDisChaMax_SF"),
        "WDisChaRteMax": _unsigned(5, "WChaDisChaMax_SF"),
        "SoC": _unsigned(11, "SoC_SF"),
        "SoH": _unsigned(13, "SoH_SF"),
        "LocRemCtl": _unsigned(17),
        "CtrlHb": _unsigned(19),
        "State": _unsigned(22),
        "Evt1": _bits(26),
        "V": _unsigned(34, "V_SF"),
        "VMax": _unsigned(35, "V_SF"),
        "VMin": _unsigned(36, "V_SF"),
        "A": _signed(44, "A_SF"),
        "AChaMax": _unsigned(45, "AMax_SF"),
        "ADisChaMax": _unsigned(46, "AMax_SF"),
        "W": _signed(47, "W_SF"),
        **_scale_factors(WHRtg_SF=53, WChaDisChaMax_SF=54, SoC_SF=56, SoH_SF=58),
        **_scale_factors(V_SF=59, A_SF=61, AMax_SF=62, W_SF=63),
    },
    803: {"ModTmpAvg": _signed(10, "ModTmp_SF"), **_scale_factors(ModTmp_SF=23)},
}

# The blocks that repeat at the end of a model: where the first begins, its size, and its points.
BLOCKS: dict[int, tuple[int, int, dict[str, Register]]] = {
    STRINGS: (10, 20, {"DCW": _unsigned(11, "DCW_SF")}),
    DC_PORTS: (
        20,
        25,
        {
            "PrtTyp": _unsigned(0),
            "DCA": _signed(10, "DCA_SF"),
            "DCV": _unsigned(11, "DCV_SF"),
            "DCW": _signed(12, "DCW_SF"),
            "Tmp": _signed(21, "Tmp_SF"),
        },
    ),
}
# The offset and size of the label in a block of model 160.
STRING_LABEL = (1, 8)
