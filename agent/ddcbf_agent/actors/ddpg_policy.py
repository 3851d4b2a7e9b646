"""Serves one station's DDPG actor, which is tied to the network that it was trained on."""

import numpy as np
import onnxruntime

from ddcbf_agent.actors.paper_design import Design, Past
from ddcbf_agent.actors.policy import Action
from ddcbf_agent.beams import algebra
from ddcbf_agent.csi.request_csi import Csi
from ddcbf_agent.neighbours.context import Entry
from ddcbf_agent.neighbours.digest import Digest
from ddcbf_agent.protocol.request import Request
from ddcbf_agent.support.errors import RequestError, require

_REMEDY = "fit a DDPG actor on this network, or use a graph actor"


class DdpgPolicy:
    def __init__(self, session: onnxruntime.InferenceSession, design: Design, bs: int) -> None:
        require(
            design.strategy != "single",
            "a super-single agent needs every cell's current CSI, so no station can run it; "
            "fit with --strategy separate or shared",
        )
        require(
            bs < design.stations, f"the actor has stations 0 to {design.stations - 1}; {_REMEDY}"
        )
        self._session, self._design, self._station = session, design, np.array([bs])
        self._own = list(range(bs * design.users, (bs + 1) * design.users))
        self._digest: Digest | None = None
        self._past_state = np.zeros(0)

    def check(self, request: Request) -> None:
        if request.csi is None:
            raise RequestError("csi", "a DDPG actor needs CSI in each request; use a graph actor")
        design, roster = self._design, request.roster
        subbands, _, antennas = request.csi.shape
        if (subbands, antennas) != (1, design.antennas):
            field, wanted = "csi.shape", f"one subband of {design.antennas} antennas"
        elif sorted(roster.serve) != self._own:
            field, wanted = "serve", f"users {self._own[0]} to {self._own[-1]} at this station"
        elif min(roster.users) < 0 or max(roster.users) >= design.stations * design.users:
            field, wanted = "users", f"user ids 0 to {design.stations * design.users - 1}"
        elif request.weights and min(request.weights) < max(request.weights):
            field, wanted = "weights", "equal priorities"
        else:
            return
        raise RequestError(field, f"this DDPG actor was trained for {wanted}; {_REMEDY}")

    def example(self) -> tuple[int, int, list[int]]:
        return self._design.stations * self._design.users, self._design.antennas, self._own

    def extra(self, request: Request, csi: Csi, w: np.ndarray) -> np.ndarray:
        """Returns the own users' compressed CSI, then their powers."""
        compressed = self._design.compress(self._own_channels(request, csi))
        beam_power = algebra.power(w[0]).sum(-1)[np.argsort(request.serve)]
        return np.append(compressed, beam_power).astype(np.float32)

    def prepare(self, request: Request, digest: Digest) -> None:
        if digest is not self._digest:
            self._past_state = self._design.past_state(self._station, self._past(digest))
            self._digest = digest

    def act(self, request: Request, csi: Csi, digest: Digest) -> Action:
        self.prepare(request, digest)
        design, roster = self._design, request.roster
        present = design.present_state(self._station, self._own_channels(request, csi))
        state = np.concatenate([present, self._past_state], -1).astype(np.float32)
        (output,) = self._session.run(None, {"state": state, "station": self._station})
        weight, share = design.decode(output)
        weight, share = weight[:, roster.ids], share[:, np.array(roster.serve) - self._own[0]]
        h = csi.scaled
        w = algebra.structured_beams(h, roster.select, weight, share, request.antenna_limit)
        return Action(w, weight, state=state[0], output=output[0])

    def _own_channels(self, request: Request, csi: Csi) -> np.ndarray:
        return csi.scaled[:, request.roster.rows[np.argsort(request.serve)]]

    def _past(self, digest: Digest) -> Past:
        past, users = self._design.nothing(), self._design.users
        for bs, message in digest.messages.items():
            if bs >= self._design.stations:
                continue
            known = (message.users >= 0) & (message.users < len(past.signal))
            ids, entries = message.users[known], message.entries[0, known]
            past.signal[ids] += entries[:, Entry.SIGNAL]
            past.leakage[bs, ids] = entries[:, Entry.INTERFERENCE]
            if len(message.extra) == past.compressed[bs].size + users:
                past.compressed[bs] = message.extra[:-users].reshape(users, -1)
                past.beam_power[bs] = message.extra[-users:]
        return past
