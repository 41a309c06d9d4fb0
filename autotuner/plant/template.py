"""A commented plant file for a person to finish."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from autotuner.drivers.protocol import Protocol
from autotuner.drivers.registry import BY_EXAMPLE
from autotuner.errors import InputError
from autotuner.files.model_file import toml_key, toml_value
from autotuner.plant.profiles import Profile, load_profile

FLOATS = ("pv", "setpoint", "output", "manual_output", "p", "i", "d")
_REMARKS = {"output": "what the valve gets", "manual_output": "the output to hold in manual"}
_REGISTERS_PER_LOOP = 16
_HEAD = """\
format = 1
name = "My plant"
sample_time = "1s"           # a tenth of the shortest dead time, or less
max_duration = "8h"          # the experiment is aborted after this long

# permit = ...               # a tag that a run needs to be on
# abort = ...                # the operator's stop button
# heartbeat_timeout = "30s"  # as in the PLC's dead-man block
# dead_man = 2               # that block's version

# [retune]                   # for `autotuner schedule`
# schedule = "0 2 * * 0"     # Sundays at 02:00
# time_zone = "Europe/Berlin"
"""


@dataclass(frozen=True)
class Draft:
    """What is known of a loop before a person has looked at it."""

    name: str
    profile: str
    connection: str = "plc"
    base: str | None = None
    tags: Mapping[str, Any] = field(default_factory=dict)  # None for one that is needed and not known
    options: Mapping[str, str] = field(default_factory=dict)
    is_panel: bool = False  # the profile has all its addresses
    pv_span: tuple[float, float] = (0, 100)
    pv_limits: tuple[float, float] = (47, 53)
    output_limits: tuple[float, float] = (20, 80)


def plant_template(choice: str, profile_name: str, loops: Sequence[str], url: str | None, folder: Path) -> str:
    """With made-up addresses. choice is one of `init --protocol`."""
    choice = choice_for(choice, url)
    protocol, profile = BY_EXAMPLE[choice], load_profile(profile_name, folder)
    if len(set(loops)) < len(loops):
        raise InputError("--loops names a loop twice. Give each its own name.")
    addresses = [str(tag.get("address", "{base}")) for tag in profile.tags_over(protocol.name).values()]
    # A panel controller has a fixed register map, and each loop is another unit on the line.
    panel = protocol.name == "modbus" and any("{base}" not in address for address in addresses)
    keys = connection_keys(choice, url)
    connections = {f"unit{k}": keys.replace("unit = 1", f"unit = {k}") for k in range(1, len(loops) + 1) if panel}
    drafts = []
    for k, name in enumerate(loops):
        if (base := protocol.example_base(name, k)) and profile.fits(protocol, base):
            drafts.append(Draft(name, profile_name, base=base))
        else:
            tags = dict(_example_tags(protocol, profile, name, 0 if panel else k, panel))
            drafts.append(Draft(name, profile_name, f"unit{k + 1}" if panel else "plc", tags=tags, is_panel=panel))
    return plant_text(connections or {"plc": keys}, drafts, folder)


def choice_for(choice: str, url: str | None) -> str:
    """A URL says what its protocol is, whatever was chosen or left at its default."""
    schemes = {name: protocol.examples[name].url.partition("://")[0] for name, protocol in BY_EXAMPLE.items()}
    return next((name for name, scheme in schemes.items() if (url or "").lower().startswith(f"{scheme}://")), choice)


def connection_keys(choice: str, url: str | None) -> str:
    example = BY_EXAMPLE[choice].examples[choice]
    return f"url = {toml_value(url or example.url)}\n{example.keys}"


def plant_text(connections: Mapping[str, str], drafts: Sequence[Draft], folder: Path) -> str:
    """connections has each one's keys as TOML."""
    profiles = {draft.profile: load_profile(draft.profile, folder) for draft in drafts}
    notes = [
        "".join(f"# {line}\n" for note in (f"Profile: {profile.title}", *profile.notes) for line in note.splitlines())
        for profile in profiles.values()
    ]
    tables = [f"[connections.{toml_key(name)}]\n{keys}\n" for name, keys in connections.items()]
    return "\n".join([_HEAD, *tables, *notes, *(_loop(draft, profiles[draft.profile]) for draft in drafts)])


def _loop(draft: Draft, profile: Profile) -> str:
    def line(text: str, remark: str | None) -> str:
        return f"{text:<27}  # {remark}" if remark else text

    controller = [f"profile = {toml_value(draft.profile)}"]
    if draft.base:
        controller.append(line(f"base = {toml_value(draft.base)}", "the block; `autotuner init --find` lists them"))
    shown = profile.options.keys() if draft.base or draft.is_panel else ()
    if "direct_action" not in shown:
        action = toml_value(profile.controller.get("action", "reverse"))
        controller.append(line(f"action = {action}", "reverse: the output falls as PV rises; direct; signed"))
    if "scan_time" not in shown:
        controller.append(line('# scan_time = "100ms"', "how often the block runs"))
    tags = [
        line(f"{name} = {toml_value(tag)}", _REMARKS.get(name)) if tag else line(f"# {name} = ...", "needed; add it")
        for name, tag in draft.tags.items()
    ]
    if "heartbeat" not in draft.tags:
        tags.append(line("# heartbeat = ...", "the dead-man switch's counter; strongly advised"))
    options = [f"{name} = {toml_value(address)}" for name, address in draft.options.items()]
    lines = [
        "[[loops]]",
        f"name = {toml_value(draft.name)}",
        f"connection = {toml_value(draft.connection)}",
        line(f"pv_span = {toml_value(draft.pv_span)}", "the instrument's range"),
        line(f"pv_limits = {toml_value(draft.pv_limits)}", "a guess: the experiment keeps PV inside these"),
        line(f"output_limits = {toml_value(draft.output_limits)}", "and the output inside these"),
        '# pv_unit = "degC"',
        line("# first_move = 0.5", "% of the output's span; no guard can see a move until its dead time is over"),
        "# max_output_step = 5",
        "\n[loops.controller]",
        *controller,
        "\n" + line("[loops.tags]", "the profile finds them under base" if draft.base else "as they are in your PLC"),
        *tags,
        *(["\n[loops.options]", *options] if options else []),
    ]
    return "\n".join(lines) + "\n"


def _example_tags(
    protocol: Protocol, profile: Profile, loop: str, index: int, panel: bool
) -> Iterator[tuple[str, Any]]:
    given = profile.tags_over(protocol.name)
    extra = [name for name in given if name not in FLOATS] or ["mode"]
    number = index * (_REGISTERS_PER_LOOP if len(extra) == 1 else 2 * _REGISTERS_PER_LOOP)
    for name in (*FLOATS, *extra):
        address = str(given.get(name, {}).get("address", "{base}"))
        if not panel or "{base}" in address:
            address = protocol.example_address(f"{loop}.{name}", number, "float32" if name in FLOATS else "uint16")
        number += 2 if name in FLOATS else 1
        needs_values = name == "mode" and "auto" not in given.get(name, {})
        yield name, {"address": address, "auto": 1, "manual": 0} if needs_values else address
