"""Vendors' PID blocks, written from the equations and member names in their manuals. None looks at a profile.

A block's members are a dictionary, where a value's Python type stands for the PLC's. `scan` takes the PV and gives the
valve's position. Each starts at rest in auto, with its output at 50 and under a gain of kc % per PV unit and an
integral time of 20 s. Where it has an option for it, it is not left at the default.
"""

from collections import deque

from tests.simulators.structured_text import PLC_CODE, FunctionBlock

REST = 50.0


def clamp(value, low, high):
    return min(max(value, low), high)


class Block:
    call = 0.5  # seconds between calls
    sign = 1  # of the process that it is set up for
    states = {}  # the keys that its plant file has to give  # noqa: RUF012

    @property
    def period(self):
        return self.call


class PidCompact(Block):
    """S7-1200 System Manual 9.2.2: y = Kp [(b w - x) + (w - x) / (Ti s) + Td s / (a Td s + 1) (c w - x)]."""

    call, sign = 0.25, -1

    def __init__(self, span, pv, kc):
        settings = {"Gain": kc, "Ti": 20.0, "Td": 0.0, "TdFiltRatio": 0.1, "PWeighting": 0.8, "DWeighting": 0.0}
        config = {"InputLowerLimit": 0.0, "InputUpperLimit": span, "OutputLowerLimit": 0.0, "OutputUpperLimit": 100.0}
        self.m = {"Setpoint": pv, "ScaledInput": pv, "Output": REST, "ManualValue": 0.0, "ManualEnable": False}
        self.m |= {"Mode": 3, "State": 3, "ModeActivate": False, "Error": False, "Config.InvertControl": True}
        self.m["CycleTime.Value"] = self.call
        self.m |= {f"Retain.CtrlParams.{name}": value for name, value in (settings | {"Cycle": 1.0}).items()}
        self.m |= {f"Config.{name}": value for name, value in config.items()}
        self._calls, self._was_active, self._derivative, self._last, self._sum = 0, False, 0.0, None, None

    @property
    def period(self):
        return self.m["Retain.CtrlParams.Cycle"]

    def scan(self, x):
        m = self.m
        if m["ModeActivate"] and not self._was_active:
            m["State"] = m["Mode"]
        m["ScaledInput"], self._was_active = x, m["ModeActivate"]
        self._calls += 1
        if m["State"] == 4:
            m["Output"], self._sum = m["ManualValue"], None
        elif self._calls % round(self.period / self.call) == 0:
            names = ("Gain", "Ti", "Td", "TdFiltRatio", "PWeighting", "DWeighting", "Cycle")
            kp, ti, td, a, b, c, h = (m[f"Retain.CtrlParams.{name}"] for name in names)
            kp, w = -kp if m["Config.InvertControl"] else kp, m["Setpoint"]
            if self._sum is None:
                self._sum, self._derivative, self._last = m["Output"] - kp * (b * w - x), 0.0, c * w - x
            self._sum += kp * h / ti * (w - x) if ti else 0
            self._derivative = td * (a * self._derivative + kp * (c * w - x - self._last)) / (a * td + h)
            m["Output"], self._last = kp * (b * w - x) + self._sum + self._derivative, c * w - x
        m["Output"] = clamp(m["Output"], m["Config.OutputLowerLimit"], m["Config.OutputUpperLimit"])
        return m["Output"]


class Fb41(Block):
    """CONT_C, as its source has it: a trapezoidal integral, and a derivative that feeds back on itself."""

    sign = -1

    def __init__(self, span, pv, kc):
        switches = ("COM_RST", "MAN_ON", "PVPER_ON", "P_SEL", "I_SEL", "INT_HOLD", "I_ITL_ON", "D_SEL")
        # In the order of the block's interface, from which the layout of its data block follows. bytes is a WORD.
        self.m = {name: name.endswith("_SEL") for name in switches}
        self.m |= {"CYCLE": 500, "SP_INT": pv, "PV_IN": pv, "PV_PER": b"\0\0", "MAN": 0.0, "GAIN": -kc, "TI": 20000}
        self.m |= {"TD": 0, "TM_LAG": 1000, "DEADB_W": 0.0, "LMN_HLM": 100.0, "LMN_LLM": 0.0, "PV_FAC": 1.0}
        self.m |= {"PV_OFF": 0.0, "LMN_FAC": 1.0, "LMN_OFF": 0.0, "I_ITLVAL": 0.0, "DISV": 0.0, "LMN": REST}
        self.m |= {"LMN_PER": b"\0\0", "QLMN_HLM": False, "QLMN_LLM": False, "LMN_P": 0.0, "LMN_I": REST}
        self.m |= {"LMN_D": 0.0, "PV": pv, "ER": 0.0}
        self._lagged = 0.0

    def scan(self, pv):
        m = self.m
        h = m["CYCLE"] / 1000
        ti, td, lag = max(m["TI"] / 1000, h / 2), max(m["TD"] / 1000, h), max(m["TM_LAG"] / 1000, h / 2)
        before, m["PV"], m["ER"] = m["LMN_P"], pv, m["SP_INT"] - pv
        p = m["LMN_P"] = m["GAIN"] * m["ER"]
        m["LMN_I"] = m["LMN"] - p if m["MAN_ON"] else m["LMN_I"] + h / ti * (p + before) / 2
        if m["D_SEL"] and not m["MAN_ON"]:
            m["LMN_D"] = (p - self._lagged) * td / (h / 2 + lag)
            self._lagged += h / td * m["LMN_D"]
        else:
            m["LMN_D"], self._lagged = 0.0, p
        m["LMN"] = clamp(m["MAN"] if m["MAN_ON"] else p + m["LMN_I"] + m["LMN_D"], m["LMN_LLM"], m["LMN_HLM"])
        return m["LMN"]


class Pide(Block):
    """1756-RM006K, pages 79 and 80: the velocity form, on percent of span, with times in minutes."""

    sign = -1

    def __init__(self, span, pv, kc, dependent=True):
        gain = kc * span / 100
        self.m = {"PV": pv, "PVEUMin": 0.0, "PVEUMax": span, "SPOper": pv, "SP": pv, "CV": REST, "CVOper": REST}
        self.m |= {"PGain": gain, "IGain": 1 / 3 if dependent else 3 * gain, "DGain": 0.0, "DeltaT": self.call}
        self.m |= {"CVLLimit": 0.0, "CVHLimit": 100.0, "ZCDeadband": 0.0, "DependIndepend": dependent}
        off = "PVFault PVEProportional DSmoothing PVTracking ProgOper CasRat Manual OperAutoReq OperManualReq"
        self.m |= dict.fromkeys([*off.split(), "OperCasRatReq"], False)
        self.m |= dict.fromkeys(["ControlAction", "PVEDerivative", "Auto"], True)
        self._past = None

    def scan(self, pv):
        m = self.m
        if m["OperAutoReq"] or m["OperManualReq"]:
            m["Manual"], m["Auto"] = bool(m["OperManualReq"]), not m["OperManualReq"]
        m["OperAutoReq"] = m["OperManualReq"] = False
        m["PV"], m["SP"] = pv, pv if m["Manual"] and m["PVTracking"] else m["SPOper"]
        m["SPOper"], percent = m["SP"], (-100 if m["ControlAction"] else 100) / (m["PVEUMax"] - m["PVEUMin"])
        e = (m["SP"] - pv) * percent
        p, d = (-pv * percent if m[option] else e for option in ("PVEProportional", "PVEDerivative"))
        p1, d1, d2 = self._past or (p, d, d)
        kp, ki, kd, dt = m["PGain"], m["IGain"], m["DGain"], m["DeltaT"]
        if m["DependIndepend"]:
            ki, kd = kp / ki if ki else 0, kp * kd
        change = kp * (p - p1) + ki / 60 * e * dt + 60 * kd * (d - 2 * d1 + d2) / dt
        m["CV"] = m["CVOper"] = m["CVOper"] if m["Manual"] else clamp(m["CV"] + change, m["CVLLimit"], m["CVHLimit"])
        self._past = p, d, d1
        return m["CV"]


class LogixPid(Block):
    """1756-RM003N, chapter 13: the positional form, with times in minutes, or independent gains in seconds."""

    sign = -1

    def __init__(self, span, pv, kc, dependent=True):
        gain = kc * span / 100
        self.m = {"PV": pv, "SP": pv, "OUT": REST, "SO": REST, "KP": gain, "KI": 1 / 3 if dependent else gain / 20}
        self.m |= {"KD": 0.0, "MINS": 0.0, "MAXS": span, "MINO": 0.0, "MAXO": 100.0, "DB": 0.0, "UPD": self.call}
        self.m |= {"PE": dependent, "CA": True, "NDF": True} | dict.fromkeys(["SWM", "MO", "DOE", "PVT"], False)
        self._sum, self._last, self._gain = REST, None, gain

    def scan(self, pv):
        m = self.m
        m["PV"], percent = pv, (-100 if m["CA"] else 100) / (m["MAXS"] - m["MINS"])
        e = (m["SP"] - pv) * percent
        d = e if m["DOE"] else -pv * percent
        kp, ki, kd = m["KP"], m["KI"], m["KD"]
        if m["PE"]:
            ki, kd = kp / (60 * ki) if ki else 0, 60 * kp * kd
        self._sum += ki * e * m["UPD"] - (kp - self._gain) * e
        if m["SWM"]:
            self._sum = m["SO"] - kp * e
        rate = 0 if m["SWM"] or self._last is None else (d - self._last) / m["UPD"]
        m["OUT"] = m["SO"] = clamp(kp * e + self._sum + kd * rate, m["MINO"], m["MAXO"])
        self._last, self._gain = d, kp
        return m["OUT"]


class Pidff(Block):
    """Manual 33002535, pages 177 to 179, by second-hand notes: the incremental algorithm in the mixed structure."""

    sign, states = -1, {"scan_time": "500ms"}

    def __init__(self, span, pv, kc):
        para = {"kp": kc, "ti": 20000, "td": 0, "kd": 4.0, "ovs_att": 0.25, "dband": 0.0, "pv_inf": 0.0, "pv_sup": span}
        para |= {"out_min": 0.0, "out_max": 100.0, "rev_dir": True, "mix_par": False, "pv_dev": False, "bump": False}
        self.m = {"PV": pv, "SP": pv, "MAN_AUTO": True, "MA_O": True, "TR_S": False, "_OUT": REST}
        self.m |= {f"_PARA.{name}": value for name, value in para.items()}
        self._past = None

    def scan(self, pv):
        m, dt = self.m, self.call
        para = {name.removeprefix("_PARA."): value for name, value in m.items()}
        kp, ti, td, kd = para["kp"], para["ti"] / 1000, para["td"] / 1000, para["kd"]
        m["PV"], m["MA_O"], dev = pv, m["MAN_AUTO"], pv - m["SP"]
        weighted, var = pv - (1 - para["ovs_att"]) * m["SP"], dev if para["pv_dev"] else pv
        old_weighted, old_var, old_d = self._past or (weighted, var, 0.0)
        d = (td * old_d + kp * td * kd * (var - old_var)) / (kd * dt + td)
        if m["MAN_AUTO"]:
            change = kp * (weighted - old_weighted) + kp * dt / ti * dev + d - old_d
            m["_OUT"] = clamp(m["_OUT"] + (change if para["rev_dir"] else -change), para["out_min"], para["out_max"])
        self._past = weighted, var, d
        return m["_OUT"]


class CodesysPid(Block):
    """The Util library's help: Y = KP (e + integral of e / TN + TV de/dt) + Y_OFFSET.

    The program sets Y_OFFSET in manual, as the profile's notes ask.
    """

    sign, states = -1, {"scan_time": "500ms"}

    def __init__(self, span, pv, kc):
        self.m = {"ACTUAL": pv, "SET_POINT": pv, "KP": -kc, "TN": 20.0, "TV": 0.0, "Y": REST, "Y_MANUAL": 0.0}
        self.m |= {"Y_OFFSET": REST, "Y_MIN": 0.0, "Y_MAX": 0.0, "MANUAL": False, "RESET": False}
        self._sum, self._last, self._taken = 0.0, 0.0, (-kc, 20.0, 0.0)

    def scan(self, pv):
        m = self.m
        m["ACTUAL"], e = pv, m["SET_POINT"] - pv
        if m["MANUAL"]:
            self._sum, self._taken = 0.0, (m["KP"], m["TN"], m["TV"])
            m["Y"], m["Y_OFFSET"] = m["Y_MANUAL"], m["Y_MANUAL"] - m["KP"] * e
        else:
            kp, tn, tv = self._taken
            self._sum += e * self.call
            m["Y"] = kp * (e + self._sum / tn + tv * (e - self._last) / self.call) + m["Y_OFFSET"]
        self._last = e
        return m["Y"]


class StandardPid:
    """The example block of IEC 61131-3, with the standard's four-point derivative."""

    def __init__(self):
        self._sum, self._past = 0.0, deque([0.0] * 3, 3)

    def __call__(self, AUTO, PV, SP, X0, KP, TR, TD, CYCLE):
        error = PV - SP
        self._sum = self._sum + error * CYCLE if AUTO else TR * (X0 - error)
        if not AUTO:
            self._past.extend([error] * 3)
        x1, x2, x3 = self._past
        self._past.appendleft(error)
        self.XOUT = KP * (error + self._sum / TR + TD * (3 * (error - x3) + x1 - x2) / (10 * CYCLE))


class TunablePid(Block):
    """The Structured Text that we ship, round the standard's block."""

    call, states = 0.1, {"scan_time": "100ms"}

    def __init__(self, span, pv, kc):
        given = {"Auto": True, "PV": pv, "SP": pv, "ManualValue": 0.0, "Gain": kc, "Ti": 20.0, "Td": 0.0, "Out": REST}
        text = (PLC_CODE / "tunable_pid.st").read_text(encoding="utf-8")
        self._block = FunctionBlock(text, Core=StandardPid(), Cycle=self.call, **given)
        self.m = self._block.variables

    def scan(self, pv):
        return self._block.scan(PV=pv)["Out"]


class Textbook(Block):
    """The three forms as docs/reference/plant-file.md gives them, with N = 10."""

    states = {"scan_time": "500ms"}  # noqa: RUF012

    def __init__(self, span, pv, kc, form="ideal"):
        self.m = {"pv": pv, "setpoint": pv, "output": REST, "manual_output": 0.0, "mode": 1}
        self.m |= {"p": kc, "i": kc / 20 if form == "parallel" else 20.0, "d": 0.0}
        self._form, self._lagged, self._last = form, pv, None

    def scan(self, pv):
        m, h = self.m, self.call
        p, i, d = (m[name] for name in "pid")
        ti, td = (p / i, d / p) if self._form == "parallel" else (i, d)
        rate = (pv - self._lagged) / (td / 10 + h)
        self._lagged += h * rate
        error = m["setpoint"] - (self._lagged + td * rate if self._form == "series" else pv)
        term = error if self._form == "series" else error - td * rate
        change = p * (term - (term if self._last is None else self._last) + h / ti * error)
        m["pv"], m["output"], self._last = pv, m["output"] + change if m["mode"] else m["manual_output"], term
        return m["output"]


class Eurotherm(Block):
    """The addresses of handbook HA028651, 15.5, with one decimal place. The handbook has no equation."""

    sign, states = -1, {"scan_time": "500ms"}

    def __init__(self, span, pv, kc):
        self._pid = Textbook(span, pv, kc)
        self.m = {1: round(10 * pv), 2: round(10 * pv), 3: 0, 4: 500, 5: round(10 * pv), 6: round(1000 / kc), 7: 1}
        self.m |= {8: 20, 9: 0, 11: 0, 12: round(10 * span), 75: 0, 76: 0b100000, 273: 0}

    def scan(self, pv):
        m, inner = self.m, self._pid.m
        inner |= {"setpoint": m[2] / 10, "manual_output": m[3] / 10, "mode": not m[273]}
        inner |= {"p": (-1000 if m[7] else 1000) / m[6], "i": m[8], "d": m[9]}
        output = self._pid.scan(pv)
        m |= {1: round(10 * pv), 4: round(10 * output), 5: m[2], 75: m[273] << 4}
        return output


BY_PROFILE = {
    "siemens-pid-compact": PidCompact,
    "siemens-fb41": Fb41,
    "rockwell-pide-dependent": Pide,
    "rockwell-pide-independent": lambda *given: Pide(*given, dependent=False),
    "rockwell-pid-dependent": LogixPid,
    "rockwell-pid-independent": lambda *given: LogixPid(*given, dependent=False),
    "schneider-pidff": Pidff,
    "codesys-pid": CodesysPid,
    "iec-61131-3": TunablePid,
    "eurotherm-3200": Eurotherm,
    "generic-ideal": Textbook,
    "generic-series": lambda *given: Textbook(*given, form="series"),
    "generic-parallel": lambda *given: Textbook(*given, form="parallel"),
}
