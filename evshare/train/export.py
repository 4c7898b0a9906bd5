"""From a Stable-Baselines3 model to an `Agent` of plain arrays."""

from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.torch_layers import FlattenExtractor

from evshare.arrays import Floats
from evshare.envs import Codec, EVShareEnv, System
from evshare.errors import EvshareError, check_choice, note
from evshare.policies.ceilings.wrapper import CeilingWrapper, steering_of
from evshare.policies.fitting import PLAIN_OPTIONS, fitting_codec, options_of
from evshare.policies.foreign import LOST_NORMALISATION, lost_normaliser, normaliser_of, training_layers
from evshare.policies.layers import alters, control_of, name_of
from evshare.policies.learned.agent import ACTIVATIONS, FEATURE_CLIP, Agent, fit_of
from evshare.policies.learned.control import CONTROLS


def export_agent(
    model: BaseAlgorithm, system: System, control: str, origin: dict[str, Any] | None = None
) -> Agent:
    """The deterministic actor of a PPO or SAC `MlpPolicy` trained behind one of our wrappers, or on a task.

    The `charging` and `forecast_hours` of its training follow from its spaces, and are kept in its `origin`. With
    "ceilings", the model must hold its environment, which tells those and how long an action holds.
    """
    check_choice("control", control, (*CONTROLS, CeilingWrapper.control))
    origin = dict(origin or {})
    if control == CeilingWrapper.control:
        if (steering := steering_of(model.get_env())) is None:
            raise EvshareError(
                "The model holds no environment behind CeilingWrapper. Give it that of its training: "
                "model.set_env(env)."
            )
        simulator, fit = steering.simulator, steering.fit
        origin |= {"hold_minutes": steering.hold_minutes, "scenarios": [simulator.scenario.name]}
        options = {"forecast_hours": simulator.outlook.hours} if simulator.outlook.hours else PLAIN_OPTIONS
    else:
        codec = fitting_codec(Codec(system, False), model.observation_space, model.action_space, control)
        if codec is None:
            raise EvshareError(
                "The model's spaces are not those of this scenario behind BidWrapper or DirectWrapper, with any "
                "charging or forecast_hours."
            )
        fit, options = fit_of(system), options_of(codec)
    if not isinstance(model, PPO | SAC) or (
        model.use_sde and (isinstance(model, SAC) or model.policy.squash_output)
    ):
        raise EvshareError(
            "Only PPO and SAC models can be exported, and with use_sde only PPO without squash_output."
        )
    if lost_normaliser(model):
        raise EvshareError(LOST_NORMALISATION)
    for layer in training_layers(model):
        if (trained := control_of(layer)) not in (None, control):
            raise EvshareError(f"The model was trained behind {name_of(layer)}. Export it as {trained!r}.")
        if trained is None and isinstance(layer, gym.Wrapper) and alters(layer):
            note(f"The model was trained behind {name_of(layer)}, which the exported agent goes without.")
    if options != PLAIN_OPTIONS:
        origin["options"] = options
    for layer in training_layers(model):
        if options["forecast_hours"] and isinstance(layer, EVShareEnv):
            origin["forecast"] = layer.simulator.outlook.kind
    return Agent(control, fit, *network_of(model), origin)


def network_of(model: BaseAlgorithm) -> tuple[Floats, Floats, list[Floats], list[Floats], list[str]]:
    """The normalisation, weights, biases and activations of a model's actor."""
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
