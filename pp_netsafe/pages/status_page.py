"""The live service's status page, and the login before it."""

from typing import Any

from pp_netsafe.pages.template import fill

_MOST_ROWS = 60  # of devices, and of sensors


def html(status: dict[str, Any] | None, has_failed: bool) -> str:
    """Return the page for a status. Without one, it is the login, which may just have failed."""
    if status is None:
        return fill("login.html", "", has_failed=has_failed)
    tone, finding = _finding(status)
    return fill(
        "status.html", "", **status, tone=tone, finding=finding, most=_MOST_ROWS,
        troubled_first=sorted(status["sensors"], key=lambda one: one["health"] == "ok"),
        held_first=sorted(status["devices"], key=lambda one: one["status"] == "free"),
    )  # fmt: skip


def _finding(status: dict[str, Any]) -> tuple[str, str]:
    """Return the class of the page's header, and its sentence."""
    given = [one["status"] for one in (status["now"], status["command_set"]) if one]
    if not status["is_healthy"]:
        return "bad", "No live answer holds. The aggregators are on their fallbacks."
    if status["is_void"]:
        return "", "The net or its load model has changed. New limits come with the next step."
    if "infeasible" in given:
        return "bad", "The promise does not hold: even the least that can be given is not safe."
    if "guaranteed" in given:
        return "", "The devices have their guarantees, until the first live envelopes begin."
    words = f"The limits are certified, at a risk of at most {status['epsilon']:g} a step"
    if status["degraded"]:
        return "", f"{words}, with some input bad or missing."
    if status["account"]["is_off"]:
        return "bad", f"{words}, but too many readings have surprised the utility."
    return "good", f"{words}."
