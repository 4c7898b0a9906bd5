"""From a Stable-Baselines3 model to an `Agent` of plain arrays."""

from typing import Any

import numpy as np
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.torch_layers import FlattenExtractor

from evshare.agents.sb3_models import altering_wrappers, normaliser_of, training_layers
from evshare.agents.spaces import fitting_codec
from evshare.arrays import Floats
from evshare.controls.agent import ACTIVATIONS, FEATURE_CLIP, PLAIN_OPTIONS, Agent, fit_of, options_of
from evshare.controls.any_site.control import AnySiteControl
from evshare.controls.any_site.env import SPACES
from evshare.controls.bids.control import CONTROLS as BIDDING
from evshare.controls.policy import CONTROLS
from evshare.controls.station import StationControl
from evshare.controls.wrappers import control_in
from evshare.envs import Codec, System
from evshare.errors import EvshareError, check_choice, note
from evshare.policies.layers import control_of, name_of


def export_agent(
    model: BaseAlgorithm, system: System, control: str, origin: dict[str, Any] | None = None
) -> Agent:
    """The deterministic actor of a PPO or SAC `MlpPolicy` trained behind one of our wrappers, or on a task.

    The `charging` and `forecast_hours` of its training follow from its spaces, and are kept in its `origin`. With
    "ceilings", the model must hold its environment, which tells those and how long an action holds. With
    "any-site", `system` is not read.
    """
    check_choice("control", control, [name for name in CONTROLS if name != StationControl.name])
    origin, held = dict(origin or {}), control_in(model.get_env())
    if control in BIDDING:
        codec = fitting_codec(Codec(system, False), model.observation_space, model.action_space, control)
        if codec is None:
            raise EvshareError(
                "The model's spaces are not those of this scenario behind BidWrapper or DirectWrapper, with any "
                "charging or forecast_hours."
            )
        fit, options = fit_of(system), options_of(codec)
    elif control == AnySiteControl.name:
        if (model.observation_space, model.action_space) != (
            SPACES.observation_space(),
            SPACES.action_space(),
        ):
            raise EvshareError("The model's spaces are not those of AnySite-v0. Name its own control.")
        fit, options = AnySiteControl.fit, PLAIN_OPTIONS
    elif held is not None and held.name == control:
        fit, hours = held.fit, held.codec.forecast_hours
        origin |= held.settings | {"scenarios": [held.simulator.scenario.name]}
        options = {"forecast_hours": hours} if hours else PLAIN_OPTIONS
    else:
        raise EvshareError(
            f"The model holds no environment behind the control {control!r}. Give it that of its training: "
            "model.set_env(env)."
        )
    network, ours = network_of(model), list(map(name_of, filter(control_of, training_layers(model))))
    for name in altering_wrappers(model):
        if name not in ours:
            note(f"The model was trained behind {name}, which the exported agent goes without.")
    if held is not None and held.name != control:
        raise EvshareError(f"The model was trained behind another control. Export it as {held.name!r}.")
    if options != PLAIN_OPTIONS:
        origin["options"] = options
    if held is not None and options["forecast_hours"]:
        origin["forecast"] = held.simulator.outlook.kind
    return Agent(control, fit, *network, origin)


def network_of(model: BaseAlgorithm) -> tuple[Floats, Floats, list[Floats], list[Floats], list[str]]:
    """The normalisation, weights, biases and activations of a model's actor."""
    if not isinstance(model, PPO | SAC) or (
        model.use_sde and (isinstance(model, SAC) or model.policy.squash_output)
    ):
        raise EvshareError(
            "Only PPO and SAC models can be exported, and with use_sde only PPO without squash_output."
        )
    policy: Any = model.policy
    if policy.features_extractor_class is not FlattenExtractor:
        raise EvshareError("A model with a features extractor of its own cannot be exported.")
    if isinstance(model, PPO):
        hidden, head, last = list(policy.mlp_extractor.policy_net), policy.action_net, "clip"
    else:
        hidden, head, last = list(policy.actor.latent_pi), policy.actor.mu, "tanh"
    activations = [type(layer).__name__.lower() for layer in hidden[1::2]]
    normaliser = normaliser_of(model)
    normalises = normaliser is not None
    if set(activations) - set(ACTIVATIONS) or (normalises and normaliser.clip_obs != FEATURE_CLIP):
        raise EvshareError(f"Only Tanh and ReLU layers, with clip_obs={FEATURE_CLIP:g}, can be exported.")

    layers = [*hidden[::2], head]
    weights, biases = (
        [getattr(layer, name).detach().cpu().numpy().copy() for layer in layers]
        for name in ("weight", "bias")
    )
    mean, scale = np.zeros(weights[0].shape[1]), np.ones(weights[0].shape[1])
    if normalises:
        mean, scale = normaliser.obs_rms.mean.copy(), np.sqrt(normaliser.obs_rms.var + normaliser.epsilon)
    return mean, scale, weights, biases, [*activations, last]
