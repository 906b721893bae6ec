"""Brings a stream's state from a journal of version 3 or earlier up to version 4."""

from beatgraph.device.stage import Saved


def upgraded(state: Saved) -> Saved:
    """Add what the rule for breaks needs. The session is taken to have been usable up to its last sample."""
    if "events" in state:
        state["events"].setdefault("is_counted", False)
    if "session" in state and "usable_at" not in state["session"]:
        session = state["session"]
        is_known = bool(session["mark"] and session["mark"][1])  # it has a pseudonym
        session |= {"shape": None, "is_known": is_known, "is_live": True, "is_interlude": False}
        session |= {"usable_at": session["seconds"], "lost_s": 0.0, "restart": None, "doubtful_break": None}
        session["began_in_a_queue"] = False
        if "paging" in state["notes"]:
            state["notes"]["paging"] |= {"follows": None, "starts": []}
    return state
