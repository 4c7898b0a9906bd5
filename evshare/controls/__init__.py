"""What stands between a learner and the environment: the controls, their wrappers, and the tasks."""

from evshare.controls.safety import SafetyWrapper
from evshare.controls.wrappers import BidWrapper, CeilingWrapper, DirectWrapper, GameWrapper

__all__ = ["BidWrapper", "CeilingWrapper", "DirectWrapper", "GameWrapper", "SafetyWrapper"]
