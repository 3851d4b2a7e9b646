"""One station with no sockets: the daemon's planner and responder, one after the other."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ddcbf_agent.actors.actor import Actor
from ddcbf_agent.native.threads import Threads
from ddcbf_agent.neighbours.message import Message
from ddcbf_agent.planner import PLANNING_ERRORS, Planner
from ddcbf_agent.precoders.own.plug_in import PlugIn
from ddcbf_agent.protocol.network import StationSettings
from ddcbf_agent.protocol.request import check_options, slot_fields
from ddcbf_agent.protocol.sounding import (
    feedback_fields,
    parse_feedback,
    parse_sounding,
    sounding_fields,
)
from ddcbf_agent.protocol.weights import unpacked
from ddcbf_agent.protocol.wire import Fields
from ddcbf_agent.responder import Responder
from ddcbf_agent.scheduling.decision import Decision
from ddcbf_agent.scheduling.plan import Plan, Problem
from ddcbf_agent.support.toml_file import number_in
from ddcbf_agent.support.units import NOISE_DBM, POWER_DBM


class _PlansInTurn:
    """A planner in the responder's own thread, for which every request waits."""

    blocking = True

    def __init__(self, responder: Responder, planner: Planner) -> None:
        self._responder, self._planner = responder, planner

    def track(self) -> None:
        if updates := self._responder.updates:
            self._responder.updates = []
            with np.errstate(all="ignore"):
                self._planner.take(updates)

    def fresh(self, problem: Problem) -> Plan | None:
        self.track()
        try:
            return self._planner.plan(problem)
        except PLANNING_ERRORS:
            return None

    def nearest(self, time: int) -> None:
        """It keeps no plan."""


class Station:
    """Turns CSI and the neighbours' earlier messages into beams and a message.

    The keywords are those of a network file, the `threads` that share large work, and your own
    `precoder`, whose faults raise `UserError`. The methods' arguments are the keys of
    docs/protocol.md, and bad ones raise `RequestError`.
    """

    def __init__(
        self,
        bs: int,
        actor: Actor | str | Path | None = None,
        *,
        power_dbm: float = POWER_DBM,
        noise_dbm: float = NOISE_DBM,
        slot_ms: float | None = None,
        slot_wrap: int | None = None,
        rate_model: str = "shannon",
        calibration_error_db: float | None = None,
        fairness: str = "none",
        threads: int = 1,
        precoder: Callable[..., Any] | None = None,
    ) -> None:
        self.bs, self.actor = bs, actor if isinstance(actor, Actor) else Actor(actor)
        settings = StationSettings.checked(
            power_dbm=power_dbm,
            noise_dbm=noise_dbm,
            slot_ms=slot_ms,
            slot_wrap=slot_wrap,
            rate_model=rate_model,
            calibration_error_db=calibration_error_db,
            fairness=fairness,
        )
        pool = Threads(number_in(threads, "threads", 1, 256, whole=True))
        own = precoder if precoder is None or isinstance(precoder, PlugIn) else PlugIn(precoder)
        self.responder = Responder(bs, self.actor, settings, pool, own)
        self.planner = Planner(pool, own)
        self.planner.use(self.actor.predictor, self.actor.corrector)
        self._plans = _PlansInTurn(self.responder, self.planner)

    def sound(
        self,
        slot: int,
        csi: ArrayLike,
        users: ArrayLike,
        *,
        gain_db: ArrayLike | None = None,
        snr_db: ArrayLike | Sequence[float | None] | None = None,
        cqi_db: ArrayLike | Sequence[float | None] | None = None,
        first_port: int | None = None,
        ports: int | None = None,
        first_subband: int | None = None,
        subbands: int | None = None,
    ) -> None:
        """Stores `csi` [users, ports, antennas, subbands], measured in `slot`."""
        part = {
            "first_port": first_port,
            "ports": ports,
            "first_subband": first_subband,
            "subbands": subbands,
        }
        fields = sounding_fields(
            slot, csi, users, gain_db=gain_db, snr_db=snr_db, cqi_db=cqi_db, **part
        )
        self.responder.add_sounding(parse_sounding(fields))
        self._plans.track()

    def feedback(self, slot: int, users: ArrayLike, sinr_db: ArrayLike) -> None:
        """Says what SINR the beams of `slot` gave these users."""
        self.responder.add_feedback(parse_feedback(feedback_fields(slot, users, sinr_db)))

    def receive(self, message: Message) -> None:
        """Takes a neighbour's message. It counts for slots after its own."""
        self.responder.receive(message)

    def decide(
        self,
        slot: int,
        csi: ArrayLike | None = None,
        users: ArrayLike | None = None,
        serve: ArrayLike | None = None,
        **options: Any,
    ) -> tuple[Decision, Message]:
        """Decides one whole slot, from `csi` or else from the soundings.

        The message is for `receive`.
        """
        check_options(options, csi is not None)
        return self.answer(slot_fields(slot, csi, users, serve, **options))

    def answer(self, fields: Fields) -> tuple[Decision, Message]:
        """Does the same as `decide`, for a `slot` message as it comes from the wire or a log."""
        responder = self.responder
        request = responder.parse(fields)
        with np.errstate(all="ignore"):  # beams that are not finite give way to the fallback
            responder.begin(request)
            decision = responder.decide(request, self._plans)
            message = responder.commit(decision)
        self._plans.track()
        if decision.packed:
            decision.packed["data"] = bytes(decision.packed["data"])
            decision.w = unpacked(decision.packed)
        return decision, message
