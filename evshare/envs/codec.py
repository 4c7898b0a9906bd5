"""The spaces of an environment, and the conversions between them and physical quantities."""

from evshare.aliases import released_names
from evshare.envs.action_codec import ActionCodec
from evshare.envs.observation_codec import ObservationCodec
from evshare.envs.system import System
from evshare.errors import check_choice

__getattr__ = released_names(__name__)

CHARGING_MODES = ("chargers", "station")


class Codec(ObservationCodec, ActionCodec):
    """The spaces of one environment, and its conversions. Reach it as `env.unwrapped.codec`."""

    def __init__(
        self, system: System, flows_in_action: bool, charging: str = "chargers", forecast_hours: int = 0
    ) -> None:
        check_choice("charging", charging, CHARGING_MODES)
        ActionCodec.__init__(self, system, flows_in_action, charging == "station")
        ObservationCodec.__init__(self, system, self.by_station, forecast_hours)
