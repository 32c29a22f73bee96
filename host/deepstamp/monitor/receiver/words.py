"""A receiver's summary as lines for people."""

from typing import Any

from ...units import counted

_NOT_SENT = "not in these messages"


def _ranged(summary: dict[str, Any], name: str, form: str, unit: str = "") -> str:
    if (extremes := summary[f"range_of_{name}"]) is None:
        return "unknown" if summary["fix"] is False else _NOT_SENT
    latest = "unknown" if summary[name] is None else f"{summary[name]:{form}}{unit}"
    return f"{latest} (from {extremes[0]:{form}} to {extremes[1]:{form}})"


def _time(summary: dict[str, Any]) -> str:
    if summary["utc"] is None:
        return _NOT_SENT if summary["time_valid"] is None else "not valid"
    text = summary["utc"] if summary["time_valid"] else f"not valid since {summary['utc']}"
    return text if summary["leap_s"] is None else f"{text}, GPS - UTC = {summary['leap_s']} s"


def _fix(summary: dict[str, Any]) -> str:
    if summary["fix"] is None:
        return _NOT_SENT
    return "{} ({epochs_with_fix} of {epochs} epochs)".format("yes" if summary["fix"] else "no", **summary)


def _movement(summary: dict[str, Any]) -> str:
    position = summary["position"]
    if move := summary["move"]:
        return "{distance_m:.1f} m at about {at}".format(**move)
    if position["held"]:
        return "cannot be seen, since the receiver holds its position"
    if position["noticeable_up_m"] is None:
        return "cannot be judged from so few positions"
    text = "none; {noticeable_sideways_m:.1f} m sideways or {noticeable_up_m:.1f} m up would show"
    if position["gaps"]:
        text += f", except during {counted(position['gaps'], 'gap')} in the positions"
    return text.format(**position)


def lines(summary: dict[str, Any]) -> list[str]:
    """A line for each thing that a receiver reports, from `ReceiverState.summary`."""
    protocols = " and ".join(name.upper() for name in summary["protocols"]) or "none"
    rows = {
        "messages": f"{protocols}, {summary['damaged_messages']} damaged",
        "time": _time(summary),
        "fix": _fix(summary),
        "satellites": _ranged(summary, "satellites", "d"),
        "clock bias": _ranged(summary, "clock_bias_ns", ".1f", " ns"),
        "clock drift": _ranged(summary, "clock_drift_ns_per_s", ".2f", " ns/s"),
        "pulse offset": _ranged(summary, "pulse_offset_ns", "+.1f", " ns"),
        "pulse follows": f"{summary['pulse_scale']} time" if summary["pulse_scale"] else _NOT_SENT,
        "position": "none in these messages",
    }
    if position := summary["position"]:
        rows["position"] = "{latitude:.7f},{longitude:.7f},{height_m:.2f}m".format(**position)
        rows["movement"] = _movement(summary)
        if position["from_stated_m"] is not None:
            rows["from stated"] = "{from_stated_m:.1f} m, of {tolerance_m:.1f} m allowed".format(**position)
    return [f"{name:15}{text}" for name, text in rows.items()]
