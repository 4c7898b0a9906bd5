"""What stands between a learner and the environment: the controls, their wrappers, and the tasks."""

from evshare.controls.base import Control
from evshare.controls.wrappers import BidWrapper, CeilingWrapper, ControlWrapper, DirectWrapper

__all__ = ["BidWrapper", "CeilingWrapper", "Control", "ControlWrapper", "DirectWrapper"]
