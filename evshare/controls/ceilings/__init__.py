"""Import ceilings: the control with which an agent can learn to run stations with vehicles."""
