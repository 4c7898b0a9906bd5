"""What stands between a learner and the environment: the controls, their wrappers, and the tasks."""

from evshare.controls.safety import SafetyWrapper
from evshare.controls.wrappers import AnySiteWrapper, BidWrapper, CeilingWrapper, DirectWrapper, GameWrapper

__all__ = ["AnySiteWrapper", "BidWrapper", "CeilingWrapper", "DirectWrapper", "GameWrapper", "SafetyWrapper"]
