"""One station with no sockets: the daemon's planner and responder, one after the other."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ddcbf_agent.actors.actor import Actor
from ddcbf_agent.native.threads import Threads
from ddcbf_agent.neighbours.message import Message
from ddcbf_agent.planning.plan import Plan
from ddcbf_agent.planning.planner import Planner
from ddcbf_agent.protocol.clock import Clock
from ddcbf_agent.protocol.network import checked_calibration
from ddcbf_agent.protocol.rate_models import rate_model_named
from ddcbf_agent.protocol.request import Request, Settings, check_options, slot_fields
from ddcbf_agent.protocol.sounding import (
    feedback_fields,
    parse_feedback,
    parse_sounding,
    sounding_fields,
)
from ddcbf_agent.protocol.weights import unpacked
from ddcbf_agent.protocol.wire import Fields
from ddcbf_agent.responding.decision import Decision
from ddcbf_agent.responding.responder import Responder
from ddcbf_agent.support.errors import first_line
from ddcbf_agent.support.toml_file import number_in
from ddcbf_agent.support.units import NOISE_DBM, POWER_DBM


class Station:
    """Turns CSI and the neighbours' earlier messages into beams and a message.

    The keywords are those of a network file, and the `threads` that share large work. The methods'
    arguments are the keys of docs/protocol.md, and bad ones raise `RequestError`.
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
        threads: int = 1,
    ) -> None:
        self.bs, self.actor = bs, actor if isinstance(actor, Actor) else Actor(actor)
        settings = Settings(power_dbm, noise_dbm, rate_model_named(rate_model))
        clock = Clock.checked(slot_ms, slot_wrap)
        error_db = checked_calibration(calibration_error_db)
        pool = Threads(number_in(threads, "threads", 1, 256, whole=True))
        self.responder = Responder(bs, self.actor, settings, clock, error_db, pool)
        self.planner = Planner(self.actor.predictor, pool)

    def sound(
        self,
        slot: int,
        csi: ArrayLike,
        users: ArrayLike,
        *,
        gain_db: ArrayLike | None = None,
        snr_db: ArrayLike | None = None,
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
        fields = sounding_fields(slot, csi, users, gain_db=gain_db, snr_db=snr_db, **part)
        self.responder.add_sounding(parse_sounding(fields))
        self._track()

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
        """One whole slot, from `csi` or else from the soundings. The message is for `receive`."""
        check_options(options, csi is not None)
        return self.answer(slot_fields(slot, csi, users, serve, **options))

    def answer(self, fields: Fields) -> tuple[Decision, Message]:
        """As `decide`, for a `slot` message as it comes from the wire or a log."""
        responder = self.responder
        request = responder.parse(fields)
        with np.errstate(all="ignore"):  # beams that are not finite give way to the fallback
            responder.begin(request)
            self._track()
            if request.csi is None:
                decision = responder.from_plan(request, *self._plan(request))
            else:
                decision = responder.with_csi(request)
            message = responder.commit(decision)
            responder.request_csi.after_reply(request.time)
        if decision.packed:
            decision.packed["data"] = bytes(decision.packed["data"])
            decision.w = unpacked(decision.packed)
        return decision, message

    def _track(self) -> None:
        with np.errstate(all="ignore"):
            self.planner.take(self.responder.news)
        self.responder.news.clear()

    def _plan(self, request: Request) -> tuple[Plan | None, str]:
        """And why there is none, if the planner failed."""
        try:
            problem = self.responder.problem(request)
            return self.planner.plan(problem) if problem else None, ""
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            return None, first_line(error)
