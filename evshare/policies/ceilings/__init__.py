"""Import ceilings: controls and features with which an agent can learn to run stations with vehicles."""
