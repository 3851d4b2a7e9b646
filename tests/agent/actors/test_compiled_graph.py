"""The compiled network against torch and onnxruntime."""

import base64

import numpy as np
import onnx
import pytest
import torch
from helpers import FIXTURES, gaussian
from hypothesis import given, settings
from hypothesis import strategies as st

from ddcbf_agent import Actor, Station, UserError
from ddcbf_agent.actors.actor import SHIPPED
from ddcbf_agent.actors.compiled_graph import CompiledGraph, flat_weights, stored_parameters
from ddcbf_agent.actors.seal import resealed, sealed
from ddcbf_agent.beams.steering import Steering
from ddcbf_agent.neighbours.context import Context
from ddcbf_trainer.graph.network import OUTPUTS, actor_inputs
from ddcbf_trainer.networks import Networks, weights_of
from ddcbf_trainer.runs.checkpoint import pack

LATE = ("coupling", "gain", "kept", "explained", "length", "csi_error")
WEIGHTS = flat_weights(stored_parameters(Actor().metadata["weights"]))
NETWORK = Networks().built("steering", weights_of(Actor())).requires_grad_(False)


def random_inputs(seed, subbands, users):
    rng = np.random.default_rng(seed)
    h = gaussian(seed, subbands, users, rng.integers(1, 20)) * 10 ** rng.uniform(-1, 3, (users, 1))
    h[:, rng.random(users) < 0.1] = 0
    context = rng.uniform(0, 2, (subbands, users, len(Context))).astype(np.float32)
    context[..., : Context.PAST_WEIGHT] *= 10 ** rng.uniform(0, 4, (users, 2))
    served = rng.integers(1, users + 1)
    context[..., Context.SERVE], context[..., Context.BEAMS] = (
        rng.permutation(users) < served,
        served,
    )
    error = torch.tensor(rng.random((subbands, users)))
    return context, actor_inputs(torch.tensor(h), error, torch.tensor(context))


@settings(max_examples=60)
@given(st.integers(1, 3), st.integers(1, 35), st.integers(0, 999))
def test_it_gives_the_outputs_of_torch_at_any_size(subbands, users, seed):
    shapes = {
        name: tensor.shape for name, tensor in random_inputs(seed, subbands, users)[1].items()
    }
    shapes |= dict.fromkeys(OUTPUTS, (subbands, 1, users))
    tensors = {name: np.full(shape, np.nan, np.float32) for name, shape in shapes.items()}
    graph = CompiledGraph(WEIGHTS, {name: tensors[name] for name in (*LATE, *OUTPUTS)})
    graph.run()
    assert all(np.isnan(tensors[name]).all() for name in OUTPUTS)
    for turn in range(2):  # each finds the leftovers of the one before
        context, inputs = random_inputs(seed + turn, subbands, users)
        graph.set_context(context)
        for name, values in inputs.items():
            tensors[name][:] = values.numpy()
        graph.run()
        for name, wanted in zip(OUTPUTS, NETWORK(inputs)):
            np.testing.assert_allclose(tensors[name], wanted, rtol=2e-3)


def test_an_edited_file_runs_in_onnxruntime_and_gives_the_same_beams(tmp_path):
    """Up to version 3, a file's model is its steering network."""
    model = onnx.load(stored := FIXTURES / "v3" / "actor.onnx")
    model.doc_string = "edited"
    (tmp_path / "a.onnx").write_bytes(resealed(model.SerializeToString()))
    actors = Actor(stored), Actor(tmp_path / "a.onnx")
    assert [actor.compiled for actor in actors] == [True, False]
    compiled, interpreted = (Station(0, actor) for actor in actors)
    for slot in range(3):
        request = (slot, 1e-6 * gaussian(slot, 2, 9, 4), range(9), [7, 2, 3])
        first, second = (station.decide(*request)[0] for station in (compiled, interpreted))
        assert first.source == second.source == "actor"
        np.testing.assert_allclose(first.w, second.w, atol=1e-4)


def test_sealed_weights_of_another_size_are_refused(tmp_path):
    parameters = NETWORK.state_dict() | {"embed.weight": torch.zeros(48, 3)}
    model = onnx.load(SHIPPED)
    metadata = Actor().metadata | {"weights": base64.b64encode(pack(parameters)).decode()}
    onnx.helper.set_model_props(model, {k: v for k, v in metadata.items() if k != "seal"})
    (tmp_path / "a.onnx").write_bytes(sealed(model.SerializeToString()))
    with pytest.raises(UserError, match="sizes"):
        Actor(tmp_path / "a.onnx")


def test_in_a_large_network_the_actor_sees_the_strongest_users_and_still_spares_the_rest(
    monkeypatch,
):
    h = 1e-6 * gaussian(0, 200, 16) * np.logspace(0.5, -3, 200)[::-1, None]
    h[199] *= 10  # so that few users are strong, and the steering network takes the request
    sizes, describe = [], Steering.describe
    monkeypatch.setattr(
        Steering, "describe", lambda it, *given: (sizes.append(it.shape[1]), describe(it, *given))
    )
    found = Station(0).decide(0, h, range(200), [199, 150])[0]
    assert (sizes[-1], found.decided_by) == (74, "actor")
    monkeypatch.setattr("ddcbf_agent.actors.graph_policy._MOST_OVERHEARD", 999)
    whole = Station(0).decide(0, h, range(200), [199, 150])[0].w
    assert abs(np.vdot(found.w, whole)) > 0.98 * np.linalg.norm(found.w) * np.linalg.norm(whole)
