"""What stands between a learner and the environment: the controls, their wrappers, and the tasks."""

from evshare.controls.wrappers import BidWrapper, CeilingWrapper, DirectWrapper

__all__ = ["BidWrapper", "CeilingWrapper", "DirectWrapper"]
