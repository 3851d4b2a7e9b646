"""Writes a user's policies for the paper's game as a DDPG actor, which stations serve."""

import copy
import json
from dataclasses import asdict, replace
from pathlib import Path

import torch
from torch import Tensor, nn

from ddcbf_agent.actors.paper_design import Design
from ddcbf_agent.support.command import version
from ddcbf_agent.support.errors import require
from ddcbf_agent.support.user_code import blamed
from ddcbf_simulator.actor_files import exported, require_same, write_actor


class _ByStation(nn.Module):
    def __init__(self, policies: list[nn.Module]) -> None:
        super().__init__()
        self.policies = nn.ModuleList(copy.deepcopy(policies))

    def forward(self, state: Tensor, station: Tensor) -> Tensor:
        actions = torch.stack([policy(state) for policy in self.policies])
        return actions.index_select(0, station % len(actions))[0].clamp(0, 1)


def export_policies(policies: list[nn.Module], design: Design, dataset: str, out: Path) -> None:
    """Takes one policy for all stations, or one for each."""
    require(all(isinstance(it, nn.Module) for it in policies), "a policy must be a torch.nn.Module")
    network, wanted = _ByStation(policies).cpu().float().eval(), [3, design.action_size]
    states = torch.rand(3, design.state_size, generator=torch.Generator().manual_seed(0)) / 4
    for policy in network.policies:
        with blamed(f"the policy, on observations {list(states.shape)},"):
            actions = policy(states)
        found = list(actions.shape) if torch.is_tensor(actions) else type(actions).__name__
        require(
            found == wanted,
            f"the policy returned {found}; it must return the actions alone, as {wanted}",
        )
    example = {"state": states, "station": torch.tensor([0])}
    model = exported(network, example, "action", [{0: torch.export.Dim("batch")}, {}])
    for station in torch.arange(len(policies))[:, None]:
        given = {"state": states[:1], "station": station}
        require_same(model, given, network(**given), tolerance=1e-5)
    design = replace(design, strategy="separate" if len(policies) > 1 else "shared")
    provenance = {"method": "ddpg", "ddcbf": version(), "datasets": [{"name": dataset}]}
    write_actor(out, model, provenance, {"design": json.dumps(asdict(design))})
